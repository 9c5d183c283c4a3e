"""Cells far outside what their column has held: a code for a missing value, or a heavy tail."""

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream.block import Block
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_SUSPICIOUS = 30.0  # a block's sum of squares, over that of all the rows before it
_OUTGROWN = 4.0  # a block's mean square, over the variance before it: twice the spread
_FEWEST_CELLS = 6  # in a column of the block, to say what is usual
_USUAL_SHARE, _WILD = 0.9, 1000.0  # wild is this many times as far out as that share of the cells


def extreme_rows(block: Block, moments: Array, diagonal: Array, count: int) -> Array | None:
    """A mask of the rows, if any. A lasting change of scale soon fills a block, and so is usual."""
    suspects = _suspects(moments[2], diagonal, block.counts)
    if not len(suspects):
        return None
    is_extreme = _wild_rows(*block.columns(suspects), block.origin[suspects], count)
    return is_extreme if 0 < np.count_nonzero(is_extreme) < count else None


def outgrown(summary: Summary, origin: Array, moments: Array, h: Array) -> Array:
    """A mask of the coefficients that were fitted on a far narrower range than the block's."""
    gap, weight = origin - summary.mean, h.sum(axis=1, keepdims=True)
    squares = moments[2] + gap * (2 * moments[1] + gap * weight)
    is_wider = squares * summary.total[:, None] > _OUTGROWN * summary.diagonal * weight
    return np.asarray(is_wider & (summary.coef != 0))


@kernel
def _suspects(squares: Array, diagonal: Array, counts: Array) -> Array:
    is_suspect = np.zeros(len(counts), np.bool_)
    for k in range(len(diagonal)):
        for j in range(len(counts)):
            is_calm = squares[k, j] <= _SUSPICIOUS * diagonal[k, j]  # NaN is not calm
            is_suspect[j] |= (counts[j] >= _FEWEST_CELLS) & (not is_calm)
    return np.nonzero(is_suspect)[0]


@kernel
def _wild_rows(
    firsts: Array, lasts: Array, rows: Array, values: Array, origin: Array, count: int
) -> Array:
    is_wild, cells = np.zeros(count, np.bool_), np.empty(count)
    for j in range(len(firsts)):
        column, size = values[firsts[j] : lasts[j]], 0
        for value in column:
            cells[size] = value + origin[j]
            size += cells[size] != 0
        if size < _FEWEST_CELLS:
            continue
        median = _quantile(cells[:size], 0.5)
        for place in range(size):
            cells[place] = abs(cells[place] - median)
        usual = _quantile(cells[:size], _USUAL_SHARE) or abs(median)
        for place, value in enumerate(column):
            if abs(value + origin[j] - median) > _WILD * usual and value + origin[j] != 0:
                is_wild[place if len(column) == count else rows[firsts[j] + place]] = True
    return is_wild


@kernel
def _quantile(cells: Array, share: float) -> float:
    """Hoare's selection, which reorders the cells. Numba's own takes seconds to compile."""
    rank, low, high = int(share * (len(cells) - 1)), 0, len(cells) - 1
    while low < high:
        pivot, left, right = cells[rank], low, high
        while left <= right:
            while cells[left] < pivot:
                left += 1
            while cells[right] > pivot:
                right -= 1
            if left <= right:
                cells[left], cells[right] = cells[right], cells[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return cells[rank]  # type: ignore[no-any-return]
