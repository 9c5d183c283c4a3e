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

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from radar_jax._support import checks
from radar_jax._support.arithmetic import divide
from radar_jax._support.student import FEWEST_ROWS, normal_from_t, t_from_normal

__all__ = ["Intervals", "Sums", "init", "intervals", "update"]


class Sums(NamedTuple):
    """Five numbers for each column. The fields are internal.

    A row has the information v = w h z², and the score e = w z r + v (coef − estimate).
    """

    estimate: Any  # at which the scores sum to zero
    information: Any  # Σ v
    score_squares: Any  # Σ e²
    products: Any  # Σ e v
    information_squares: Any  # Σ v²


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Arrays with an entry for each column, which print as a table.

    A column without an interval has an infinite standard error and ends, and a p-value of 1.

    Attributes:
        estimate: The debiased coefficient.
        standard_error: Its sandwich standard error.
        low: The interval's lower end.
        high: Its upper end.
        p_value: Two-sided, against a coefficient of zero.
        columns: From an estimator: the columns' names or numbers.
        notes: From an estimator: why each column has no interval, or "" if it has one.
    """

    estimate: Any
    standard_error: Any
    low: Any
    high: Any
    p_value: Any
    columns: tuple[str | int, ...] = dataclasses.field(default=(), metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def __repr__(self) -> str:
        names = "estimate", "standard_error", "low", "high", "p_value"
        arrays = {name: getattr(self, name) for name in names}
        if checks.is_traced(arrays) or np.ndim(self.estimate) != 1:
            return f"Intervals({arrays})"
        labels = ["column", *map(str, self.columns or range(len(self.estimate)))]
        table = [[label.ljust(max(map(len, labels))) for label in labels]]
        for name, values in arrays.items():
            digits = 2 if name == "p_value" else 5
            cells = [name, *(f"{value:.{digits}g}" for value in np.asarray(values))]
            table.append([cell.rjust(max(map(len, cells))) for cell in cells])
        table.append(["", *(self.notes or [""] * len(self.estimate))])
        return "\n".join("  ".join(line).rstrip() for line in zip(*table, strict=True))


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

    # Operators alone, so that the estimators' NumPy arrays stay on the host in double precision.
    each_row = 0 * residual + 1
    information = (each_row * weight * curvature)[:, None] * z**2
    scores = (weight * residual)[:, None] * z + information * (coef - sums.estimate)[None]
    total = sums.information + information.sum(axis=0)
    shift = scores.sum(axis=0) / (total + (total == 0))
    # Sums of squares move with the estimate, since about a fixed point they would cancel.
    scores = scores - information * shift[None]
    products = sums.products - shift * sums.information_squares
    new = (
        sums.estimate + shift,
        total,
        sums.score_squares - shift * (sums.products + products) + (scores**2).sum(axis=0),
        products + (scores * information).sum(axis=0),
        sums.information_squares + (information**2).sum(axis=0),
    )
    return Sums(*(part.astype(sums.estimate.dtype) for part in new))


def intervals(sums: Sums, level: float = 0.95) -> Intervals:
    """Intervals that each cover with probability `level`.

    The standard error is √(Σ e²) / Σ v, for the rows' scores e and information v = w h z². The
    quantile is Student's, for (Σ v)² / Σ v² effective rows. Fewer than five give no interval.
    """
    error = divide(jnp.sqrt(jnp.maximum(sums.score_squares, 0)), sums.information)
    rows = divide(sums.information, jnp.sqrt(sums.information_squares)) ** 2
    return _from_errors(sums.estimate, error, rows, level)


def _from_errors(estimate: Any, error: Any, rows: Any, level: float) -> Intervals:
    checks.check_scalar("level", level)
    checks.check_positive("level", level)
    if not checks.is_traced(level) and level >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}.")
    error = jnp.where(rows < FEWEST_ROWS, jnp.inf, error)
    freedom = jnp.maximum(rows, FEWEST_ROWS) - 1
    tail = jnp.asarray((1 - level) / 2, error.dtype)
    reach = error * t_from_normal(special.ndtri(tail), freedom)
    ratio = jnp.where(estimate == 0, 0, estimate / error)
    p_value = 2 * special.ndtr(-normal_from_t(ratio, freedom))
    return Intervals(estimate, error, estimate - reach, estimate + reach, p_value)
