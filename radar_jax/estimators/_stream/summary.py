"""What is kept of past rows: for each output, a quadratic that stands in for their loss.

It is centred on the columns' means, which takes the intercept out. Its curvature is whole among
the columns of a working set, and diagonal elsewhere.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel
from radar_jax.estimators._stream.block import Block

Array = np.ndarray
COEF, PROBE, PULL, MEAN, DIAGONAL, PRESENCE = range(6)
COMMON = 0.3  # rarer columns seldom meet in a row, so that a diagonal describes them
_GRAM_CELLS = 2**20  # over all outputs: 8 MB
_WIDE_SHARE = 0.5  # of the largest working set, when columns compete for it
# A member that leaves loses its cross terms, so its evidence and its presence are multiplied.
_INCUMBENCY, _INCUMBENT_PRESENCE = 4.0, 1.5


@dataclasses.dataclass
class Summary:
    """The quadratic on some `columns`, which include all that have a coefficient.

    Arrays have the outputs on their first axis. Sums are weighted by the rows' curvatures h.
    """

    total: Array  # Σ h
    level: Array  # the score at the columns' means
    columns: Array  # in order; an `Archive` holds the others
    fields: Array  # the six properties below, stacked
    working: Array  # the places among `columns` of those in `gram`
    gram: Array  # Σ h (x − mean)(x − mean)ᵀ, over the rows since both columns joined

    coef = property(lambda self: self.fields[COEF])
    probe = property(lambda self: self.fields[PROBE], doc="What `coef` would be at a lower penalty")
    pull = property(lambda self: self.fields[PULL], doc="Minus the quadratic's gradient at `coef`")
    mean = property(lambda self: self.fields[MEAN])
    diagonal = property(lambda self: self.fields[DIAGONAL], doc="Σ h (x − mean)²")
    presence = property(lambda self: self.fields[PRESENCE], doc="Σ h where x is not zero")

    @staticmethod
    def empty(outputs: int, columns: Array, *, is_whole: bool) -> "Summary":
        working = np.arange(len(columns) * is_whole)
        gram = np.zeros((outputs, len(working), len(working)))
        fields = np.zeros((6, outputs, len(columns)))
        return Summary(np.zeros(outputs), np.zeros(outputs), columns, fields, working, gram)

    @property
    def intercept(self) -> Array:
        return _at(np.zeros(len(self.columns)), self.fields, self.level)[0, :, 0]

    @property
    def in_use(self) -> Array:
        """The places of the model's columns, its probe's and the working set's."""
        return _in_use(self.fields, self.working)

    def scores(self, block: Block) -> Array:
        """The block's scores under the model and its probe."""
        return np.asarray(
            block.scores(self.fields[:2]) + _at(block.origin, self.fields, self.level)
        )

    def moves(self, block: Block, change: Array) -> Array:
        """How far a change of coefficients moves the block's scores, at the same `level`."""
        at_origin = ((block.origin - self.mean) * change).sum(axis=1, keepdims=True)
        return np.asarray(block.scores(np.array([change, change]))[0] + at_origin)

    def copy(self) -> "Summary":
        return dataclasses.replace(self, fields=self.fields.copy(), gram=self.gram.copy())


class Past(NamedTuple):
    """The parts of a discounted summary, just before a block joined it, that a step needs."""

    total: Array
    offset: Array  # its mean less the new one
    diagonal: Array


@functools.lru_cache
def working_size(outputs: int, width: int) -> int:
    """All the columns if their curvature fits, and otherwise as many as are worth their cost."""
    largest = int(math.sqrt(_GRAM_CELLS / outputs))
    return width if width <= largest else int(_WIDE_SHARE * largest)


def withdraw(summary: Summary, is_dropped: Array) -> None:
    """Move some coefficients to zero, in place. The quadratic stays the same."""
    dropped, working = summary.coef * is_dropped, summary.working
    regained = summary.diagonal * dropped
    regained[:, working] = np.einsum("kab,kb->ka", summary.gram, dropped[:, working])
    summary.pull[:] += regained
    summary.fields[:2] *= ~is_dropped


@kernel
def _in_use(fields: Array, working: Array) -> Array:
    is_used = np.zeros(fields.shape[2], np.bool_)
    for j in working:
        is_used[j] = True
    for k in range(fields.shape[1]):
        for j in range(len(is_used)):
            is_used[j] |= (fields[COEF, k, j] != 0) | (fields[PROBE, k, j] != 0)
    used, size = np.empty(len(is_used) + 1, np.int64), np.uint64(0)
    for j in range(len(is_used)):
        used[size] = j
        size += np.uint64(is_used[j])
    return used[:size]


@kernel
def _at(origin: Array, fields: Array, level: Array) -> Array:
    """The scores at `origin` of the model and its probe."""
    scores = np.empty((2, len(level), 1))
    for k in range(len(level)):
        first = second = 0.0
        for j in range(len(origin)):
            gap = origin[j] - fields[MEAN, k, j]
            first += gap * fields[COEF, k, j]
            second += gap * fields[PROBE, k, j]
        scores[0, k, 0], scores[1, k, 0] = level[k] + first, level[k] + second
    return scores


def merge(
    summary: Summary, moments: Array, origin: Array, h: Array, r: Array, keep: float, centred: bool
) -> tuple[Past, Array]:
    """Discount the summary by `keep` and add a block to all of it but `gram`, in place.

    Also return how far the intercept's own step has moved the scores.
    """
    old = keep * summary.total
    offset, diagonal, summary.total, summary.level, moved = _merge(
        summary.fields, old, summary.level, moments, origin, h, r, keep, float(centred)
    )
    return Past(old, offset, diagonal), moved


