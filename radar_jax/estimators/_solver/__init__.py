"""Minimise a penalised quadratic. `fit`, `partial_fit` and the intervals all come down to this."""

from radar_jax.estimators._solver.hessians import Columns, Csc, Gram, Hessian
from radar_jax.estimators._solver.loop import minimise, stacked
from radar_jax.estimators._solver.penalty import Penalty, block_labels

__all__ = ["Columns", "Csc", "Gram", "Hessian", "Penalty", "block_labels", "minimise", "stacked"]
