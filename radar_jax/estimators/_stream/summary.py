"""What is kept of past rows: for each output, a quadratic that stands in for their loss.

It is centred on the columns' means, which takes the intercept out. Its curvature is whole among
the columns of a working set, and diagonal elsewhere.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream.block import Block

Array = np.ndarray
_GRAM_CELLS = 2**20  # over all outputs: 8 MB
_WIDE_SHARE = 0.5  # of the largest working set, when columns compete for it
_COMMON = 0.3  # rarer columns seldom meet in a row, so that a diagonal describes them
# A member that leaves loses its cross terms, so its evidence and its presence are multiplied.
_INCUMBENCY, _INCUMBENT_PRESENCE = 4.0, 1.5


@dataclasses.dataclass
class Summary:
    """Arrays have the outputs on their first axis. Sums are weighted by the rows' curvatures h."""

    total: Array  # Σ h
    level: Array  # the score at the columns' means
    coef: Array
    probe: Array  # what `coef` would be at a lower penalty
    pull: Array  # minus the quadratic's gradient at `coef`
    mean: Array
    diagonal: Array  # Σ h (x − mean)²
    presence: Array  # Σ h over the rows where x is not zero
    working: Array  # the columns of `gram`
    gram: Array  # Σ h (x − mean)(x − mean)ᵀ, over the rows since both columns joined

    @staticmethod
    def empty(outputs: int, width: int, *, is_whole: bool) -> "Summary":
        working = np.arange(width * is_whole)
        gram = np.zeros((outputs, len(working), len(working)))
        per_output = (np.zeros(outputs) for _ in range(2))
        per_column = (np.zeros((outputs, width)) for _ in range(6))
        return Summary(*per_output, *per_column, working, gram)  # type: ignore[call-arg]

    @property
    def intercept(self) -> Array:
        return np.asarray(self.level - [*map(_dot, self.mean, self.coef)])

    def scores(self, block: Block, coef: Array, other: Array) -> Array:
        """For two sets of coefficients, the block's scores, measured from `level`."""
        return np.asarray(block.scores(coef, other) + _at(block.origin, self.mean, coef, other))

    def is_common(self, chosen: Array) -> Array:
        presence = self.presence.take(chosen, axis=1).sum(axis=0)
        return np.asarray(presence >= _COMMON * self.total.sum())

    def copy(self) -> "Summary":
        return Summary(**{name: value.copy() for name, value in vars(self).items()})

    def widen(self, width: int) -> None:
        for name in ("coef", "probe", "pull", "mean", "diagonal", "presence"):
            old = getattr(self, name)
            setattr(self, name, np.zeros((len(old), width)))
            getattr(self, name)[:, : old.shape[1]] = old


class Past(NamedTuple):
    """The parts of a discounted summary, just before a block joined it, that a step needs."""

    total: Array
    offset: Array  # its mean less the new one
    diagonal: Array


def working_size(outputs: int, width: int) -> int:
    """All the columns if their curvature fits, and otherwise as many as are worth their cost."""
    largest = int(np.sqrt(_GRAM_CELLS / outputs))
    return width if width <= largest else int(_WIDE_SHARE * largest)


def merge(
    summary: Summary, moments: Array, origin: Array, h: Array, r: Array, keep: float, centred: bool
) -> Past:
    """Discount the summary by `keep` and add a block to all of it but `gram`, in place."""
    old, new, residual = keep * summary.total, h.sum(axis=1), r.sum(axis=1)
    past = Past(old, np.empty_like(summary.mean), np.empty_like(summary.mean))
    moved = np.empty(len(old))
    for k in range(len(old)):
        fields = summary.pull[k], summary.mean[k], summary.diagonal[k], summary.presence[k]
        totals = keep, old[k], new[k], residual[k], float(centred)
        _merge(*fields, past.offset[k], past.diagonal[k], moments[k].ravel(), origin, *totals)
        moved[k] = _dot(past.offset[k], summary.coef[k])
    summary.total = old + new
    summary.level = summary.level - moved + centred * residual / summary.total
    return past


