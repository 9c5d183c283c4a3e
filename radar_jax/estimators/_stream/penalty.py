"""The penalty on each coefficient, as an l1 threshold and a ridge."""

import math
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream.summary import COEF, DIAGONAL, PRESENCE, PULL, Summary
from radar_jax.estimators._structure import Structure

Array = np.ndarray
_BARRED = 1e6  # times the threshold: one cell says nothing of how large its column's others are
_NEWTON_STEPS = 8  # for a group's norm, which they approach from below


class Penalty(NamedTuple):
    """With a fixed `alpha`, `strength` is alpha times the rows' weight.

    Otherwise it is the number of standard errors that a column present in every row must show.
    """

    structure: Structure  # its groups and factors are for the summary's columns
    group_sizes: Array | None
    is_fixed: bool
    strength: float
    noise: Array  # for each output: the variance of a column's pull, over its curvature
    clear: float  # the number of standard errors that chance does not reach
    rows: float  # distinct and remembered
    lone: Array  # for each output: a presence that one cell could have

    @property
    def lowest(self) -> float:
        return 0.0 if self.structure.positive else -np.inf

    @property
    def is_grouped(self) -> bool:
        structure = self.structure
        return structure.groups is not None or (structure.joint and structure.outputs > 1)

    def candidates(self, summary: Summary, held: Array) -> Array:
        """The columns outside the working set that hold a coefficient, or that may gain one.

        For that the block must have `held` the column, unless it may enter with a group.
        """
        structure = self.structure
        if self.is_fixed or self.is_grouped or structure.penalty_factor is not None:
            threshold = self.terms(summary, np.arange(len(held)))[0]
            is_pulled = (np.abs(summary.pull) > threshold).any(axis=0)
        else:
            bar = self.strength * structure.l1_ratio
            is_pulled = _screen(summary.fields, summary.total, self.noise, bar)
        return _outside(is_pulled, held, structure.groups is None, summary.coef, summary.working)

    def terms(self, summary: Summary, chosen: Array) -> Array:
        """The thresholds and ridges of the chosen columns, stacked."""
        if not self.is_grouped:
            return self._separate(summary, chosen, self.clear)
        if (groups := self.structure.groups) is None:
            return self._grouped(summary, chosen, np.arange(len(chosen)), np.ones(len(chosen)))
        assert self.group_sizes is not None
        terms = self._grouped(summary, np.arange(len(groups)), groups, self.group_sizes)
        return terms.take(chosen, axis=2)

    def _separate(self, summary: Summary, chosen: Array, clear: float) -> Array:
        ratio, factor = self.structure.l1_ratio, self.structure.penalty_factor
        if self.is_fixed:
            terms = np.empty((2, len(summary.total), len(chosen)))
            terms[0], terms[1] = ratio * self.strength, (1 - ratio) * self.strength
        else:
            # Lifting favours one of two equal columns, which an elastic net is there to prevent.
            clear, softness = clear if ratio == 1 else np.inf, (1 - ratio) / math.sqrt(self.rows)
            settings = self.strength, ratio, softness, clear
            terms = _annealed(
                summary.fields, summary.total, chosen, self.noise, self.lone, *settings
            )
        return terms if factor is None else terms * factor[chosen]

    def _grouped(self, summary: Summary, chosen: Array, groups: Array, sizes: Array) -> Array:
        """A penalty M·‖unit ∘ θ‖ on a group is a ridge M·unit²/‖unit ∘ θ‖ on its members.

        The norm is that of the group's best coefficients under a diagonal curvature, and a group
        for which those are zero is barred. A fixed point solves the group lasso.
        """
        unit, ridge = self._separate(summary, chosen, np.inf)
        outputs, joint = len(unit), self.structure.joint
        labels = groups + len(sizes) * np.arange(outputs)[:, None] * (not joint)
        sizes = sizes if joint else np.tile(sizes, outputs)
        coef, diagonal = summary.coef[:, chosen], summary.diagonal[:, chosen]
        multiple = np.sqrt(sizes)
        if not self.is_fixed:
            # By chance alone, the norm of m members' evidence is greater by about √m − 1.
            chance = np.sqrt(sizes * (outputs if joint else 1)) - 1
            evidence = _sum_by(labels, coef**2 * diagonal / self.noise[:, None], len(sizes))
            kept = 1 / (1 + (evidence / (self.clear + chance) ** 2) ** 2)
            multiple = kept * (1 + chance / max(self.strength, 1))

        alone = np.maximum(summary.pull[:, chosen] + diagonal * coef, self.lowest)
        is_held = (unit > 0) & (diagonal > 0)
        labels, unit = labels[is_held], unit[is_held]
        stiffness = (diagonal + ridge)[is_held] / unit**2
        norm = _group_norms(labels, (alone[is_held] / unit) ** 2, stiffness, multiple)[labels]
        threshold = np.zeros_like(ridge)
        threshold[is_held] = np.where(norm > 0, 0, np.inf)
        ridge[is_held] += multiple[labels] * unit**2 / np.where(norm > 0, norm, np.inf)
        return np.array([threshold, ridge])