@kernel
def _merge(
    fields: Array,
    past_total: Array,
    past_level: Array,
    moments: Array,
    origin: Array,
    h: Array,
    r: Array,
    keep: float,
    centred: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """Chan's update of means and sums of squares. Short loops of few arrays vectorise."""
    offsets, past_diagonals = np.empty(moments.shape[1:]), np.empty(moments.shape[1:])
    total, level, moved = np.empty(len(h)), np.empty(len(h)), np.empty(len(h))
    for k in range(len(h)):
        old, new, residual, drift = past_total[k], h[k].sum(), r[k].sum(), 0.0
        share, inverse = new / (old + new), centred / new
        pull, mean, diagonal = fields[PULL, k], fields[MEAN, k], fields[DIAGONAL, k]
        first, gaps, past_diagonal = moments[1, k], offsets[k], past_diagonals[k]
        for j in range(len(origin)):
            gaps[j] = _gap(origin[j], mean[j], first[j] * inverse)
        for j in range(len(origin)):
            past_diagonal[j] = keep * diagonal[j]
            within = max(moments[2, k, j] - first[j] * inverse * first[j], 0.0)
            diagonal[j] = past_diagonal[j] + within + old * share * gaps[j] * gaps[j]
        for j in range(len(origin)):
            centring = residual * ((1 - share) * gaps[j] - first[j] * inverse)
            pull[j] = keep * pull[j] + moments[3, k, j] + centring
        for j in range(len(origin)):
            fields[PRESENCE, k, j] = keep * fields[PRESENCE, k, j] + moments[0, k, j]
        for j in range(len(origin)):
            gaps[j] *= -share
            mean[j] -= gaps[j]
            drift += gaps[j] * fields[COEF, k, j]
        total[k], moved[k] = old + new, centred * residual / (old + new)
        level[k] = past_level[k] - drift + moved[k]
    return offsets, past_diagonals, total, level, moved


@ordered_kernel
def _gap(origin: float, mean: float, centre: float) -> float:
    """The large parts cancel first."""
    return (origin - mean) + centre


def choose_working(summary: Summary, held: Array, size: int) -> Array:
    """The common columns that explain the most, in order. Only one that is `held` may join."""
    common, evidence = _contenders(summary.fields, summary.total, summary.working, held)
    if len(common) <= size:
        return common
    return np.sort(common[np.argpartition(-evidence, size)[:size]])


@kernel
def _contenders(fields: Array, total: Array, working: Array, held: Array) -> tuple[Array, Array]:
    presence, is_member = np.zeros(len(held)), np.zeros(len(held), np.bool_)
    for k in range(fields.shape[1]):
        for j in range(len(held)):
            presence[j] += fields[PRESENCE, k, j]
    for j in working:
        presence[j] *= _INCUMBENT_PRESENCE
        is_member[j] = True
    common, size, least = np.empty(len(held), np.int64), 0, COMMON * total.sum()
    for j in range(len(held)):
        if presence[j] >= least and (held[j] > 0 or is_member[j]):
            common[size], size = j, size + 1
    evidence = np.zeros(size)
    for k in range(fields.shape[1]):
        for place in range(size):
            j = common[place]
            coef, diagonal = fields[COEF, k, j], fields[DIAGONAL, k, j]
            if is_member[j] and coef != 0:  # its cross terms are in use
                evidence[place] = np.inf
            elif diagonal > 0:
                alone = fields[PULL, k, j] + diagonal * coef
                evidence[place] += (_INCUMBENCY if is_member[j] else 1) * alone**2 / diagonal
    return common[:size], evidence


def merge_gram(
    summary: Summary, past: Past, working: Array, gram: Array, sums: Array, keep: float
) -> Array:
    """Move to a working set, and add a block's `gram` and `sums` of h · x, both about its origin.

    Return the past's part of the new gram. A column that has just joined has only a diagonal.
    """
    before = _carried(summary.gram, summary.working, working, past.diagonal, keep)
    _add_past(gram, before, working, sums, past.offset, past.total, summary.total)
    summary.working, summary.gram = working, gram
    return before


@kernel
def _carried(old: Array, members: Array, working: Array, diagonal: Array, keep: float) -> Array:
    """`members` are the columns of `old`, whose memory is reused if they all stay."""
    size = len(working)
    places, kept, place, stayed = np.zeros(size, np.uint32), np.zeros(size), 0, 0
    for a in range(size):
        while place < len(members) and members[place] < working[a]:
            place += 1
        if place < len(members) and members[place] == working[a]:
            places[a], kept[a], stayed = place, keep, stayed + 1
    is_same = stayed == size == len(members)
    new = old if is_same else np.zeros((len(old), size, size))
    for k in range(len(old)):
        for a in range(size):
            line = new[k, a]
            if is_same and keep != 1:
                for b in range(size):
                    line[b] *= keep
            elif kept[a] and not is_same:
                source = old[k, places[a]]
                for b in range(size):
                    line[b] = kept[b] * source[places[b]]
            line[a] = diagonal[k, working[a]]
    return new


@kernel
def _add_past(
    gram: Array,
    before: Array,
    working: Array,
    sums: Array,
    offset: Array,
    past_total: Array,
    total: Array,
) -> None:
    own, gaps = np.empty(len(working)), np.empty(len(working))
    for k in range(len(gram)):
        new = total[k] - past_total[k]
        for a in range(len(working)):
            own[a], gaps[a] = sums[k, working[a]], offset[k, working[a]]
        for a in range(len(working)):
            past, line = before[k, a], gram[k, a]
            within, apart = own[a] / new, past_total[k] * total[k] / new * gaps[a]
            for b in range(len(working)):
                line[b] = past[b] + (line[b] - within * own[b]) + apart * gaps[b]
