"""One pass with the matching geometry, against plain l1 and batch solvers tuned on the truth.

With --real, or .npz files of several classes, it scores the geometries on real sets instead.
"""

import argparse
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from public_sets import SETS, Set
from skglm import GroupLasso
from sklearn.linear_model import MultiTaskLasso

import radar_jax
from radar_jax import geometry

sys.path.append(str(Path(__file__).parent.parent))
import train_real_data as real
from structured_recovery import ROWS, Data, matrix_sensing, multi_task, one_pass

SIZES = np.tile([2, 5, 10, 23], 25)


def grouped(seed: int) -> Data:
    """100 groups of unequal size, 8 of them weakly active."""
    rng = np.random.default_rng(seed)
    is_active = np.repeat(rng.permutation(100) < 8, SIZES)
    x, truth = rng.standard_normal((ROWS, 1000)), 0.05 * rng.standard_normal(1000) * is_active
    return x, x @ truth + rng.standard_normal(ROWS), truth


def multi_task_lasso(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    alphas = np.geomspace(0.1, 0.01, 12)
    return [MultiTaskLasso(alpha, fit_intercept=False).fit(x, y).coef_.T for alpha in alphas]


def group_lasso(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    options = {"groups": SIZES.tolist(), "weights": np.sqrt(SIZES), "fit_intercept": False}
    return [GroupLasso(alpha=a, **options).fit(x, y).coef_ for a in np.geomspace(0.03, 0.003, 12)]


def nuclear_lasso(x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """By proximal gradient descent, which this well-conditioned design lets converge."""
    flat, weights, path = x.reshape(len(x), -1), np.zeros(x.shape[1:]), []
    gram, pull = flat.T @ flat / len(x), flat.T @ y / len(x)
    for alpha in np.geomspace(0.2, 0.02, 12):
        for _ in range(60):
            moved = weights - 0.5 * (gram @ weights.ravel() - pull).reshape(weights.shape)
            left, values, right = np.linalg.svd(moved, full_matrices=False)
            weights = left * np.maximum(values - 0.5 * alpha, 0) @ right
        path.append(weights)
    return path


def on_real_data(name: str, data: Set, shapes: dict[str, geometry.Geometry]) -> None:
    """One shuffled pass at batch 8, scored on a held-out fifth as in train_real_data.py."""
    order = np.random.default_rng(0).permutation(len(data.y))
    held_out, known = np.split(order, [len(order) // 5])
    rows, start, constant = real.prepared(data.x, data.y, real.class_count(data.y, "auto"), known)
    batches = known[: len(known) // 8 * 8].reshape(-1, 8)
    for title, shape in {"l1": geometry.l1(), **shapes}.items():
        optimizer = radar_jax.auto_radar(geometry={"weights": shape, "intercept": geometry.l1()})
        params, state = jax.jit(real.train, static_argnums=0)(optimizer, start, rows, batches)
        model = radar_jax.eval_params(state, params)
        weights, score = model["weights"], real.assess(model, constant, rows, held_out).score
        used = len(np.unique(data.groups[weights.any(axis=1)]))
        rank = jnp.linalg.matrix_rank(weights, rtol=1e-5)
        print(f"{name:15}{title:9} score {score:.3f}, {used} variables, rank {rank}", flush=True)


def simulated() -> None:
    cases = [
        (multi_task, geometry.rows(), multi_task_lasso),
        (grouped, geometry.groups(np.repeat(np.arange(100), SIZES)), group_lasso),
        (matrix_sensing, geometry.low_rank(), nuclear_lasso),
    ]
    print(f"{'squared error, 3 seeds':24}{'matching':>10}{'l1':>10}{'batch':>10}")
    for make, shape, solver in cases:
        errors = []
        for seed in range(3):
            x, y, truth = data = make(seed)
            rivals = [one_pass(data, shape)], [one_pass(data, geometry.l1())], solver(x, y)
            errors.append([min(np.sum((fit - truth) ** 2) for fit in fits) for fits in rivals])
        print(f"{make.__name__:24}" + "".join(f"{e:10.4f}" for e in np.mean(errors, axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--real", action="store_true")
    args = parser.parse_args()
    matrices = {"rows": geometry.rows(), "low_rank": geometry.low_rank()}
    for path in args.files:
        x, y = real.load(path)
        on_real_data(path.stem, Set(x, y, np.arange(x.shape[1])), matrices)
    if args.real:
        for name in ("churn", "hotel_rates"):
            data = SETS[name]()
            on_real_data(name, data, {"groups": geometry.groups(data.groups)})
        for name in ("leaves", "tweet_sources"):
            on_real_data(name, SETS[name](), matrices)
    elif not args.files:
        simulated()


if __name__ == "__main__":
    main()