def _sum_by(labels: Array, values: Array, count: int) -> Array:
    return np.bincount(labels.ravel(), values.ravel(), count)


def _group_norms(labels: Array, squares: Array, stiffness: Array, multiple: Array) -> Array:
    """For each group the ν > 0 at which Σ squares / (stiffness · ν + multiple)² is 1, or else 0."""
    is_live = _sum_by(labels, squares, len(multiple)) > multiple**2
    labels, squares, stiffness = (part[is_live[labels]] for part in (labels, squares, stiffness))
    norm = np.zeros(len(multiple))
    for _ in range(_NEWTON_STEPS):
        inverse = 1 / (stiffness * norm[labels] + multiple[labels])
        value = _sum_by(labels, squares * inverse**2, len(norm))[is_live]
        slope = _sum_by(labels, squares * stiffness * inverse**3, len(norm))[is_live]
        norm[is_live] += value * (np.sqrt(value) - 1) / slope
    return norm


@kernel
def _annealed(
    fields: Array,
    total: Array,
    chosen: Array,
    noise: Array,
    lone: Array,
    strength: float,
    ratio: float,
    softness: float,
    clear: float,
) -> Array:
    """A threshold in standard errors: higher for a rare column, and lifted from a clear one."""
    coef, diagonal, presence = fields[COEF], fields[DIAGONAL], fields[PRESENCE]
    terms = np.empty((2, len(coef), len(chosen)))
    threshold, ridge = terms[0], terms[1]
    squares, curvatures, presences = np.empty((3, len(chosen)))
    for k in range(len(coef)):
        for place in range(len(chosen)):  # apart, so that the roots below vectorise
            j = np.uint64(chosen[place])
            squares[place], curvatures[place] = coef[k, j] ** 2, diagonal[k, j]
            presences[place] = presence[k, j]
        variance, weight, least = noise[k], total[k], lone[k]
        for place in range(len(chosen)):
            curvature, present = curvatures[place], presences[place]
            bar = strength * np.sqrt(np.sqrt(weight / present))
            bar = bar if (curvature > 0) & (present > 0) else 0.0
            bar *= _BARRED if (present < least) & (squares[place] == 0) else 1.0
            clarity = squares[place] * curvature / (variance * clear**2)
            threshold[k, place] = ratio * bar * np.sqrt(variance * curvature) / (1 + clarity**2)
            ridge[k, place] = softness * bar * curvature
    return terms


@kernel
def _screen(fields: Array, total: Array, noise: Array, bar: float) -> Array:
    """Compare each pull with `_annealed`'s threshold at zero, without taking roots."""
    pull, diagonal, presence = fields[PULL], fields[DIAGONAL], fields[PRESENCE]
    found = np.zeros(pull.shape[1], np.bool_)
    for k in range(len(pull)):
        least, weight = noise[k] * bar**2, total[k]
        for j in range(pull.shape[1]):
            evidence = pull[k, j] ** 2 / (least * diagonal[k, j])
            found[j] |= evidence**2 * presence[k, j] > weight
    return found


@kernel
def _outside(
    is_chosen: Array, held: Array, needs_cells: bool, coef: Array, working: Array
) -> Array:
    """The columns that are chosen or have a coefficient, but for the working set's."""
    for j in range(len(is_chosen) * needs_cells):
        is_chosen[j] &= held[j] > 0
    for k in range(len(coef)):
        for j in range(len(is_chosen)):
            is_chosen[j] |= coef[k, j] != 0
    for j in working:
        is_chosen[j] = False
    found, size = np.empty(len(is_chosen) + 1, np.int64), np.uint64(0)
    for j in range(len(is_chosen)):
        found[size] = j
        size += np.uint64(is_chosen[j])
    return found[:size]
