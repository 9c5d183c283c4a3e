"""A Newton step on the support where no factor can be kept: for blocks, or for sparse columns."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from radar_jax.estimators._solver.cholesky import JITTER
from radar_jax.estimators._solver.hessians import Gram, Hessian
from radar_jax.estimators._solver.penalty import Penalty
from radar_jax.estimators._solver.sweeps import DIAGONAL, GRADIENT, TOLERANCE, WEIGHT

Array = np.ndarray
_MOST_FACTORISED = 1500  # cells: more would cost more than conjugate gradients do
_MOST_TRIALS = 8


def step(hessian: Hessian, terms: Array, penalty: Penalty, budget: int) -> int:
    """Move `terms` in place, using about `budget` products with the Hessian. Returns how many."""
    weights, shape = terms[WEIGHT], (-1, hessian.diagonal.shape[1])
    norms = penalty.norms(weights)
    is_free = weights > 0 if penalty.positive else norms > 0
    is_free &= terms[DIAGONAL] + penalty.l2 + penalty.l1 > 0
    norms[~is_free] = np.inf
    penalty = penalty._replace(l1=np.where(penalty.l1 < np.inf, penalty.l1, 0))
    rates, units = penalty.l1 / norms, weights / norms
    slope = is_free * (terms[GRADIENT] + (penalty.l2 + rates) * weights)
    # A norm curves by l1 / ‖w‖ across its block's direction, and not at all along it. There the
    # slope over the distance to zero stands in (Coleman and Li's scaling): it keeps a step along
    # collinear columns from going far past a corner, and it vanishes at the solution.
    ridge = penalty.l2 + JITTER * terms[DIAGONAL] + rates
    damping = np.abs(penalty.block_sums(units * slope)) / norms
    along = units * np.sqrt(np.maximum(rates - damping, 0))
    if penalty.positive:
        ridge += np.abs(slope) / np.where(is_free, weights, np.inf)

    def times(vector: Array) -> Array:
        return hessian.times(vector.reshape(shape)).ravel()

    def curved(vector: Array) -> Array:
        across = ridge * vector - along * penalty.block_sums(along * vector)
        return np.asarray(is_free * (times(vector) + across))

    if isinstance(hessian, Gram) and 0 < is_free.sum() <= _MOST_FACTORISED:
        direction, used = _factorised(hessian, penalty, is_free, ridge, along, slope), 0
    else:
        diagonal = np.where(is_free, terms[DIAGONAL] + ridge - along**2, np.inf)
        direction, used = _conjugate_gradients(curved, slope, diagonal, terms[TOLERANCE], budget)
    return used + _search(times, terms, penalty, direction)


def _factorised(
    gram: Gram, penalty: Penalty, is_free: Array, ridge: Array, along: Array, slope: Array
) -> Array:
    assert penalty.blocks is not None
    cells, direction = np.flatnonzero(is_free), np.zeros(len(slope))
    outputs, columns = np.divmod(cells, gram.diagonal.shape[1])
    matrix = gram.matrices[(outputs % len(gram.matrices))[:, None], columns[:, None], columns]
    matrix *= outputs[:, None] == outputs
    labels = penalty.blocks[cells]
    matrix -= np.outer(along[cells], along[cells]) * (labels[:, None] == labels)
    matrix.flat[:: len(cells) + 1] += ridge[cells] * (1 + JITTER)
    _, solution, has_failed = lapack.dposv(matrix.T, -slope[cells], overwrite_a=True)
    direction[cells] = 0 if has_failed else solution
    return direction


def _conjugate_gradients(
    times: Callable[[Array], Array], slope: Array, diagonal: Array, tolerance: Array, budget: int
) -> tuple[Array, int]:
    solution, search, residual, size = np.zeros(len(slope)), 0 * slope, -slope, np.inf
    diagonal = np.where(diagonal > 0, diagonal, np.inf)
    for used in range(budget):
        if np.all(np.abs(residual) <= tolerance / 2):
            return solution, used
        scaled, earlier = residual / diagonal, size
        size = residual @ scaled
        search = scaled + size / earlier * search
        product = times(search)
        if not (curvature := search @ product) > 0:
            return solution, used
        solution += size / curvature * search
        residual -= size / curvature * product
    return solution, budget


def _search(times: Callable[[Array], Array], terms: Array, penalty: Penalty, move: Array) -> int:
    """Shorten the move until it gains, holding at zero the blocks that would pass through it."""
    weights, length = terms[WEIGHT], 1.0
    for trial in range(1, _MOST_TRIALS + 1):
        new = penalty.keep_signs(weights, weights + length * move)
        product = times(new - weights)
        if (terms[GRADIENT] + product / 2) @ (new - weights) + penalty.change(weights, new) < 0:
            terms[WEIGHT], terms[GRADIENT] = new, terms[GRADIENT] + product
            return trial
        length /= 3
    return _MOST_TRIALS
