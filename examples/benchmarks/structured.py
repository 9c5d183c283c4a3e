"""One pass with the matching geometry, against plain l1 and batch solvers tuned on the truth."""

import sys
from pathlib import Path

import numpy as np
from skglm import GroupLasso
from sklearn.linear_model import MultiTaskLasso

from radar_jax import geometry

sys.path.append(str(Path(__file__).parent.parent))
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


def main() -> None:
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


if __name__ == "__main__":
    main()
