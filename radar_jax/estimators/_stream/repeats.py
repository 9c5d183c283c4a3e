"""Rows that come again, in further passes or in runs, are no new evidence.

A sample of the distinct rows is counted, by hash. Repetition leaves nearly all the counts at k or
k + 1. Independent rows that happen to be equal, as discrete ones are, have counts that scatter.
"""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._matrix import as_float
from radar_jax.estimators._rows import Rows

Array = np.ndarray
_SAMPLE = 512  # distinct rows
_FEWEST, _LONGEST_RUN = 8, 16  # fewer distinct rows than this, in longer runs, are a discrete table
_NEARLY_ALL = 0.85  # independent draws put at most 0.74 on two neighbouring counts above one
_DENSE_CELLS, _SPARSE_CELLS = 128, 16  # of a row, which go into its hash with its targets
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads bits well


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
    hashes = np.zeros(len(rows.weights), np.uint64)
    _add_dense(hashes, np.ascontiguousarray(rows.targets))
    if rows.is_sparse:
        _add_sparse(hashes, rows.x.indptr, rows.x.indices, rows.x.data)
    else:
        cells = rows.x[:, :: -(-rows.x.shape[1] // _DENSE_CELLS)]
        _add_dense(hashes, np.ascontiguousarray(as_float(cells)))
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
def _add_dense(hashes: Array, cells: Array) -> None:
    for i in range(len(hashes)):
        state = _mixed(hashes[i])
        for j in range(cells.shape[1]):
            state += _cell_hash(j, cells[i, j])
        hashes[i] = _mixed(state)


@kernel
def _add_sparse(hashes: Array, starts: Array, columns: Array, values: Array) -> None:
    for i in range(len(hashes)):
        state, last = _mixed(hashes[i]), starts[i + 1]
        for cell in range(last - min(last - starts[i], np.uint64(_SPARSE_CELLS)), last):
            state += _cell_hash(columns[cell], values[cell])
        hashes[i] = _mixed(state)


@kernel
def _cell_hash(column: int, value: float) -> np.uint64:
    """A row's cells are summed, so that no cell waits for the one before."""
    return _mixed(np.float64(value).view(np.uint64) ^ (np.uint64(column + 1) * _GOLDEN))


@kernel
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(32))) * _GOLDEN
    return bits ^ (bits >> np.uint64(29))
