"""Train a classifier on an svmlight file larger than memory, resuming after an interruption.

Without a file, it writes a synthetic one. Stop it at any time and run it again to go on.

The file may be compressed with gzip, bzip2 or xz, and have comments, `qid`, a byte-order mark and
any line ending. A first pass checks every line and finds the labels and the index base: as in
scikit-learn, indices start at 1 unless a 0 occurs. Giving both as flags skips that pass.

This shows `partial_fit` in a loop of your own. `radar-jax fit FILE` does the same job with no code.
"""

import argparse
import bz2
import gzip
import itertools
import lzma
import os
import pickle
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from radar_jax.estimators import RadarClassifier
from radar_jax.tables.svmlight import Row, parse, read_rows

OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
MOST_CLASSES = 1000  # more distinct labels than this are probably the targets of a regression


def read_chunks(path: Path, size: int, offset: int = 0) -> Iterator[tuple[int, list[Row]]]:
    """The rows that start in each span of `size` bytes from `offset` on, after the span's end."""
    rows = (row for row in read_rows(path) if row.start >= offset)
    for index, chunk in itertools.groupby(rows, lambda row: (row.start - offset) // size):
        yield offset + (index + 1) * size, list(chunk)


def line_of(rows: list[Row], x: sparse.csr_matrix, entry: np.intp) -> int:
    return rows[np.searchsorted(x.indptr, entry, side="right") - 1].line


def check_width(index: int, line: int, base: int, features: int) -> None:
    if index - base >= features:
        raise ValueError(f"line {line}: index {index} needs --features {index - base + 1} or more.")


def examples(
    rows: list[Row], base: int, classes: list[float], features: int
) -> tuple[sparse.csr_array, np.ndarray]:
    x, y = parse(rows)
    if x.nnz:
        if x.indices.min() < base:
            line = line_of(rows, x, x.indices.argmin())
            raise ValueError(f"line {line}: index 0 does not go with --index-base 1.")
        check_width(int(x.indices.max()), line_of(rows, x, x.indices.argmax()), base, features)
    if len(unknown := np.flatnonzero(~np.isin(y, classes))):
        line, label = rows[unknown[0]].line, y[unknown[0]]
        raise ValueError(f"line {line}: the label {label:g} is not among --classes {classes}.")
    return sparse.csr_array((x.data, x.indices - base, x.indptr), (len(y), features)), y


def survey(args: argparse.Namespace) -> tuple[int, list[float]]:
    """The index base and the classes: from the flags, or else from a pass over the file."""
    if args.index_base is not None and args.classes:
        return args.index_base, args.classes
    has_zero, widest, labels = False, (0, 0), set()
    for _, rows in read_chunks(args.file, args.chunk_bytes):
        x, y = parse(rows)
        if x.nnz:
            has_zero |= x.indices.min() == 0
            widest = max(widest, (int(x.indices.max()), line_of(rows, x, x.indices.argmax())))
        for row, label in () if args.classes else zip(rows, y.tolist(), strict=True):
            labels.add(label)
            if not label.is_integer() or len(labels) > MOST_CLASSES:
                raise ValueError(
                    f"line {row.line}: the label {label:g} looks like a regression's target, as it "
                    f"is a fraction or one of over {MOST_CLASSES}. If it is not, pass --classes."
                )
    base = int(not has_zero) if args.index_base is None else args.index_base
    check_width(*widest, base, args.features)
    classes = args.classes or sorted({-1.0, 1.0} if labels <= {-1, 1} else labels)
    if len(classes) < 2:
        raise ValueError(f"every label is {classes[0]:g}: pass all of the --classes.")
    return base, classes


def write_synthetic(path: Path, features: int, rows: int = 30_000) -> None:
    rng = np.random.default_rng(0)
    columns = (features ** rng.random((rows, 30)) - 1).astype(np.int32)  # word-like frequencies
    starts = np.arange(0, columns.size + 1, 30, dtype=np.int32)
    x = sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), (rows, features))
    x.sum_duplicates()
    scores = x[:, :20] @ np.tile([1.0, -1.0], 10) + 0.5 * rng.logistic(size=rows)
    dump_svmlight_file(x, np.sign(scores), str(path))


