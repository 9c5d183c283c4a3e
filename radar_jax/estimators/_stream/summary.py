"""What is kept of past rows: for each output, a quadratic that stands in for their loss.

It is centred on the columns' means, which takes the intercept out. Its curvature is whole among
the columns of a working set, and diagonal elsewhere.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._stream.block import Block
from radar_jax.estimators._stream.compiled import kernel

Array = np.ndarray
_GRAM_CELLS = 2**20  # over all outputs: 8 MB
_WIDE_SHARE = 0.5  # of the largest working set, when columns compete for it
_COMMON = 0.2  # rarer columns seldom meet in a row, so that a diagonal describes them
_INCUMBENCY = 4.0  # multiplies a member's evidence, since leaving loses its cross terms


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
        return self.level - np.einsum("kj,kj->k", self.mean, self.coef)

    def scores(self, block: Block, coef: Array) -> Array:
        """For two sets of coefficients, the block's scores, measured from `level`."""
        centring = np.einsum("pkj,kj->pk", coef, block.origin - self.mean)
        scores = block.scores(coef.reshape(centring.size, -1))
        return np.asarray(scores.reshape(*centring.shape, -1) + centring[:, :, None])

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
    for k in range(len(old)):
        fields = summary.pull[k], summary.mean[k], summary.diagonal[k], summary.presence[k]
        totals = keep, old[k], new[k], residual[k], float(centred)
        _merge(*fields, past.offset[k], past.diagonal[k], moments[k], origin, *totals)
    summary.total = old + new
    moved = np.einsum("kj,kj->k", past.offset, summary.coef)
    summary.level = summary.level - moved + centred * residual / summary.total
    return past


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
    """Chan's update of means and sums of squares."""
    share, inverse = new / (old + new), centred / new
    present, first, second, block_pull = moments[0], moments[1], moments[2], moments[3]
    for j in range(len(pull)):
        centre = first[j] * inverse
        gap = (origin[j] - mean[j]) + centre
        within = max(second[j] - centre * first[j], 0.0)
        past_diagonal[j], offset[j] = keep * diagonal[j], -share * gap
        diagonal[j] = keep * diagonal[j] + within + old * share * gap * gap
        pull[j] = keep * pull[j] + block_pull[j] + residual * ((1 - share) * gap - centre)
        presence[j] = keep * presence[j] + present[j]
        mean[j] += share * gap


def choose_working(summary: Summary, past: Past, size: int, keep: float) -> None:
    """Give the working set to the common columns that explain the most."""
    is_common = summary.presence.sum(axis=0) >= _COMMON * summary.total.sum()
    is_common[summary.working] = True
    common = np.flatnonzero(is_common)
    is_member = np.zeros(len(is_common), bool)
    is_member[summary.working] = True
    if len(common) > size:
        diagonal = summary.diagonal[:, common]
        alone = summary.pull[:, common] + diagonal * summary.coef[:, common]
        evidence = (alone**2 / np.where(diagonal > 0, diagonal, np.inf)).sum(axis=0)
        evidence[is_member[common]] *= _INCUMBENCY
        common = common[np.argpartition(-evidence, size)[:size]]
    if not len(entrants := np.sort(common[~is_member[common]])):
        return
    if extra := len(common) - len(summary.working):
        summary.gram = np.pad(summary.gram, ((0, 0), (0, extra), (0, extra)))
        summary.working = np.append(summary.working, np.full(extra, -1))
    places = np.flatnonzero(~np.isin(summary.working, common))
    summary.working[places] = entrants
    summary.gram[:, places] = summary.gram[:, :, places] = 0
    summary.gram[:, places, places] = past.diagonal[:, entrants] / keep  # until `merge_gram`


def merge_gram(
    summary: Summary, past: Past, gram: Array, moments: Array, keep: float, centred: bool
) -> Array:
    """Add a block's `gram`, taken about its origin, in place. Return the discounted old one."""
    new, before = summary.total - past.total, np.empty_like(summary.gram)
    for k in range(len(gram)):
        sums, offset = centred * moments[k, 1, summary.working], past.offset[k, summary.working]
        between = past.total[k] * summary.total[k] / new[k]
        _merge_gram(summary.gram[k], before[k], gram[k], sums, offset, keep, 1 / new[k], between)
    return before


@kernel
def _merge_gram(
    gram: Array,
    before: Array,
    block: Array,
    sums: Array,
    offset: Array,
    keep: float,
    inverse: float,
    between: float,
) -> None:
    for a in range(len(gram)):
        within, apart = inverse * sums[a], between * offset[a]
        for b in range(len(gram)):
            before[a, b] = keep * gram[a, b]
            gram[a, b] = before[a, b] + (block[a, b] - within * sums[b]) + apart * offset[b]
