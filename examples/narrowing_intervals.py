"""Plot three confidence intervals as they narrow along a stream of 1,000 correlated columns."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy import signal

from radar_jax.estimators import RadarRegressor

WIDTH, CORRELATION, FIRST_LOOK = 1000, 0.7, 125
NAMED = {10: "strong", 11: "zero, beside the strong one", 50: "weak"}


def draw(rng: np.random.Generator, rows: int, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns are correlated, and the noise grows with the strong one."""
    white = rng.normal(size=(rows, WIDTH))
    x = signal.lfilter([(1 - CORRELATION**2) ** 0.5], [1, -CORRELATION], white)
    return x, rng.normal(x @ coef, np.sqrt((1 + x[:, 10] ** 2) / 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=16_000)
    parser.add_argument("--out", type=Path, default=Path("intervals.png"))
    args = parser.parse_args()
    if args.rows <= FIRST_LOOK:
        parser.error(f"--rows must be above {FIRST_LOOK}")

    rng, coef = np.random.default_rng(0), np.zeros(WIDTH)
    coef[[10, 200, 400, 600, 800, 50]] = 1, -1, 1, -1, 1, 0.08
    looks = np.unique(np.geomspace(FIRST_LOOK, args.rows, 22).round().astype(int))
    model, history = RadarRegressor(infer=list(NAMED)), []
    for rows in np.diff(looks, prepend=0):
        found = model.partial_fit(*draw(rng, rows, coef)).intervals()
        history.append([found.estimate, found.low, found.high])
    print(found)

    figure, panels = pyplot.subplots(1, len(NAMED), figsize=(10, 3.2), layout="constrained")
    for axes, column, (estimate, low, high) in zip(
        panels, NAMED, np.transpose(history, (2, 1, 0)), strict=True
    ):
        axes.fill_between(looks, low, high, alpha=0.25, linewidth=0, label="95% interval")
        axes.plot(looks, estimate, label="estimate")
        axes.axhline(coef[column], color="black", linestyle="--", linewidth=1, label="truth")
        axes.set(xscale="log", xlabel="rows", title=f"Column {column}: {NAMED[column]}")
    panels[0].set_ylabel("coefficient")
    panels[0].legend(frameon=False)
    figure.savefig(args.out, dpi=110)


if __name__ == "__main__":
    main()
