"""Minimise a quadratic model of the loss plus the penalty, by coordinate descent."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from radar_jax.estimators._fit import kernels
from radar_jax.estimators._fit.hessian import Grams, Hessian
from radar_jax.estimators._fit.penalty import Penalty

# The sweeps after which collinear columns are better served by something else: a direct solve
# where there is a Gram matrix, and otherwise the caller's momentum.
_GRAM_SWEEPS = 100
_MOMENTUM_SWEEPS = 10
_DIRECT_SOLVES = 4
_JITTER = 1e-11  # lets exactly collinear columns be factorised
_MOST_DROPPED = 20  # in one direct solve, which factorises again for each


class Linear(NamedTuple):
    """A model for each fold, or a gradient with respect to one."""

    weights: np.ndarray  # (folds, outputs, working set)
    intercepts: np.ndarray  # (folds, outputs)


def minimise(
    hessian: Hessian,
    start: Linear,
    gradient: Linear,
    mask: np.ndarray,
    penalty: Penalty,
    tolerance: np.ndarray,
    most_sweeps: int,
) -> tuple[Linear, int]:
    """The minimiser over the cells in `mask`, and the sweeps made.

    `tolerance` has shape (folds, working set).
    """
    owners, columns, blocks, problems = penalty.partition(mask)
    places, pulls = owners * mask.shape[2] + columns, gradient.intercepts.ravel()
    weights, means, bounds = (
        a.take(places) for a in (start.weights, hessian.means, hessian.bounds)
    )
    cells = kernels.Cells(
        owners,
        hessian.slots.take(places) if isinstance(hessian, Grams) else columns,
        gradient.weights.take(places) - means * pulls[owners],
        bounds,
        bounds + penalty.l2[columns],
        penalty.l1[columns],
        tolerance[owners // mask.shape[1], columns],
    )
    scratch = np.arange(len(weights)), np.empty(len(weights))
    problem = weights, cells, blocks, problems, *scratch, 0.0 if penalty.positive else -np.inf
    if isinstance(hessian, Grams):
        moved, sweeps = np.zeros(hessian.means.shape), 0
        gram = hessian.products, hessian.offsets, hessian.sizes
        for _ in range(_DIRECT_SOLVES if penalty.is_separable else 1):
            if sweeps:
                for owner in range(len(moved)):
                    _solve_on_support(hessian, owner, weights, cells, moved, penalty.positive)
            limit = min(
                _GRAM_SWEEPS if penalty.is_separable else _MOMENTUM_SWEEPS, most_sweeps - sweeps
            )
            made = kernels.descend(*problem, limit, moved, gram, None)
            sweeps += min(made, limit)
            if made <= limit or sweeps >= most_sweeps:
                break
    else:
        rows = hessian.curvature, hessian.means, hessian.totals, np.zeros(len(pulls))
        limit, moved = min(_MOMENTUM_SWEEPS, most_sweeps), np.zeros(hessian.curvature.shape)
        made = kernels.descend(*problem, limit, moved, None, (*hessian.design.parts, *rows))
        sweeps = min(made, limit)

    shift = np.bincount(owners, means * (weights - start.weights.take(places)), len(pulls))
    intercepts = start.intercepts - (pulls / hessian.totals + shift).reshape(mask.shape[:2])
    solution = Linear(start.weights.copy(), intercepts)
    solution.weights.put(places, weights)
    return solution, sweeps


def _solve_on_support(
    grams: Grams,
    owner: int,
    weights: np.ndarray,
    cells: kernels.Cells,
    moved: np.ndarray,
    positive: bool,
) -> None:
    """With signs held, the problem is linear. Move to its solution, dropping what reaches zero."""
    matrix, support = grams.matrix(owner), np.flatnonzero((cells.owners == owner) & (weights != 0))
    for _ in range(_MOST_DROPPED):
        old, slots = weights[support], cells.columns[support]
        l1, l2 = cells.l1[support], cells.stiffness[support] - cells.curvature[support]
        slope = cells.gradient[support] + moved[owner, slots] + l1 * np.sign(old) + l2 * old
        if np.all(np.abs(slope) <= cells.tolerance[support]):
            return
        rows = matrix[slots]
        _, step, failed = lapack.dposv(
            rows[:, slots] + np.diag(l2 + _JITTER * cells.curvature[support]), -slope
        )
        if failed:
            return
        # The share of the way to zero that each would go, if zero is a corner for it.
        reach = -step / old * (positive | (l1 > 0))
        first = np.argmax(reach)
        if reach[first] > 1:
            step /= reach[first]
            step[first] = -old[first]
        weights[support] = np.maximum(old + step, 0) if positive else old + step
        moved[owner, : len(matrix)] += step @ rows
        if reach[first] <= 1:
            return
        support = support[weights[support] != 0]
