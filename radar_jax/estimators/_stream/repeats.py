"""Rows that come again, in further passes or in runs, are no new evidence.

A sample of the distinct rows is counted, by hash. Repetition leaves nearly all the counts at k or
k + 1. Independent rows that happen to be equal, as discrete ones are, have counts that scatter.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._rows import Rows

Array = np.ndarray
_SAMPLE = 512  # distinct rows
_FEWEST, _LONGEST_RUN = 8, 16  # fewer distinct rows than this, in longer runs, are a discrete table
_NEARLY_ALL = 0.85  # independent draws put at most 0.74 on two neighbouring counts above one
_DENSE_CELLS, _SPARSE_CELLS = 128, 16  # of a row, which go into its hash with its targets


class Repeats(NamedTuple):
    hashes: Array  # the smallest seen, in order
    counts: Array
    copies: int = 1  # of each row so far
    is_replay: bool = False  # whether the latest block came before

    @staticmethod
    def none() -> "Repeats":
        return Repeats(np.zeros(0, np.uint64), np.zeros(0))

    def after(self, rows: Rows) -> "Repeats":
        new = _hashes(rows)
        if len(self.hashes) == _SAMPLE:
            new = new[new <= self.hashes[-1]]
        if not len(new):
            return self
        hashes, counts, known = _counted(self.hashes, self.counts, np.sort(new))
        usual = np.sort(counts)[min(int((1 - _NEARLY_ALL) * len(counts)) + 1, len(counts) - 1)]
        alike = np.count_nonzero((counts == usual) | (counts == usual + 1))
        is_few = len(counts) < _FEWEST and counts.sum() > _FEWEST * _LONGEST_RUN
        if is_few or alike + 1 < _NEARLY_ALL * len(counts):  # the one is for an unfinished run
            return Repeats(hashes, counts)
        return Repeats(hashes, counts, int(usual), known >= _NEARLY_ALL * len(new))


def _hashes(rows: Rows) -> Array:
    count, width = rows.x.shape
    hashes, steps = np.zeros(count, np.uint64), np.arange(count + 1)
    _mix(hashes, steps * rows.targets.shape[1], rows.targets.flatten(), _DENSE_CELLS)
    if sparse.issparse(rows.x):
        starts = rows.x.indptr.astype(np.int64)
        for part in (rows.x.indices, rows.x.data):
            _mix(hashes, starts, part.astype(float), _SPARSE_CELLS)
    else:
        cells = rows.x[:, :: -(-width // _DENSE_CELLS)].astype(float)
        _mix(hashes, steps * cells.shape[1], cells.ravel(), _DENSE_CELLS)
    return hashes


@kernel
def _counted(hashes: Array, counts: Array, new: Array) -> tuple[Array, Array, int]:
    """Merge `new` hashes, in order, into the sample. Also say how many of them it held."""
    merged, totals = np.empty(len(hashes) + len(new), np.uint64), np.zeros(len(hashes) + len(new))
    old = fresh = size = known = 0
    while old < len(hashes) or fresh < len(new):
        is_old = fresh == len(new) or (old < len(hashes) and hashes[old] <= new[fresh])
        merged[size] = hashes[old] if is_old else new[fresh]
        if is_old:
            totals[size], old = counts[old], old + 1
        while fresh < len(new) and new[fresh] == merged[size]:
            totals[size], fresh, known = totals[size] + 1, fresh + 1, known + is_old
        size += 1
    return merged[: min(size, _SAMPLE)], totals[: min(size, _SAMPLE)], known


@kernel
def _mix(hashes: Array, starts: Array, values: Array, most: int) -> None:
    """Fold each row's last values into its hash, by multiplying and shifting."""
    for i in range(len(hashes)):
        state = hashes[i]
        for cell in range(max(starts[i], starts[i + 1] - most), starts[i + 1]):
            state = (state ^ np.float64(values[cell]).view(np.uint64)) + np.uint64(1)
            state = (state ^ (state >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        hashes[i] = state
