"""How often the estimators' 95% intervals cover the truth, and how long they are.

Most designs have ten coefficients of equal size and alternating sign, and one weak one of two
standard errors. A length is the mean over trials, over the efficiency bound's. `adl` is the
logistic case of ChattelionLuo/ADL. With `--tables FOLDER`, real tables are compared with least
squares under robust standard errors instead.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import load
from scipy import sparse, special

from radar_jax.estimators import RadarClassifier, RadarRegressor

STRONG, BESIDE, WEAK, ZERO = 10, 11, 5, 2
KINDS = {"strong": STRONG, "zero beside it": BESIDE, "weak": WEAK, "zero": ZERO}
BOUND_ROWS = 100_000  # drawn to find the Fisher information


class Design(NamedTuple):
    rows: int = 2000
    width: int = 2100
    loss: str = "squared_error"
    correlation: float = 0.5  # of neighbouring columns, and its powers further apart
    block: int = 0  # or else the same between any two columns in a block of this many
    intercept: float = 0.0
    size: float = 1.0
    count: int = 10
    sign: int = -1  # of each coefficient against the one before
    is_unequal: bool = False  # whether the noise grows with two of the named columns
    is_heavy: bool = False  # whether the noise is Student's, with three degrees of freedom
    density: float = 1.0  # below 1, the columns are sparse indicators


DESIGNS = {
    "correlated": Design(),
    "unequal": Design(correlation=0.8, is_unequal=True),
    "blocks": Design(3000, 5000, correlation=0.7, block=10, intercept=1000, is_heavy=True),
    "equicorrelated": Design(block=2100, size=0.1, count=20, sign=1),
    "indicators": Design(density=0.05),
    "logistic": Design(loss="logistic"),
    "poisson": Design(loss="poisson", size=0.3),
    "long": Design(rows=6000, width=300, correlation=0.8, is_unequal=True),
    "rare": Design(rows=3000, width=300, loss="logistic", intercept=-5, count=4),
    "narrow": Design(width=100, correlation=0.8, is_unequal=True),
    "narrow_logistic": Design(width=100, loss="logistic"),
    "adl": Design(rows=200, width=500, loss="logistic", count=6),
}


def features(design: Design, rows: int, width: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.standard_normal((width, rows), np.float32)
    rho = design.correlation
    if design.block:
        shared = rng.standard_normal((width // design.block + 1, rows), np.float32)
        x = (1 - rho) ** 0.5 * x + rho**0.5 * shared[np.arange(width) // design.block]
    else:
        for j in range(1, width):
            x[j] = rho * x[j - 1] + (1 - rho**2) ** 0.5 * x[j]
    if design.density < 1:
        x = x < special.ndtri(design.density)
    return np.ascontiguousarray(x.T, np.float32)


def moments(design: Design, x: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets' means and the loss's curvatures."""
    scores = x[:, : len(coef)] @ coef + design.intercept
    if design.loss == "logistic":
        return special.expit(scores), special.expit(scores) * special.expit(-scores)
    return (np.exp(scores),) * 2 if design.loss == "poisson" else (scores, np.ones(len(x)))


def noise(design: Design, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Its mean square is 1."""
    draws = rng.standard_t(3, len(x)) / 3**0.5 if design.is_heavy else rng.normal(size=len(x))
    unequal = np.sqrt((1 + x[:, STRONG] ** 2 + x[:, WEAK] ** 2) / 3)
    return draws * unequal if design.is_unequal else draws


def truth_and_bound(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The leading coefficients, and the least standard errors under equal noise."""
    coef = np.zeros(STRONG + 8 * design.count)
    coef[STRONG::8] = design.size * design.sign ** np.arange(design.count)
    x = features(design, BOUND_ROWS, len(coef), np.random.default_rng(0))
    h, x = moments(design, x, coef)[1], np.column_stack([x, np.ones(len(x))])
    bound = np.sqrt(np.linalg.inv((x.T * h) @ x / len(x)).diagonal() / design.rows)
    coef[WEAK] = 2 * bound[WEAK]
    return coef, bound


def trial(design: Design, coef: np.ndarray, method: str, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    x = features(design, design.rows, design.width, rng)
    mean, named = moments(design, x, coef)[0], list(KINDS.values())
    if design.loss == "logistic":
        model, y = RadarClassifier(infer=named), rng.random(len(x)) < mean
    elif design.loss == "poisson":
        model, y = RadarRegressor(loss="poisson", infer=named), rng.poisson(mean)
    else:
        model, y = RadarRegressor(infer=named), mean + noise(design, x, rng)
    labels = {"classes": [False, True]} if design.loss == "logistic" and method != "fit" else {}
    x = sparse.csr_array(x) if design.density < 1 else x
    return getattr(model, method)(x, y, **labels).intervals()


def study(name: str, design: Design, method: str, seeds: range) -> None:
    start, named = time.perf_counter(), list(KINDS.values())
    coef, bound = truth_and_bound(design)
    found = [trial(design, coef, method, seed) for seed in seeds]
    estimate, error, low, high = (
        np.array([getattr(each, field) for each in found])
        for field in ("estimate", "standard_error", "low", "high")
    )
    print(f"{name}: {len(found)} trials, {time.perf_counter() - start:.0f} s")
    for place, (kind, column) in enumerate(zip(KINDS, named, strict=True)):
        given, truth = np.isfinite(error[:, place]), coef[column]
        covered = np.mean((low[given, place] <= truth) & (truth <= high[given, place]))
        length = np.mean(high[given, place] - low[given, place])
        errors = (estimate[given, place] - truth) / error[given, place]
        print(
            f"  {kind:15} covers {covered:6.1%}  length {length:.3f}, "
            f"{length / (2 * 1.96 * bound[column]):.2f} of the bound  "
            f"error in standard errors {errors.mean():+.2f} ± {errors.std():.2f}  "
            f"refused {np.sum(~given)}",
            flush=True,
        )


def compare(path: Path) -> None:
    """Every column against least squares with HC2 errors, in the table's own order."""
    x, y = load(path)
    design = np.column_stack([x - x.mean(axis=0, dtype=float), np.ones(len(x))])
    solver = np.linalg.pinv(design, rcond=1e-10)
    coef, leverage = solver @ y, np.einsum("ij,ji->i", design, solver)
    error = np.sqrt(solver**2 @ ((y - design @ coef) ** 2 / (1 - leverage)))[:-1]
    for method in ("fit", "partial_fit"):
        found = getattr(RadarRegressor(infer=range(x.shape[1])), method)(x, y).intervals()
        given = np.isfinite(found.standard_error)
        gap = (np.abs(found.estimate - coef[:-1]) / error)[given].max()
        ratio = (found.standard_error / error)[given]
        print(
            f"{path.stem}, {method}: {given.sum()} of {len(given)} columns, estimates within "
            f"{gap:.1g} standard errors, which are {ratio.min():.3f} to {ratio.max():.3f} of HC2's"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1, help="of the first trial")
    parser.add_argument("--method", choices=["partial_fit", "fit"], default="partial_fit")
    parser.add_argument("--tables", type=Path, help="a folder with hitters.npz and chicago.npz")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # refusals are counted
    if args.tables:
        for name in ("hitters", "chicago"):
            compare(args.tables / f"{name}.npz")
        return
    for name in args.designs:
        study(name, DESIGNS[name], args.method, range(args.seed, args.seed + args.trials))


if __name__ == "__main__":
    main()
