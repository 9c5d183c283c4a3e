"""Summed scores and the intervals from them, for JAX's arrays and NumPy's alike."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from radar_jax._support import checks
from radar_jax._support.student import FEWEST_ROWS, normal_from_t, t_from_normal


class Sums(NamedTuple):
    """Five numbers for each column. The fields are internal.

    A row has the information v = w h z², and the score e = w z r + v (coef − estimate).
    """

    estimate: Any  # at which the scores sum to zero
    information: Any  # Σ v
    score_squares: Any  # Σ e²
    products: Any  # Σ e v
    information_squares: Any  # Σ v²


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


def added(
    sums: Sums, z: Any, residual: Any, coef: Any, curvature: Any, weight: Any, counts: Any = 1
) -> Sums:
    """The sums with further rows. `radar_jax.inference.update` describes the arguments.

    A row may stand for several equal `counts`, whose sum its residual and curvature are.
    """
    each_row = 0 * residual + 1
    information = (each_row * weight * curvature)[:, None] * z**2
    scores = (weight * residual)[:, None] * z + information * (coef - sums.estimate)[None]
    total = sums.information + information.sum(axis=0)
    shift = scores.sum(axis=0) / (total + (total == 0))
    # Sums of squares move with the estimate, since about a fixed point they would cancel.
    scores = scores - information * shift[None]
    products = sums.products - shift * sums.information_squares
    share = (each_row / counts)[:, None]
    new = (
        sums.estimate + shift,
        total,
        sums.score_squares - shift * (sums.products + products) + (share * scores**2).sum(axis=0),
        products + (share * scores * information).sum(axis=0),
        sums.information_squares + (share * information**2).sum(axis=0),
    )
    return Sums(*(part.astype(sums.estimate.dtype) for part in new))


def pooled(parts: list[Sums]) -> Sums:
    """The sums over all the rows, from those over separate rows."""
    estimates, information, squares, products, heavy = map(np.array, zip(*parts, strict=True))
    total = information.sum(axis=0)
    estimate = (information * estimates).sum(axis=0) / (total + (total == 0))
    shift = estimate - estimates
    moved = products - shift * heavy
    squares = squares - shift * (products + moved)
    return Sums(estimate, total, squares.sum(axis=0), moved.sum(axis=0), heavy.sum(axis=0))


def from_errors(
    estimate: Any, error: Any, rows: Any, level: float, xp: Any, special: Any
) -> Intervals:
    """Student's intervals. `xp` and `special` are NumPy and SciPy's, or JAX's counterparts."""
    checks.check_scalar("level", level)
    checks.check_positive("level", level)
    if not checks.is_traced(level) and level >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}.")
    error = xp.where(rows < FEWEST_ROWS, xp.inf, error)
    freedom = xp.maximum(rows, FEWEST_ROWS) - 1
    tail = xp.asarray((1 - level) / 2, error.dtype)
    reach = error * t_from_normal(special.ndtri(tail), freedom, xp)
    ratio = xp.where(estimate == 0, 0, estimate / error)
    p_value = 2 * special.ndtr(-normal_from_t(ratio, freedom, xp))
    return Intervals(estimate, error, estimate - reach, estimate + reach, p_value)


Sums.__module__ = Intervals.__module__ = "radar_jax.inference"  # the path that pickles record
