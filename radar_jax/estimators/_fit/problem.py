"""The user's data and penalty in standard units, and the way back."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._fit import columns as column_statistics
from radar_jax.estimators._fit.design import standardised
from radar_jax.estimators._fit.newton import Tolerance
from radar_jax.estimators._fit.penalty import Penalty
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, as_float
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._structure import Structure

_FINEST = 1e-11  # the smallest tolerance on a standardised gradient
_OFFSET = 10.0  # a mean this many deviations from zero would cost a product its precision
_LEAST_L1_RATIO = 1e-3  # in placing the path and its tolerances, as no ridge gives a zero model


class Model(NamedTuple):
    """In the user's units."""

    cells: np.ndarray  # increasing places in the flattened (outputs, features)
    coef: np.ndarray
    intercept: np.ndarray


class Problem:
    """Columns and regression targets of about unit size, and the penalty at alpha = 1."""

    def __init__(
        self, data: Rows, loss: Loss, structure: Structure, fit_intercept: bool, is_fixed: bool
    ) -> None:
        """With `is_fixed` the penalty acts on the user's coefficients, and every row is kept."""
        x, targets, weights = data
        self.width, self.fit_intercept = x.shape[1], fit_intercept
        rows, self.ignored_rows = np.flatnonzero(weights), np.arange(0)
        x, self.features = _useful_columns(x, rows, structure, 1 if is_fixed else 2)
        columns = column_statistics.describe(x, rows, weights[rows])
        if not is_fixed and (extreme := column_statistics.extreme_rows(x, rows, columns)).any():
            rows, self.ignored_rows = rows[~extreme], rows[extreme]
            columns = column_statistics.describe(x, rows, weights[rows])
        if not np.all(np.isfinite(columns.deviation)):
            raise ValueError("Input X holds values too large to square in float64.")
        if sparse.issparse(x) and len(rows) < x.shape[0]:
            x = x[rows]
        self._scale_targets(targets[rows], weights[rows], loss)

        centre = columns.mean * fit_intercept
        spread = np.hypot(columns.deviation, columns.mean - centre)
        unit = np.ones_like(spread)
        if not is_fixed:  # the nonzero cells' size: full standardisation would favour rare columns
            unit = np.where(spread > 0, spread / np.sqrt(np.maximum(columns.density, 1e-300)), 1)
        size = structure.group_maximum(spread / unit)
        size[size == 0] = size.max() or 1
        self.factor = (spread > 0) / (unit * size)
        is_offset = (np.abs(centre) > _OFFSET * spread) & (spread > 0)
        self.design, self.centre = standardised(x, rows, centre, self.factor, is_offset)
        self._scale_penalty(structure, size, self.scale if is_fixed else 1.0)

    def _scale_targets(self, targets: np.ndarray, weights: np.ndarray, loss: Loss) -> None:
        self.offset, self.scale, self.loss = loss.standardise(targets, weights, self.fit_intercept)
        self.targets, self.weights = (targets - self.offset) / self.scale, weights
        self.start, self.slope_unit = np.zeros(targets.shape[1]), 1.0
        if loss.name == "poisson":
            means = np.average(targets, axis=0, weights=weights)
            self.slope_unit = float(means.mean()) or 1.0
            self.start = np.log(np.maximum(means, 1e-12 * self.slope_unit))

    def _scale_penalty(self, structure: Structure, size: np.ndarray, target_unit: float) -> None:
        factors, ratio = structure.penalty_factor, structure.l1_ratio
        if factors is not None and np.any(factors != structure.group_maximum(factors)):
            raise ValueError("penalty_factor must be the same for all the features of a group.")
        factors = (1.0 if factors is None else factors[self.features]) / (size * self.scale)
        self.strengths = factors * np.sqrt(structure.group_size()) * max(ratio, _LEAST_L1_RATIO)
        self.penalty = Penalty(
            factors * np.sqrt(structure.group_size()) * ratio,
            factors * (1 - ratio) * target_unit / size,
            structure.groups,
            structure.joint and structure.outputs > 1,
            structure.positive,
        )

    def tolerance(self, alpha: float, share: float) -> Tolerance:
        """A share of each feature's penalty. What has none gets that of the lightest."""
        strengths = alpha * self.strengths
        is_penalised = strengths > 0
        lightest = strengths[is_penalised].min() if is_penalised.any() else 1e-3 * self.slope_unit
        lightest = min(lightest, self.slope_unit)
        finest = _FINEST * self.slope_unit
        limits = np.maximum(share * np.where(is_penalised, strengths, lightest), finest)
        return Tolerance(limits, max(share * lightest, finest), self.slope_unit)

    def model(self, features: np.ndarray, weights: np.ndarray, intercepts: np.ndarray) -> Model:
        """From weights of shape (outputs, features) on some of the design's columns."""
        if self.loss.name == "multinomial":  # a shift of all classes changes nothing
            intercepts = intercepts - intercepts.mean()
        order = np.argsort(features)
        features = features[order]
        coef = self.scale * weights[:, order] * self.factor[features]
        intercept = self.offset + (self.scale * intercepts - coef @ self.centre[features])
        output, place = np.nonzero(coef)
        cells = output * self.width + self.features[features[place]]
        return Model(cells, coef[output, place], intercept)


def _useful_columns(
    x: Matrix, rows: np.ndarray, structure: Structure, fewest: int
) -> tuple[Matrix, np.ndarray]:
    """Of a sparse `x`, a CSC copy of the columns with at least `fewest` cells, and their numbers.

    Validation cannot vouch for a column that a single row has.
    """
    if not sparse.issparse(x):
        return x, np.arange(x.shape[1])
    if structure.groups is not None:
        return sparse.csc_array(as_float(x, "float64")), np.arange(x.shape[1])
    counts = np.bincount(x.indices if len(rows) == x.shape[0] else x[rows].indices, minlength=1)
    is_kept = counts >= fewest
    if structure.penalty_factor is not None:
        is_kept |= (counts > 0) & (structure.penalty_factor[: len(counts)] == 0)
    is_kept[0] = True
    features = np.flatnonzero(is_kept)
    return sparse.csc_array(as_float(x[:, features], "float64")), features
