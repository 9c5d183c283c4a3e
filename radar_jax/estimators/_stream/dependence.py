"""How many rows it takes to give the evidence of one independent row.

Rows may come again in further passes, have near copies beside them, or err like their neighbours.
"""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import ordered_kernel
from radar_jax.estimators._rows import Rows

Array = np.ndarray
_SAMPLE = 512  # distinct rows, whose copies are counted
_FEWEST = 8  # fewer distinct rows than this are a discrete table
_NEARLY_ALL = 0.85  # independent draws put at most 0.74 on two neighbouring counts above one
_HASHED_CELLS = 32  # of a row
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads bits well
_RESIDUALS, _NEIGHBOURS, _COMPARED_COLUMNS = 1024, 256, 512  # samples that are large enough
_NOTABLE = 0.25  # a correlation between neighbours, or a share of them
_ALIKE = 0.7  # the correlation between the cells of two near copies
_STRONGEST = 0.97  # of either: beyond it a sample cannot tell the length of a run


class Repeats(NamedTuple):
    """Further passes leave nearly all the counts at k or k + 1.

    Independent rows that happen to be equal, as discrete ones are, have counts that scatter.
    """

    hashes: Array = np.zeros(0, np.uint64)  # the smallest seen, in order
    counts: Array = np.zeros(0)

    def after(self, rows: Rows) -> "Repeats":
        hashes = np.zeros(rows.size, np.uint64)
        if rows.is_sparse:
            _add_hashes(hashes, *rows.x[:3])
        stride = 1 + rows.x.shape[1] // _HASHED_CELLS
        for part in [rows.targets] + ([] if rows.is_sparse else [rows.x[:, ::stride]]):
            columns = np.tile(np.arange(part.shape[1], dtype=np.uint32), rows.size)
            starts = np.arange(rows.size + 1, dtype=np.uint64) * np.uint64(part.shape[1])
            _add_hashes(hashes, part.astype(float).ravel(), columns, starts)
        if len(self.hashes) == _SAMPLE:
            hashes = hashes[hashes <= self.hashes[-1]]
        return self.plus(Repeats(hashes, np.ones(len(hashes))))

    def plus(self, other: "Repeats") -> "Repeats":
        hashes, places = np.unique(np.append(self.hashes, other.hashes), return_inverse=True)
        counts = np.bincount(places, np.append(self.counts, other.counts))
        return Repeats(hashes[:_SAMPLE], counts[:_SAMPLE])

    @property
    def copies(self) -> float:
        if len(self.counts) < _FEWEST:
            return 1.0
        usual = np.sort(self.counts)[int((1 - _NEARLY_ALL) * len(self.counts)) + 1]
        alike = self.counts[(self.counts == usual) | (self.counts == usual + 1)]
        is_even = usual > 1 and len(alike) + 1 >= _NEARLY_ALL * len(self.counts)
        return float(alike.mean()) if is_even else 1.0


def run_length(rows: Rows) -> float:
    """The length of runs in which the targets are equal and the cells nearly so."""
    is_same = (rows.targets[1:] == rows.targets[:-1]).all(axis=1)
    half = rows.size // 2
    if half < _FEWEST:
        return 1.0
    chance = (rows.targets[half:][:half] == rows.targets[:half]).all(axis=1).mean()
    if is_same.mean() - chance <= _NOTABLE * (1 - chance):
        return 1.0
    is_alike = _likeness(rows) > _ALIKE
    if not is_alike.any() or is_same[: len(is_alike)][is_alike].mean() < _STRONGEST:
        return 1.0  # rows of one group may agree, but copies must
    return float(1 / (1 - min(is_alike.mean(), _STRONGEST)))


def serial_factor(rows: Rows, residuals: Array) -> float:
    """The variance of Σ r x where neighbours are alike in both, over that for independent rows."""
    r = residuals[:, -_RESIDUALS:] - residuals[:, -_RESIDUALS:].mean(axis=1, keepdims=True)
    agreement = np.mean(np.vecdot(r[:, 1:], r[:, :-1]) / np.vecdot(r, r))
    if not agreement > max(_NOTABLE, 4 / r.shape[1] ** 0.5):
        return 1.0
    correlation = agreement * _likeness(rows).mean()
    correlation = np.clip(correlation, 0, _STRONGEST)
    return float((1 + correlation) / (1 - correlation))


def _likeness(rows: Rows) -> Array:
    """The correlation between each of the first rows and the next, in standardised columns."""
    rows = rows.part(0, min(rows.size, _NEIGHBOURS))
    columns = np.unique(rows.x.indices) if rows.is_sparse else np.arange(rows.x.shape[1])
    x = rows.cells(columns[:: 1 + len(columns) // _COMPARED_COLUMNS])
    x = x - x[0]
    x = np.nan_to_num((x - x.mean(axis=0)) / x.std(axis=0))
    x = np.nan_to_num(x / np.linalg.norm(x, axis=1, keepdims=True))
    return np.asarray(np.vecdot(x[1:], x[:-1]))


@ordered_kernel
def _add_hashes(hashes: Array, values: Array, columns: Array, starts: Array) -> None:
    for i in range(len(hashes)):
        state, last = hashes[i] * _GOLDEN, starts[i + 1]
        for cell in range(last - min(last - starts[i], np.uint64(_HASHED_CELLS)), last):
            bits = np.float64(values[cell]).view(np.uint64) ^ (
                (columns[cell] + np.uint64(1)) * _GOLDEN
            )
            bits = (bits ^ (bits >> np.uint64(32))) * _GOLDEN
            state += bits ^ (bits >> np.uint64(29))
        hashes[i] = state
