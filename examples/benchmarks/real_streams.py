"""One pass of auto_radar() over real sets, beside Adam at the best of six decaying rates."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent))
from train_real_data import class_count, compare, load


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help=".npz files, as in train_real_data.py")
    parser.add_argument(
        "--regress", nargs="*", default=[], help="sets whose integers are no labels"
    )
    parser.add_argument("--batch", type=int, default=8)
    parser.add_argument("--passes", type=int, default=1)
    parser.add_argument("--own-order", action="store_true", help="do not shuffle the rows")
    args = parser.parse_args()

    print("| Set | `auto_radar` | Tuned Adam | Nonzeros | Adam's |\n|---|---|---|---|---|")
    gaps = []
    for path in args.files:
        x, y = load(path)
        classes = class_count(y, "regress" if path.stem in args.regress else "auto")
        ours, adam = compare(x, y, classes, args.batch, args.passes, not args.own_order).values()
        gaps.append(adam.score - ours.score)
        scores = f"{ours.score:.3f} | {adam.score:.3f} | {ours.nonzeros:,} | {adam.nonzeros:,}"
        print(f"| {path.stem} | {scores} |", flush=True)
    print(f"Adam's lead: mean {np.mean(gaps):.3f}, largest {max(gaps):.3f}")


if __name__ == "__main__":
    main()
