"""The penalty on each coefficient: a threshold in standard errors, or the user's `alpha`."""

import math

import numpy as np

from radar_jax.estimators._solver import Penalty, block_labels
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_RIDGE = 0.1  # on a rare column, in squared thresholds: ids and words have many small effects
_FEW_FILLED, _ROWS_A_COLUMN, _INFLATION = 64, 20, 25.0  # the last is a variance inflation factor
_LONE = 1.5  # rows: between one and two
TINY = float(np.finfo(float).tiny) ** 0.5
_ROUNDING, _RESOLUTION = 1e-14, 1e-13  # of the explained squares, and of the targets' level


class Errors:
    """How far chance moves the pulls of a summary, if so many `dependent` rows count as one.

    No model is believed to bring `squares` below the `floor`.
    """

    def __init__(
        self, summary: Summary, settings: Settings, dependent: float, floor: Array | float = 0.0
    ) -> None:
        self.floor, self.is_squared = floor, settings.loss.name == "squared_error"
        self.dispersion = dependent * summary.variance / summary.total + TINY
        self.rows = np.full(len(summary.total), summary.rows / dependent)
        if self.is_squared:
            self.rows = summary.total / self.dispersion
        # About the largest of as many standard normal draws as there are coefficients.
        largest = math.sqrt(2 * math.log(2 + np.count_nonzero(summary.diagonal)))
        self.clear = largest * max(settings.strictness, 1)

    def noise(self, point: Summary, freedom: Array | float) -> Array:
        """The variance of a pull, over its curvature."""
        if not self.is_squared:
            return np.asarray(self.dispersion)
        return np.asarray(
            np.maximum(squares(point), self.floor)
            * self.rows
            / np.maximum(self.rows - freedom, 1) ** 2
        )

    def misfit(self, point: Summary) -> float:
        """Twice the negative log-likelihood, but for a constant."""
        if self.is_squared:
            return float(self.rows @ np.log(np.maximum(squares(point), self.floor)))
        return float((point.squares / self.dispersion).sum())


class Annealed:
    """The penalty for each strength c, on some cells of a summary."""

    def __init__(self, point: Summary, settings: Settings, errors: Errors) -> None:
        self.structure, self.errors, self.root = settings.structure, errors, np.sqrt(point.diagonal)
        self.bar, self.blocks = _bars(point, settings), _blocks(point, settings)
        if point.columns.ndim == 2:  # the other columns would not let the strength fall this far
            self.bar = self.bar * _eased(point)
        self.clear = settings.lifting * errors.clear
        self.ridge = _RIDGE * (1 - point.presence / point.rows).clip(0) * point.diagonal
        # One cell says nothing of how large its column's others are.
        self.barred = np.where((point.presence < _LONE) & (self.bar > 0), np.inf, 0)

    def at(self, point: Summary, noise: Array, strength: float, before: float) -> Penalty:
        """For a model that was found at the strength `before`.

        Columns that enter at a low strength are nearly collinear, so their size is less evidence.
        """
        ratio, positive = self.structure.l1_ratio, self.structure.positive
        error, bar = np.sqrt(noise)[:, None] * self.root, strength * self.bar
        evidence = np.square(point.coef) * point.diagonal * (min(before, 1) ** 2 / noise)[:, None]
        clear, groups = self.clear, Penalty(0.0, 0.0, self.blocks, positive)
        if self.blocks is not None:  # by chance, m members' norm is greater by about √m − 1
            members = groups.block_sums(np.ones(error.shape))
            bar = groups.block_sums(bar + 0 * error) / members
            bar, clear = bar * (1 + (members**0.5 - 1) / max(strength, 1)), clear + members**0.5 - 1
        if ratio == 1:  # lifting favours one of two equal columns, which an elastic net must not
            bar = bar / (1 + np.square(groups.block_sums(evidence) / clear**2))
            ridge = self.ridge * np.square(bar) * (self.blocks is None)
        else:
            ridge = (1 - ratio) / np.sqrt(self.errors.rows)[:, None] * bar * point.diagonal
        if self.blocks is None:
            return Penalty(ratio * bar * error + self.barred, ridge, None, positive)
        # Under a diagonal curvature, a penalty on a group's norm shrinks it as this ridge does.
        alone = np.nan_to_num((point.pull + point.diagonal * point.coef) / error)
        excess = groups.pressure(-alone) - ratio * bar
        ridge += (point.diagonal + ridge) * ratio * bar / np.where(excess > 0, excess, np.inf)
        return Penalty(np.where(excess > 0, 0, np.inf), ridge, None, positive)


