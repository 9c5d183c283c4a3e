"""One pass of auto_radar() over real sets, beside Adam at the best of six decaying rates.

Without files it takes the sets of public_sets.py.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from public_sets import SETS

sys.path.append(str(Path(__file__).parent.parent))
from train_real_data import class_count, compare, load


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help=".npz files, as in train_real_data.py")
    parser.add_argument(
        "--regress", nargs="*", default=[], help="sets whose integers are no labels"
    )
    parser.add_argument("--batch", type=int, default=8)
    parser.add_argument("--passes", type=int, default=1)
    parser.add_argument("--own-order", action="store_true", help="do not shuffle the rows")
    args = parser.parse_args()

    print("| Set | Rows | `auto_radar` | Tuned Adam | Nonzeros | Adam's |\n" + "|---" * 6 + "|")
    gaps = []
    for source in args.files or SETS:
        name, (x, y, *_) = Path(source).stem, load(source) if args.files else SETS[source]()
        classes = class_count(y, "regress" if name in args.regress else "auto")
        ours, adam = compare(x, y, classes, args.batch, args.passes, not args.own_order).values()
        gaps.append(adam.score - ours.score)
        scores = f"{ours.score:.3f} | {adam.score:.3f} | {ours.nonzeros:,} | {adam.nonzeros:,}"
        print(f"| {name} | {len(y):,} | {scores} |", flush=True)
    print(f"Adam's lead: mean {np.mean(gaps):.3f}, largest {max(gaps):.3f}")


if __name__ == "__main__":
    main()
