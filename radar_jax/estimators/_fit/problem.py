"""The user's data and penalty in standard units, and the way back."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._fit import columns as column_statistics
from radar_jax.estimators._fit.design import standardised
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, as_float
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._solver import Penalty, block_labels
from radar_jax.estimators._structure import Structure

Array = np.ndarray
_FINEST = 1e-11  # the smallest tolerance on a standardised gradient
_LEAST_L1_RATIO = 1e-3  # in placing the path and its tolerances, as no ridge gives a zero model


class Model(NamedTuple):
    cells: Array  # increasing places in the flattened (outputs, features)
    weights: Array
    intercepts: Array


class Tolerance(NamedTuple):
    """On the optimality conditions."""

    features: Array
    intercept: float  # the finest of all


class Problem:
    """Columns and targets of about unit size, and the penalty at alpha = 1."""

    distinct_share = 1.0  # of the rows, once the folds have found their copies

    def __init__(
        self, data: Rows, loss: Loss, structure: Structure, fit_intercept: bool, is_fixed: bool
    ) -> None:
        """With `is_fixed` the penalty acts on the user's coefficients, and every row is kept."""
        x, weights = data.x, data.weights
        self.width, self.is_centred = x.shape[1], fit_intercept
        rows, self.ignored_rows = np.flatnonzero(weights), np.arange(0)
        fewest = 1 if is_fixed or data.counts.max() >= 2 else 2
        x, self.features = _useful_columns(x, rows, structure, fewest)
        columns = column_statistics.describe(x, rows, weights[rows])
        if not is_fixed and (extreme := column_statistics.extreme_rows(x, rows, columns)).any():
            rows, self.ignored_rows = rows[~extreme], rows[extreme]
            columns = column_statistics.describe(x, rows, weights[rows])
        if not np.all(np.isfinite(columns.deviation)):
            raise ValueError("Input X holds values too large to square in float64.")
        if sparse.issparse(x) and len(rows) < x.shape[0]:
            x = x[rows]
        self.rows, self.weights = rows, weights[rows] / weights[rows].sum()
        self.trials = np.maximum(data.counts[rows], 1)  # the observations that each row stands for
        self.effective_rows = float(1 / np.sum(self.weights**2 / self.trials))
        self.shape, self.cells_a_row = (structure.outputs, x.shape[1]), columns.density.sum()
        self._scale_targets(data.targets[rows], loss, is_fixed)

        centre = columns.mean * fit_intercept
        spread = np.hypot(columns.deviation, columns.mean - centre)
        unit = np.ones_like(spread)
        if not is_fixed:  # the nonzero cells' size: full standardisation would favour rare columns
            unit = np.where(spread > 0, spread / np.sqrt(np.maximum(columns.density, 1e-300)), 1)
        size = structure.group_maximum(spread / unit)
        size[size == 0] = size.max() or 1
        self.factor, self.sizes = (spread > 0) / (unit * size), size
        self.design, self.centre = standardised(x, rows, centre, self.factor)
        self._scale_penalty(structure, size, is_fixed)

    def _scale_targets(self, targets: Array, loss: Loss, is_fixed: bool) -> None:
        """Each output gets its own scale, unless a fixed penalty ties it to the user's units.

        The user's scores are `offset` + `scale` · ours, and their slopes `slope_unit` · ours.
        """
        outputs, self.loss = targets.shape[1], loss
        self.is_classification = not loss.is_regression and loss.name != "poisson"
        self.offset, self.start = np.zeros((2, outputs))
        self.scale = self.slope_unit = np.ones(outputs)
        if loss.is_regression:
            parts = [targets] if is_fixed else np.hsplit(targets, outputs)
            found = [loss.standardise(part, self.weights, self.is_centred) for part in parts]
            self.offset = np.concatenate([offset for offset, _, _ in found])
            self.scale = self.slope_unit = self.scale * [scale for _, scale, _ in found]
            self.loss = Loss(loss.name, np.array([each.delta for _, _, each in found]))
            targets = (targets - self.offset) / self.scale
        elif loss.name == "poisson" and self.is_centred:  # a factor moves only the intercept
            means = self.weights @ targets
            units = np.full(outputs, means.mean()) if is_fixed else means
            self.slope_unit = np.where(units > 0, units, 1)
            self.offset, targets = np.log(self.slope_unit), targets / self.slope_unit
            self.start = np.log(np.maximum(means / self.slope_unit, 1e-12))
        self.targets = np.asfortranarray(targets)

    def _scale_penalty(self, structure: Structure, size: Array, is_fixed: bool) -> None:
        factors, ratio = structure.penalty_factor, structure.l1_ratio
        scale, slope_unit = (self.scale[0], self.slope_unit[0]) if is_fixed else (1, 1)
        factors = (1.0 if factors is None else factors[self.features]) / (size * slope_unit)
        l1 = factors * np.sqrt(structure.group_size())
        self.strengths = l1 * max(ratio, _LEAST_L1_RATIO)
        self.is_joint = structure.joint and structure.outputs > 1
        blocks = block_labels(structure.groups, self.is_joint, *self.shape)
        l2 = factors * (1 - ratio) * scale / size
        self.penalty = Penalty(l1 * ratio, l2, blocks, structure.positive)

    def tolerance(self, alpha: float, share: float) -> Tolerance:
        """A share of each feature's penalty. What has none gets that of the lightest."""
        strengths = alpha * self.strengths
        is_penalised = strengths > 0
        lightest = min(strengths[is_penalised].min(), 1) if is_penalised.any() else 1e-3
        limits = np.maximum(share * np.where(is_penalised, strengths, lightest), _FINEST)
        return Tolerance(limits, max(share * lightest, _FINEST))

    def restored(self, found: Model) -> Model:
        """In the user's units and columns, without zeros."""
        intercepts = found.intercepts
        if self.loss.name == "multinomial":  # a shift of all classes changes nothing
            intercepts = intercepts - intercepts.mean()
        outputs, features = np.divmod(found.cells, self.shape[1])
        coef = self.scale[outputs] * found.weights * self.factor[features]
        centring = np.bincount(outputs, coef * self.centre[features], len(intercepts))
        cells, is_used = outputs * self.width + self.features[features], coef != 0
        intercepts = self.offset + (self.scale * intercepts - centring)
        return Model(cells[is_used], coef[is_used], intercepts)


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