def fixed(point: Summary, settings: Settings) -> Penalty:
    """The penalty of `fit` at the same `alpha`."""
    structure, blocks = settings.structure, _blocks(point, settings)
    assert settings.alpha is not None
    strength = np.zeros(point.coef.shape) + settings.alpha * point.weight[:, None]
    if structure.joint:
        strength[:] = settings.alpha * point.weight.mean()
    if structure.penalty_factor is not None:
        strength *= structure.penalty_factor[point.columns]
    l1 = structure.l1_ratio * strength
    if structure.groups is not None:
        l1 *= np.sqrt(np.bincount(structure.groups))[structure.groups[point.columns]]
    return Penalty(l1, (1 - structure.l1_ratio) * strength, blocks, structure.positive)


def pressure(summary: Summary, settings: Settings, errors: Errors, strength: float) -> Array:
    """For each cell, the square of its pull over its threshold. Infinite if it is in the model."""
    if settings.alpha is None:
        noise = errors.noise(summary, 0.0)[:, None]
        bar = settings.structure.l1_ratio * min(strength, errors.clear) * _bars(summary, settings)
        limit = noise * summary.diagonal * np.square(bar)
    else:
        limit = np.square(fixed(summary, settings).l1)
    ratio = np.fmin(np.square(summary.pull) / (limit + TINY), 1 / TINY)
    ratio[summary.coef != 0] = np.inf
    if (blocks := _blocks(summary, settings)) is None:
        return np.asarray(ratio)
    if settings.structure.groups is not None:  # cells are chosen for all outputs at once
        blocks = np.tile(blocks[0], (len(blocks), 1))
    return Penalty(0.0, 0.0, blocks).block_sums(ratio)


def squares(point: Summary) -> Array:
    """The quadratic's, or else what rounding leaves where the targets have no noise."""
    explained = np.vecdot(point.coef**2, point.diagonal)
    floor = _ROUNDING * explained + point.total * (_RESOLUTION * point.level) ** 2 + TINY
    return np.asarray(np.maximum(point.squares, floor))


def _bars(point: Summary, settings: Settings) -> Array:
    """Each column's threshold at a strength of 1. Rare ones are many, and must show more."""
    bars, factor = (
        np.sqrt(np.sqrt(point.rows / np.maximum(point.presence, 1))),
        settings.structure.penalty_factor,
    )
    return np.asarray(bars if factor is None else bars * factor[point.columns])


def _eased(point: Summary) -> Array:
    """A factor for each cell, below 1 for the nearly collinear among a few filled columns."""
    factors, size = np.ones(point.coef.shape), point.gram.shape[1]
    for k, gram in enumerate(point.gram):
        filled = np.flatnonzero((point.presence[k, :size] > point.rows / 2) & (gram.diagonal() > 0))
        if 1 < len(filled) <= min(_FEW_FILLED, point.rows / _ROWS_A_COLUMN):
            root = np.sqrt(gram.diagonal()[filled])
            values, vectors = np.linalg.eigh(gram[np.ix_(filled, filled)] / np.outer(root, root))
            inflation = np.square(vectors) @ (1 / values.clip(_ROUNDING))
            factors[k, filled] = np.sqrt(np.minimum(_INFLATION / inflation, 1))
    return factors


def _blocks(point: Summary, settings: Settings) -> Array | None:
    structure = settings.structure
    groups = None if structure.groups is None else structure.groups[np.atleast_2d(point.columns)[0]]
    return block_labels(groups, structure.joint, *point.coef.shape)
