"""Minimise a penalised quadratic. `fit`, `partial_fit` and the intervals all come down to this."""

from radar_jax.estimators._solver.hessians import Columns, Csc, Gram, Hessian
from radar_jax.estimators._solver.loop import Solution, minimise, path
from radar_jax.estimators._solver.penalty import Penalty, block_labels

__all__ = [
    "Columns",
    "Csc",
    "Gram",
    "Hessian",
    "Penalty",
    "Solution",
    "block_labels",
    "minimise",
    "path",
]
