"""The `radar-jax` command."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tables_helpers import command, homes, truth  # noqa: F401

FIT = "fit", "homes.csv", "--target", "rent", "--model", "m"


@pytest.fixture
def run(command):  # noqa: F811
    homes(300).to_csv("homes.csv", index=False)
    return command


def test_fit_show_predict(run):
    status, out, errors = run(*FIT, "--infer", "price", "--categorical", "rooms")
    assert (status, errors) == (0, "")
    for told in ("rent (regression)", "town (3), rooms (6)", "date     when", "300 rows in memory"):
        assert told in out
    assert "against the constant model's" in out
    lines = run("show", "m", "--top", 3, "--plot", "terms.svg")[1].splitlines()
    assert lines[-4].startswith("price")
    assert " to 0.002" in lines[-4]
    assert "more: see --top" in lines[-1]
    assert "price" in Path("terms.svg").read_text()
    price = json.loads(run("show", "m", "--json")[1])["coefficients"][1]
    assert price["low"] < 1 / 500 < price["high"]
    new = homes(50, seed=1)
    new.drop(columns="rent").iloc[:, ::-1].to_csv("new.csv", index=False)
    predicted = pd.read_csv(io.StringIO(run("predict", "m", "new.csv")[1]))
    np.testing.assert_allclose(predicted["prediction"], truth(new), atol=0.2)


def test_standard_input(run, monkeypatch):
    run(*FIT)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("homes.csv").read_bytes())))
    assert run("fit", "-", "--target", "rent", "--model", "piped")[0] == 0
    assert Path("piped").read_text() == Path("m").read_text()


def test_users_text_stays_text(run):
    labels = np.array(["=1+1", "\x1b[2Jred, $x^$", "-1"])
    frame = pd.DataFrame({"a\x1b]0;": np.tile(labels, 30), "y": np.tile(labels, 30)})
    frame.to_csv("odd.csv", index=False)
    outs = [
        run("fit", "odd.csv", "--target", "y", "--model", "m")[1],
        run("show", "m", "--plot", "odd.png")[1],
        run("show", "m", "--json")[1],
        run("fit", "odd.csv", "--model", "m")[2],
        run("predict", "m", "odd.csv")[1],
    ]
    assert all(out and "\x1b" not in out for out in outs)
    predicted = pd.read_csv(io.StringIO(outs[-1]))
    assert predicted["prediction"][:3].tolist() == ["'=1+1", "\\x1b[2Jred, $x^$", "-1"]
    assert predicted["p_=1+1"][0] > 0.9


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("fit", "nowhere.csv", *FIT[2:]), "nowhere.csv: No such file"),
        (FIT[:4], "Missing option '--model'"),
        ((*FIT[:2], *FIT[4:]), "with --target"),
        ((*FIT[:5], "homes.csv"), "would overwrite the data"),
        ((*FIT[:5], "nowhere/m"), "Cannot write"),
        ((*FIT, "--ignore", "twon"), "Did you mean 'town'"),
        ((*FIT, "--ignore", "town", "--text", "town"), "cannot be both"),
        ((*FIT, "--numeric", "town"), "line 2: column 'town'"),
        ((*FIT, "--infer", "town=Rye"), "town=Rye"),
        ((*FIT, "--encoding", "klingon"), "no encoding"),
        ((*FIT, "--workers", "0"), "--workers"),
        (("show", "homes.csv"), "not a model file"),
    ],
)
def test_an_error_is_one_line(run, words, cause):
    status, _, errors = run(*words)
    assert status
    assert errors.count("\n") == 1
    assert cause in errors
    assert not Path("m").exists()


@pytest.mark.parametrize(
    ("words", "absent"),
    [
        (("--help",), {"jax", "numpy", "pyarrow"}),
        (("predict", "m", "homes.csv"), {"jax", "sklearn", "numba", "dask"}),
        ((*FIT, "--stream", "--infer", "price"), {"jax", "dask", "matplotlib"}),
    ],
)
def test_nothing_needless_is_imported(run, words, absent):
    run(*FIT)
    line = [sys.executable, "-X", "importtime", "-m", "radar_jax", *words]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not absent & imported


def test_the_core_imports_none_of_this():
    code = "import sys, radar_jax; radar_jax.radar; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"radar_jax.tables", "pyarrow", "click", "dask"} & set(done.stdout.split())
