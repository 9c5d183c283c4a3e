"""Rows that hold a wild cell, such as a code for a missing value. One would swamp its column."""

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream.block import Block

Array = np.ndarray
_SUSPICIOUS = 30.0  # a block's sum of squares, over that of all the rows before it
_FEWEST_CELLS = 6  # in a column of the block, to say what is usual
_USUAL_SHARE, _WILD = 0.9, 1000.0  # wild is this many times as far out as that share of the cells


def extreme_rows(block: Block, moments: Array, diagonal: Array, count: int) -> Array:
    """A mask of the rows. A lasting change of scale soon fills a block, and so is not extreme."""
    is_extreme = np.zeros(count, bool)
    suspects = np.flatnonzero(_suspects(moments, diagonal, block.counts))
    if not len(suspects):
        return is_extreme
    starts, rows, values = block.columns(suspects)
    counts = np.diff(starts)
    cells = np.zeros((len(suspects), count))
    cells[np.arange(len(suspects)).repeat(counts), rows] = values
    cells += block.origin[suspects, None]
    cells = cells[np.count_nonzero(cells, axis=1) >= _FEWEST_CELLS]
    cells[cells == 0] = np.nan
    median = _quantile(cells, 0.5)
    distance = np.abs(cells - median)
    usual = _quantile(distance, _USUAL_SHARE)
    return np.asarray((distance > _WILD * np.where(usual > 0, usual, np.abs(median))).any(axis=0))


def _quantile(cells: Array, share: float) -> Array:
    """Of each line's numbers, as a column. NumPy's `nanquantile` loops over the lines in Python."""
    place = (share * (np.count_nonzero(~np.isnan(cells), axis=1) - 1)).astype(int)
    return np.take_along_axis(np.sort(cells, axis=1), place[:, None], axis=1)


@kernel
def _suspects(moments: Array, diagonal: Array, counts: Array) -> Array:
    found = np.zeros(diagonal.shape[1], np.bool_)
    for j in range(len(found)):
        if counts[j] >= _FEWEST_CELLS:
            for k in range(len(diagonal)):
                is_calm = moments[k, j, 2] <= _SUSPICIOUS * diagonal[k, j]
                found[j] |= not is_calm  # NaN is not calm
    return found