def save(path: Path, checkpoint: dict) -> None:
    """Replace the checkpoint in one step, so that an interruption cannot leave half of one."""
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        pickle.dump(checkpoint, file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def upgraded(checkpoint: dict, args: argparse.Namespace) -> dict:
    """Convert a checkpoint without an index base, which counted raw bytes and indices from 0."""
    offset, model, learned, end = checkpoint["offset"], checkpoint["model"], 0, 0
    if offset == checkpoint["source"][1]:  # capped at the file's size, even a compressed one's
        offset += -offset % args.chunk_bytes
    with args.file.open("rb") as file:
        head = file.read(5)
    opener = next((each for magic, each in OPENERS.items() if head.startswith(magic)), open)
    with opener(args.file, "rb") as lines:
        for text in lines:  # a chunk ended with the first row that reached past its offset
            end += len(text)
            if text.partition(b"#")[0].strip():
                learned += 1
                if end > offset:
                    break
    offset = sum(len(row.text) for row in itertools.islice(read_rows(args.file), learned))
    return checkpoint | {"offset": offset, "base": 0, "classes": model.classes_.tolist()}


def resume_or_start(args: argparse.Namespace) -> dict:
    source = (str(args.file.resolve()), args.file.stat().st_size, args.features)
    stored = pickle.loads(args.checkpoint.read_bytes()) if args.checkpoint.exists() else {}
    if stored and stored["source"] != source:
        raise ValueError(f"{args.checkpoint} belongs to other data: choose another --checkpoint.")
    if not hasattr(stored.get("model"), "coef_"):
        base, classes = survey(args)
        model = RadarClassifier()
        return {"source": source, "offset": 0, "model": model, "base": base, "classes": classes}
    stored = stored if "base" in stored else upgraded(stored, args)
    if args.index_base not in (None, stored["base"]) or (
        args.classes and set(args.classes) != set(stored["classes"])
    ):
        raise ValueError(
            f"{args.checkpoint} was trained with --index-base {stored['base']} and --classes "
            f"{stored['classes']}: keep those, or choose another --checkpoint."
        )
    print(f"resuming at byte {stored['offset']:,}")
    return stored


def train(args: argparse.Namespace) -> None:
    if not args.file.is_file():
        raise ValueError("there is no such regular file.")
    checkpoint = resume_or_start(args)
    model, base, classes = (checkpoint[key] for key in ("model", "base", "classes"))
    print(f"index {base} is the model's first column; the classes are {classes}")
    chunks = read_chunks(args.file, args.chunk_bytes, checkpoint["offset"])
    for end, rows in itertools.islice(chunks, args.max_chunks):
        x, y = examples(rows, base, classes, args.features)
        if hasattr(model, "coef_"):
            accuracy = np.mean(model.predict(x) == y)
            print(f"byte {rows[0].start:>12,}: accuracy before training {accuracy:.3f}")
        model.partial_fit(x, y, classes=classes)
        save(args.checkpoint, checkpoint | {"offset": end})
    if not hasattr(model, "coef_"):
        raise ValueError("it holds no rows so far.")
    print(f"{np.count_nonzero(model.coef_)} nonzeros; the model is in {args.checkpoint}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="best with shuffled rows")
    parser.add_argument("--features", type=int, default=100_000, help="the model's width")
    parser.add_argument("--classes", type=float, nargs="+", help="default: the labels found")
    parser.add_argument("--index-base", type=int, choices=[0, 1], help="default: 0 if it occurs")
    parser.add_argument("--chunk-bytes", type=int, default=2**20)
    parser.add_argument("--checkpoint", type=Path, default=Path("results/stream.pickle"))
    parser.add_argument("--max-chunks", type=int, help="stop early, as an interruption would")
    args = parser.parse_args(argv)
    if min(args.features, args.chunk_bytes) < 1 or (args.max_chunks or 0) < 0:
        parser.error("--features and --chunk-bytes must be positive, and --max-chunks not negative")
    args.checkpoint.parent.mkdir(parents=True, exist_ok=True)
    if args.file is None:
        args.file = args.checkpoint.parent / "synthetic.svm"
        if not args.checkpoint.exists():
            write_synthetic(args.file, args.features)
    try:
        train(args)
    except (OSError, ValueError) as error:
        parser.error(f"cannot train on {args.file}: {error}")


if __name__ == "__main__":
    main()
