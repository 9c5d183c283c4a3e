"""Confidence intervals for a few coefficients, from scores that are summed along a stream.

The functions are pure, and work under `jit`, `vmap` and `scan`. You supply two fits from earlier
rows: the model, and each column's regression on the others. The estimators' `infer` supplies both.

Example:
    >>> import jax
    >>> from radar_jax import inference
    >>> x, noise = jax.random.normal(jax.random.key(0), (2, 1000))
    >>> sums = inference.update(inference.init(1), x[:, None], 2 * x + noise, coef=0.0)
    >>> found = inference.intervals(sums)
    >>> bool(found.low[0] < 2 < found.high[0] < 2.2)
    True
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from radar_jax._support import checks, scores
from radar_jax._support.arithmetic import divide
from radar_jax._support.scores import Intervals, Sums

__all__ = ["Intervals", "Sums", "init", "intervals", "update"]

jax.tree_util.register_dataclass(Intervals)


def init(columns: int, dtype: Any = float) -> Sums:
    """Empty sums for this many columns."""
    checks.check_count("columns", columns)
    return Sums(*(jnp.zeros(columns, dtype) for _ in Sums._fields))


def update(
    sums: Sums, z: Any, residual: Any, coef: Any, *, curvature: Any = 1.0, weight: Any = 1.0
) -> Sums:
    """Add a batch of rows. Neither fit may have learned from them, nor may `weight` depend on y.

    The estimate is Σ w z (r + h z coef) / Σ w h z², over all the rows so far.

    Args:
        sums: From `init` or `update`.
        z: Of shape (rows, columns): each column less its prediction from all the others. That
            regression weights rows by their `curvature`.
        residual: Of shape (rows,): r, the target less the model's predicted mean.
        coef: The model's coefficients of these columns, or one number for all.
        curvature: h, for each row or for all: 1 for the squared loss, p (1 − p) for the logistic
            and the mean for Poisson's.
        weight: w, for each row or for all. Let it grow as the fits improve. 0 leaves a row out.
    """
    rows, columns = np.shape(residual), np.shape(sums.estimate)
    if len(rows) != 1 or np.shape(z) != rows + columns:
        raise ValueError(
            f"z must have the shape (rows, {columns[0]}) and residual (rows,), "
            f"got {np.shape(z)} and {rows}."
        )
    others = ("coef", coef, columns), ("curvature", curvature, rows), ("weight", weight, rows)
    for name, value, shape in others:
        if np.shape(value) not in ((), shape):
            raise ValueError(f"{name} must be a number or of shape {shape}, got {np.shape(value)}.")
    return scores.added(sums, z, residual, coef, curvature, weight)


def intervals(sums: Sums, level: float = 0.95) -> Intervals:
    """Intervals that each cover with probability `level`.

    The standard error is √(Σ e²) / Σ v, for the rows' scores e and information v = w h z². The
    quantile is Student's, for (Σ v)² / Σ v² effective rows. Fewer than five give no interval.
    """
    error = divide(jnp.sqrt(jnp.maximum(sums.score_squares, 0)), sums.information)
    rows = divide(sums.information, jnp.sqrt(sums.information_squares)) ** 2
    return scores.from_errors(sums.estimate, error, rows, level, jnp, special)
