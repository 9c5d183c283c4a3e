"""Which columns of sparse rows a summary holds.

A block's step costs time for each, so those outside the model have a limited room. A column that
is left out, or let go, starts afresh when it comes again.
"""

import numpy as np

from radar_jax.estimators._rows import Compressed
from radar_jax.estimators._stream.block import counted
from radar_jax.estimators._stream.cells import strongest
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_ROOM = 2**18  # columns: so many of a block's, and so many idle ones of the past
_LONG_ROWS, _MODELS = 32, 2  # the room is also at least so many rows, and so many models


def held_columns(x: Compressed, past: Summary) -> Array:
    """The model's columns, the block's commonest and the past's commonest, in order."""
    (height, width), known, is_needed = x.shape, past.columns, np.asarray(past.coef.any(axis=0))
    is_needed[past.working] = True
    room = max(_ROOM, _LONG_ROWS * len(x.data) // height, _MODELS * int(is_needed.sum()))
    if len(known) > room:  # choosing by their pulls would keep the lucky, which would then enter
        known = known[strongest(np.where(is_needed, np.inf, past.presence)[None], room)[0]]
    if width <= room:
        is_held = counted(x) > 0
        is_held[known] = True
        return np.flatnonzero(is_held)
    cells = np.sort(x.indices)
    is_held, least = _is_first(cells), 0
    while np.count_nonzero(is_held) > room:  # ask each column for one more cell
        least += 1
        is_held[:-least] &= cells[least:] == cells[:-least]
        is_held[-least:] = False
    both = np.sort(np.append(cells.compress(is_held), known.astype(np.uint32)))
    return both.compress(_is_first(both)).astype(int)


def _is_first(ordered: Array) -> Array:
    return np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]
