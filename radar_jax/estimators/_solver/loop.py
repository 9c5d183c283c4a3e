"""Alternate coordinate sweeps, which find the support, with Newton steps, which solve on it.

Sweeps alone are enough where columns are far from collinear. A step is taken once the sweeps have
cost as much as it will, so that neither wastes more than half of the time.
"""

from typing import Any, NamedTuple

import numpy as np

from radar_jax.estimators._solver import newton
from radar_jax.estimators._solver.cholesky import Factor
from radar_jax.estimators._solver.hessians import Columns, Gram, Hessian
from radar_jax.estimators._solver.penalty import Penalty
from radar_jax.estimators._solver.sweeps import DIAGONAL, GRADIENT, L1, L2, TOLERANCE, WEIGHT

Array = np.ndarray
_SWEEPS_A_STEP = 10  # where the step has no factor to build on


class Solution(NamedTuple):
    weights: Array
    gradient: Array  # of the quadratic alone, at `weights`
    sweeps: int  # an exact step, or a product with the Hessian, counts as one
    has_converged: bool  # or else `max_sweeps` ran out, and the weights are only an improvement


def minimise(
    hessian: Hessian,
    gradient: Array,
    start: Array,
    penalty: Penalty,
    tolerance: Any,
    max_sweeps: int = 1000,
) -> Solution:
    """Minimise gradient · (w − start) + (w − start) H (w − start) / 2 + penalty(w).

    The weights are (width,) or (outputs, width). At convergence no cell is further than its
    `tolerance`, in the gradient's units, from the optimality conditions.
    """
    terms = stacked(start, gradient, hessian.diagonal, penalty, tolerance)
    (_, outputs, width), sweeps, has_converged = terms.shape, 0, True
    if width and (outputs == 1 or penalty.blocks is not None):
        sweeps, has_converged = _solve(hessian, terms.reshape(7, -1), penalty, max_sweeps)
    elif width:
        for output in range(outputs):
            own = terms[:, output].copy()
            made, is_done = _solve(hessian.of_output(output), own, penalty, max_sweeps)
            terms[:, output], sweeps = own, max(sweeps, made)
            has_converged &= is_done
    weights, gradient = terms[:2].copy().reshape(2, *start.shape)
    return Solution(weights, gradient, sweeps, has_converged)


def stacked(start: Array, gradient: Array, diagonal: Array, penalty: Penalty, tol: Any) -> Array:
    """The `terms` that a sweep works on."""
    terms = np.empty((7, *start.shape) if start.ndim == 2 else (7, 1, len(start)))
    terms[WEIGHT], terms[GRADIENT], terms[DIAGONAL] = start, gradient, diagonal
    terms[L1], terms[L2], terms[TOLERANCE] = penalty.l1, penalty.l2, tol
    return terms


def _solve(hessian: Hessian, terms: Array, penalty: Penalty, most: int) -> tuple[int, bool]:
    positive = bool(penalty.positive)
    if penalty.blocks is None:
        if isinstance(hessian, Gram):
            return _solve_with_factor(hessian, terms, positive, most)
        labels, blocks, order = None, None, np.arange(terms.shape[1])
    else:
        labels = penalty.blocks.ravel()
        members = np.argsort(labels, kind="stable")
        bounds = np.flatnonzero(np.diff(labels[members], prepend=-1, append=-1))
        blocks, order = (members, bounds), np.arange(len(bounds) - 1)
    penalty, sweeps = Penalty(terms[L1], terms[L2], labels, positive), 0
    while sweeps < most:
        if isinstance(hessian, Columns) and hessian.is_worth_forming(sweeps):
            made, has_converged = _solve(hessian.formed(), terms, penalty, most - sweeps)
            return sweeps + made, has_converged
        if sweeps >= _SWEEPS_A_STEP:  # conjugate gradients restart, so let their budget grow
            sweeps += newton.step(hessian, terms, penalty, min(sweeps, most - sweeps))
        allowed = max(min(_SWEEPS_A_STEP, most - sweeps), 0)
        made = hessian.sweep(terms, positive, order, allowed, blocks)
        sweeps += min(made, allowed)
        if made <= allowed:
            return sweeps, True
    return most, False


def _solve_with_factor(gram: Gram, terms: Array, positive: bool, most: int) -> tuple[int, bool]:
    factor = gram.factors.get(0) or gram.factors.setdefault(0, Factor())
    order, sweeps = np.arange(terms.shape[1]), 0
    while sweeps < most:
        price = factor.price(terms)
        if price <= 0 and sweeps + 1 < most:
            factor.step(gram.matrices[0], terms, positive)
            sweeps += 1
        allowed = min(max(price, 1), most - sweeps)
        made = gram.sweep(terms, positive, order, allowed, None)
        sweeps, factor.sweeps_without = sweeps + min(made, allowed), factor.sweeps_without + made
        if made <= allowed:
            return sweeps, True
    return sweeps, False
