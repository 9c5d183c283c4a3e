"""Train a classifier on an svmlight file larger than memory, resuming after an interruption.

Without a file, it writes a synthetic one. Stop it at any time and run it again to go on.
"""

import argparse
import os
import pickle
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from radar_jax.estimators import RadarClassifier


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


def train(args: argparse.Namespace) -> None:
    size = args.file.stat().st_size
    source = (str(args.file.resolve()), size, args.features)
    checkpoint = {"source": source, "offset": 0, "model": RadarClassifier()}
    if args.checkpoint.exists():
        checkpoint = pickle.loads(args.checkpoint.read_bytes())
        if checkpoint["source"] != source:
            raise ValueError(
                f"{args.checkpoint} belongs to other data: choose another --checkpoint."
            )
        print(f"resuming at byte {checkpoint['offset']:,} of {size:,}")

    model = checkpoint["model"]
    for offset in range(checkpoint["offset"], size, args.chunk_bytes)[: args.max_chunks]:
        # The reader cannot guess the width or the first index from one chunk.
        x, y = load_svmlight_file(
            args.file,
            n_features=args.features,
            zero_based=True,
            offset=offset,
            length=args.chunk_bytes,
        )
        if len(y):
            if hasattr(model, "coef_"):
                print(f"byte {offset:>12,}: accuracy before training {model.score(x, y):.3f}")
            model.partial_fit(x, y, classes=args.classes)
        checkpoint["offset"] = min(offset + args.chunk_bytes, size)
        save(args.checkpoint, checkpoint)
    if not hasattr(model, "coef_"):
        raise ValueError(f"{args.file} holds no rows so far.")
    print(f"{np.count_nonzero(model.coef_)} nonzeros; the model is in {args.checkpoint}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="uncompressed, with shuffled rows")
    parser.add_argument("--features", type=int, default=100_000, help="more than any index")
    parser.add_argument("--classes", type=float, nargs="+", default=[-1.0, 1.0])
    parser.add_argument("--chunk-bytes", type=int, default=2**20)
    parser.add_argument("--checkpoint", type=Path, default=Path("results/stream.pickle"))
    parser.add_argument("--max-chunks", type=int, help="stop early, as an interruption would")
    args = parser.parse_args()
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
