"""Run the code in the README and the docs, and the examples at small sizes."""

import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import sparse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_blocks(page))
    assert "assert " in code, "each page checks the result of its own code"
    exec(compile(code, page.name, "exec"), {})
    pyplot.close("all")


def example(name, *args, **variables):
    command = [sys.executable, ROOT / "examples" / name, *map(str, args)]
    env = os.environ | variables
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, env=env)
    if "Cannot keep the collectives on loopback" in done.stderr:
        pytest.skip("needs a network namespace")
    assert done.returncode == 0, done.stderr
    return done.stdout


def number(label, output):
    return float(re.search(rf"{label}:? ([\d.]+)", output).group(1))


def test_two_processes():
    output = example("two_processes.py")
    assert "resuming after round 2" in output
    assert "bit for bit" in output
    assert number("squared error", output) < 0.05


def test_quickstart():
    output = example("quickstart.py", XLA_FLAGS="")
    assert len(re.findall(r"error 0\.00\d+, support 10/10 found, [0-5] false", output)) == 4


def test_real_data():
    assert number("accuracy", example("train_real_data.py", XLA_FLAGS="")) > 0.95


def test_reproduce_paper(tmp_path):
    example("reproduce_paper.py", "--dim", 100, "--steps", 2000, "--trials", 1, "--out", tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())["100"]
    assert {"RADAR", "RADAR-CONST", "EDA", "RDA", "SGD"} <= set(results)
    assert results["RADAR"]["steps"][-1] == 2000
    assert results["RADAR"]["error"][-1] < results["EDA"]["error"][-1]
    assert len(list(tmp_path.glob("figure*.png"))) == 2


def test_flax_layer():
    output = example("flax_sparse_layer.py")
    assert "inputs used: [0 1 2" in output
    assert number("squared error", output) < 0.03


def test_svmlight_stream_resumes(tmp_path):
    options = "--checkpoint", tmp_path / "model.pickle", "--features", 1000
    example("stream_svmlight.py", *options, "--max-chunks", 1)
    assert "resuming at byte 1,048,576" in example("stream_svmlight.py", *options)
    model = pickle.loads((tmp_path / "model.pickle").read_bytes())["model"]
    assert 29_000 < model.path_.rows[-1] <= 30_000
    np.testing.assert_array_equal(np.sign(model.coef_[0, :20]), np.tile([1, -1], 10))


def test_real_data_from_a_wide_sparse_file(tmp_path):
    rng = np.random.default_rng(0)
    rare = sparse.random_array((3000, 12_000), density=0.001, rng=rng)
    y = rng.integers(3, size=3000)
    x = sparse.hstack([sparse.csr_array(np.eye(3)[y] * (rng.random((3000, 1)) < 0.9)), rare], "csr")
    np.savez(tmp_path / "set", data=x.data, indices=x.indices, indptr=x.indptr, shape=x.shape, y=y)
    output = example("train_real_data.py", tmp_path / "set.npz")
    assert number("auto_radar: score", output) > number("Adam: score", output)
    assert number("auto_radar: score", output) > 0.8
    assert number("nonzeros", output) < 300


def test_narrowing_intervals(tmp_path):
    output = example("narrowing_intervals.py", "--rows", 900, "--out", tmp_path / "figure.png")
    assert 0.8 < number("\n10 +", output) < 1.2
    assert (tmp_path / "figure.png").exists()


def test_recipe_on_arrays():
    output = example("recipe_on_arrays.py")
    assert number("SMD-SR: held-out R²", output) > 0.43
