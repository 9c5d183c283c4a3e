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
_LARGEST = np.uint64(2**64 - 1)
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
        new = _hashes(rows, self.hashes[-1] if len(self.hashes) == _SAMPLE else _LARGEST)
        if not len(new):
            return self
        new.sort()
        hashes, counts, known = _counted(self.hashes, self.counts, new)
        usual, alike = _usual(counts)
        is_few = len(counts) < _FEWEST and counts.sum() > _FEWEST * _LONGEST_RUN
        if is_few or alike + 1 < _NEARLY_ALL * len(counts):  # the one is for an unfinished run
            return Repeats(hashes, counts)
        return Repeats(hashes, counts, usual, known >= _NEARLY_ALL * len(new))


def _hashes(rows: Rows, largest: np.uint64) -> Array:
    """Those of the rows' hashes that are at most `largest`."""
    x = rows.x
    if rows.is_sparse:
        sums = _sparse_sums(x.indptr, x.indices, x.data)
    else:
        sums = _dense_sums(np.ascontiguousarray(as_float(x[:, :: -(-x.shape[1] // _DENSE_CELLS)])))
    return _with_targets(sums, np.ascontiguousarray(rows.targets), largest)


@kernel
def _usual(counts: Array) -> tuple[int, int]:
    """The least count that nearly all reach, and how many have it or one more."""
    rank = min(int((1 - _NEARLY_ALL) * len(counts)) + 1, len(counts) - 1)
    usual, below = 0.0, 0
    while below <= rank:
        last, usual = usual, np.inf
        for i in range(len(counts)):
            usual = min(usual, counts[i] if counts[i] > last else np.inf)
        for i in range(len(counts)):
            below += counts[i] == usual
    alike = 0
    for i in range(len(counts)):
        alike += (counts[i] == usual) | (counts[i] == usual + 1)
    return int(usual), alike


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
def _dense_sums(cells: Array) -> Array:
    sums = np.empty(len(cells), np.uint64)
    for i in range(len(sums)):
        state = np.uint64(0)
        for j in range(cells.shape[1]):
            state += _cell_hash(j, cells[i, j])
        sums[i] = state
    return sums


@kernel
def _sparse_sums(starts: Array, columns: Array, values: Array) -> Array:
    sums = np.empty(len(starts) - 1, np.uint64)
    for i in range(len(sums)):
        state, last = np.uint64(0), starts[i + 1]
        for cell in range(last - min(last - starts[i], np.uint64(_SPARSE_CELLS)), last):
            state += _cell_hash(columns[cell], values[cell])
        sums[i] = state
    return sums


@kernel
def _with_targets(sums: Array, targets: Array, largest: np.uint64) -> Array:
    size = np.uint64(0)
    for i in range(len(sums)):
        state = np.uint64(0)
        for k in range(targets.shape[1]):
            state += _cell_hash(k, targets[i, k])
        sums[size] = state = _mixed(_mixed(_mixed(state)) + sums[i])
        size += np.uint64(state <= largest)
    return sums[:size]


@kernel
def _cell_hash(column: int, value: float) -> np.uint64:
    """A row's cells are summed, so that no cell waits for the one before."""
    return _mixed(np.float64(value).view(np.uint64) ^ (np.uint64(column + 1) * _GOLDEN))


@kernel
def _mixed(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(32))) * _GOLDEN
    return bits ^ (bits >> np.uint64(29))
