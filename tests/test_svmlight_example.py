"""The svmlight example must hand the model each row once, as scikit-learn reads it."""

import bz2
import gzip
import importlib.util
import io
import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

PATH = Path(__file__).parent.parent / "examples" / "stream_svmlight.py"
SPEC = importlib.util.spec_from_file_location("stream_svmlight", PATH)
example = sys.modules[SPEC.name] = importlib.util.module_from_spec(SPEC)
SPEC.loader.exec_module(example)

WIDTH = 6


def lines(rows=40, base=1, labels=(0, 1)):
    x = np.random.default_rng(0).standard_normal((rows, WIDTH)).round(2)
    cells = [[f"{j + base}:{v}" for j, v in enumerate(row) if abs(v) > 0.3] for row in x]
    return [" ".join([str(labels[int(s > 0)]), *c]) for s, c in zip(x[:, 0], cells, strict=True)]


PLAIN = "\n".join(lines()) + "\n"
ANNOTATED = "# café\n\n" + "".join(
    f" {line[0]}\tqid:{i} {line[2:]} # 1:9\n\n# aside\n" for i, line in enumerate(lines())
)
FORMS = {
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "annotated": ANNOTATED.encode("latin-1"),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": ANNOTATED.replace("\n", "\r").encode(),
    "unterminated": PLAIN.strip().encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": gzip.compress(ANNOTATED.encode("utf-16")),
    "utf-16-be": ("\ufeff" + PLAIN).encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "zero-based": "\n".join(lines(base=0)).encode(),
}


class Recorder:
    """Stands in for the classifier, and keeps its chunks with the labels as a last column."""

    def __init__(self):
        self.chunks = []

    def partial_fit(self, x, y, classes):
        self.chunks.append(np.column_stack([x.toarray(), y]))
        self.coef_, self.classes_ = np.zeros(1), np.array(classes)

    def predict(self, x):
        return np.zeros(x.shape[0])


def train(folder, content, *flags, model=Recorder):
    file, checkpoint = folder / "data", folder / "model.pickle"
    file.write_bytes(content)
    options = "--checkpoint", checkpoint, "--features", WIDTH, "--chunk-bytes", 200
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(example, "RadarClassifier", model)
        example.main([str(arg) for arg in (file, *options, *flags)])
    return pickle.loads(checkpoint.read_bytes())["model"]


def table(text=PLAIN, **options):
    x, y = load_svmlight_file(io.BytesIO(text.encode()), **options)
    return np.column_stack([x.toarray(), y])


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_chunks(content, tmp_path_factory):
    plain, found = (train(tmp_path_factory.mktemp("run"), c) for c in (PLAIN.encode(), content))
    np.testing.assert_array_equal(np.vstack(found.chunks), table())
    assert [len(chunk) for chunk in found.chunks] == [len(chunk) for chunk in plain.chunks]
    assert found.classes_.tolist() == [0, 1]


@given(first=st.integers(1, 300), second=st.integers(30, 300), chunks=st.integers(1, 4))
def test_each_row_is_learned_once_across_an_interruption(first, second, chunks, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, FORMS["annotated"], "--chunk-bytes", first, "--max-chunks", chunks)
    found = train(folder, FORMS["annotated"], "--chunk-bytes", second)
    np.testing.assert_array_equal(np.vstack(found.chunks), table())


@pytest.mark.parametrize("size", [37, 100, 251, 700])
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_checkpoint_of_raw_offsets_goes_on_at_the_next_row(size, suffix, tmp_path):
    content = gzip.compress(ANNOTATED.encode()) if suffix else ANNOTATED.encode()
    (file := tmp_path / f"first{suffix}").write_bytes(content)
    model = Recorder()
    x, y = load_svmlight_file(file, n_features=7, zero_based=True, length=size)
    model.partial_fit(x, y, [0, 1])
    source = str((tmp_path / "data").resolve()), len(content), 7
    stored = {"source": source, "offset": min(size, len(content)), "model": model}
    (tmp_path / "model.pickle").write_bytes(pickle.dumps(stored))
    found = train(tmp_path, content, "--features", 7, "--chunk-bytes", size)
    np.testing.assert_array_equal(np.vstack(found.chunks), table(zero_based=True))


def test_a_late_zero_or_label_counts(tmp_path):
    text = PLAIN + "2 0:1\n"
    found = train(tmp_path, text.encode(), "--features", 7)
    np.testing.assert_array_equal(np.vstack(found.chunks), table(text))
    assert found.classes_.tolist() == [0, 1, 2]


def test_flags_override_and_must_not_change_on_resuming(tmp_path, capsys):
    flags = "--features", 7, "--classes", 0, 1, 5
    found = train(tmp_path, PLAIN.encode(), *flags, "--index-base", 0)
    np.testing.assert_array_equal(np.vstack(found.chunks), table(zero_based=True))
    assert found.classes_.tolist() == [0, 1, 5]
    with pytest.raises(SystemExit):
        train(tmp_path, PLAIN.encode(), *flags, "--index-base", 1)
    assert "was trained with --index-base 0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("last", "flags", "cause"),
    [
        ("1 2:0,5", (), "'2:0,5' is not index:value"),
        ("1 2", (), "'2' is not index:value"),
        ("1 2:nan", (), "'2:nan' is not index:value"),
        ("1 2:1e999", (), "a number is not finite"),
        ("1,2 2:1", (), "the label '1,2' is not one"),
        ("1 3:1 2:1", (), "Feature indices"),
        ("1 9:1", (), "index 9 needs --features 9"),
        ("0.25 1:1", (), "the label 0.25 looks like a regression"),
        ("1 0:1", ("--index-base", 1), "index 0 does not go with"),
        ("3 1:1", ("--classes", 0, 1), "the label 3 is not among"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(last, flags, cause, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train(tmp_path, f"# header\n{PLAIN}{last}\n1 1:1\n".encode(), *flags)
    assert f"line 42: {cause}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FORMS["gzip"][:-30], "cut short"),
        (FORMS["bzip2"][:20] + bytes(200), "unreadable"),
        (PLAIN.encode("utf-16-le"), "UTF-16 without"),
        (b"# nothing\n", "no rows"),
        (b"0 1:1\n0 2:1\n", "every label is 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_before_any_training(content, cause, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train(tmp_path, content)
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "model.pickle").exists()


def test_the_model_predicts_scikit_learns_reading_of_the_file(tmp_path):
    text = "\n".join(lines(2000))
    flags = "--chunk-bytes", 20_000
    model = train(tmp_path, gzip.compress(text.encode()), *flags, model=example.RadarClassifier)
    assert model.score(*load_svmlight_file(io.BytesIO(text.encode()))) > 0.85