@kernel
def _dot(left: Array, right: Array) -> float:
    """NumPy's would wake BLAS's threads to compete with XLA's."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@kernel
def _at(origin: Array, mean: Array, coef: Array, other: Array) -> Array:
    """Two models' scores at `origin`, less those at `mean`."""
    scores = np.empty((2, len(coef), 1))
    for k in range(len(coef)):
        first = second = 0.0
        for j in range(len(origin)):
            gap = origin[j] - mean[k, j]
            first += gap * coef[k, j]
            second += gap * other[k, j]
        scores[0, k, 0], scores[1, k, 0] = first, second
    return scores


@kernel
def _merge(
    pull: Array,
    mean: Array,
    diagonal: Array,
    presence: Array,
    offset: Array,
    past_diagonal: Array,
    moments: Array,
    origin: Array,
    keep: float,
    old: float,
    new: float,
    residual: float,
    centred: float,
) -> None:
    """Chan's update of means and sums of squares. Flat `moments` let the loop vectorise."""
    share, inverse = new / (old + new), centred / new
    for j in range(len(pull)):
        present, first = moments[4 * j], moments[4 * j + 1]
        second, block_pull = moments[4 * j + 2], moments[4 * j + 3]
        centre = first * inverse
        gap = (origin[j] - mean[j]) + centre
        within = max(second - centre * first, 0.0)
        past_diagonal[j], offset[j] = keep * diagonal[j], -share * gap
        diagonal[j] = keep * diagonal[j] + within + old * share * gap * gap
        pull[j] = keep * pull[j] + block_pull + residual * ((1 - share) * gap - centre)
        presence[j] = keep * presence[j] + present
        mean[j] += share * gap


def choose_working(summary: Summary, size: int) -> Array:
    """The common columns that explain the most, in order."""
    presence = summary.presence.sum(axis=0)
    presence[summary.working] *= _INCUMBENT_PRESENCE
    common = np.flatnonzero(presence >= _COMMON * summary.total.sum())
    if len(common) <= size:
        return common
    is_member = np.zeros(summary.coef.shape[1], bool)
    is_member[summary.working] = True
    fields = summary.pull, summary.diagonal, summary.coef
    pull, diagonal, coef = (field.take(common, axis=1) for field in fields)
    evidence = ((pull + diagonal * coef) ** 2 / np.where(diagonal > 0, diagonal, np.inf)).sum(0)
    evidence[is_member[common]] *= _INCUMBENCY
    evidence[is_member[common] & coef.any(axis=0)] = np.inf  # its cross terms are in use
    return np.sort(common[np.argpartition(-evidence, size)[:size]])


def merge_gram(
    summary: Summary, past: Past, working: Array, gram: Array, sums: Array, keep: float
) -> Array:
    """Move to a working set, and add a block's `gram` and `sums` of h · x, both about its origin.

    Return the past's part of the new gram. A column that has just joined has only a diagonal.
    """
    new, before = summary.total - past.total, np.empty_like(gram)
    vectors = sums, past.offset.take(working, 1), past.diagonal.take(working, 1)
    weights = 1 / new, past.total * summary.total / new
    _merge_gram(summary.gram, summary.working, working, before, gram, *vectors, keep, *weights)
    summary.working, summary.gram = working, gram
    return before


@kernel
def _merge_gram(
    old: Array,
    members: Array,
    working: Array,
    before: Array,
    gram: Array,
    sums: Array,
    offset: Array,
    diagonal: Array,
    keep: float,
    inverse: Array,
    between: Array,
) -> None:
    """`members` are the columns of `old`. Like `working`, they are in order."""
    places, kept, place = np.zeros(len(working), np.uint32), np.zeros(len(working)), 0
    for a in range(len(working)):
        while place < len(members) and members[place] < working[a]:
            place += 1
        if place < len(members) and members[place] == working[a]:
            places[a], kept[a] = place, keep
    for k in range(len(gram)):
        for a in range(len(working)):
            past, line = before[k, a], gram[k, a]
            if kept[a]:
                source = old[k, places[a]]
                for b in range(len(working)):
                    past[b] = kept[b] * source[places[b]]
            else:
                past[:] = 0
            past[a] = diagonal[k, a]
            within, apart = inverse[k] * sums[k, a], between[k] * offset[k, a]
            for b in range(len(working)):
                line[b] = past[b] + (line[b] - within * sums[k, b]) + apart * offset[k, b]
