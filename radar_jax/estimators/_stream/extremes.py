"""Cells far outside what their column has held, such as a code for a missing value."""

import numpy as np

from radar_jax.estimators._compiled import ordered_kernel
from radar_jax.estimators._stream.window import Window

Array = np.ndarray
_SUSPICIOUS = 30.0  # a block's sum of squares, over that of as many earlier rows or more
_FEWEST_CELLS = 6  # in a column of the block, to say what is usual
_UNUSUAL_SHARE, _WILD = 0.1, 1000.0  # wild is this many times as far out as all but that share


def extreme_rows(window: Window) -> Array:
    """A mask of the rows. A lasting change of scale soon fills a block, and so is usual."""
    block, new, before, count = window.block, window.own, window.model, window.rows.size
    usual = _SUSPICIOUS * max(new.rows / (before.rows or np.inf), 1) * before.diagonal
    is_calm = (new.diagonal <= usual).all(axis=0)  # NaN is not calm
    suspects = np.flatnonzero(~is_calm & (block.presence >= _FEWEST_CELLS))
    is_wild = np.zeros(count, bool)
    if len(suspects):
        _mark(*block.by_column(suspects), block.origin[suspects], is_wild, np.empty(count))
    return is_wild if not is_wild.all() else ~is_wild


@ordered_kernel
def _mark(
    values: Array, rows: Array, starts: Array, origin: Array, is_wild: Array, cells: Array
) -> None:
    """Among each column's nonzero cells, mark the farthest if it is wild."""
    for j in range(len(origin)):
        first, last, size = starts[j], starts[j + 1] - np.uint64(1), 0
        for at in range(first, last):
            cells[size] = values[at] + origin[j]
            size += cells[size] != 0
        if size < _FEWEST_CELLS:
            continue
        a, b, c = cells[0], cells[size // 2], cells[size - 1]
        centre, peak, spread, unusual = max(min(a, b), min(max(a, b), c)), 0.0, 0.0, 0
        for place in range(size):
            cells[place] = abs(cells[place] - centre)
            peak = max(peak, cells[place])
        for place in range(size):
            if _WILD * cells[place] > peak:
                unusual += 1
            else:
                spread = max(spread, cells[place])
        if unusual <= 1 + _UNUSUAL_SHARE * size and (spread > 0 or peak > _WILD * abs(centre)):
            for at in range(first, last):
                cell = values[at] + origin[j]
                is_wild[rows[at]] |= cell != 0 and abs(cell - centre) > peak / 2
