"""A sparse block's products, in Numba. A row costs its nonzeros."""

import copy

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._stream.block import Columns

Array = np.ndarray


class SparseBlock:
    """A `Block` of canonical CSR rows. Only a column that every row holds is given an origin."""

    def __init__(self, x: Matrix, *, centred: bool) -> None:
        # Unsigned indices spare the loops a check for negative ones.
        self.cells = x.indptr.astype(np.uint64), x.indices.astype(np.uint32), x.data.astype(float)
        self.origin = np.zeros(x.shape[1])
        self.counts = _shift(*self.cells, self.origin, centred)

    def scores(self, coef: Array) -> Array:
        return _scores(*self.cells, coef)

    def moments(self, curvature: Array, residual: Array) -> Array:
        return _moments(*self.cells, self.origin, curvature, residual)

    def gram(self, curvature: Array) -> Array:
        return _gram(*self.cells, len(self.origin), curvature)

    def narrowed(self, chosen: Array) -> "SparseBlock":
        new = copy.copy(self)
        new.origin, new.counts = self.origin[chosen], self.counts[chosen]
        new.cells = _narrow(*self.cells, self._places(chosen), len(chosen), int(new.counts.sum()))
        return new

    def pull_back(self, residual: Array) -> Array:
        return _pull_back(*self.cells, len(self.origin), residual)

    def columns(self, chosen: Array) -> Columns:
        starts = np.zeros(len(chosen) + 1, np.int64)
        np.cumsum(self.counts[chosen], out=starts[1:])
        return Columns(starts, *_transpose(*self.cells, self._places(chosen), starts))

    def _places(self, chosen: Array) -> Array:
        """Each column's place among the chosen. The others share the place after the last."""
        places = np.full(len(self.origin), len(chosen), np.uint32)
        places[chosen] = np.arange(len(chosen))
        return places


@kernel
def _shift(starts: Array, columns: Array, values: Array, origin: Array, centred: bool) -> Array:
    """Set `origin` and take it from `values`. Return the number of cells in each column."""
    counts, is_shifted = np.zeros(len(origin), np.uint16), False
    for cell in range(len(columns)):
        counts[columns[cell]] += 1
    for cell in range(starts[0], starts[1]):
        if centred and counts[columns[cell]] == len(starts) - 1:
            origin[columns[cell]], is_shifted = values[cell], True
    if is_shifted:
        for cell in range(len(columns)):
            values[cell] -= origin[columns[cell]]
    return counts


@kernel
def _scores(starts: Array, columns: Array, values: Array, coef: Array) -> Array:
    scores = np.empty((len(coef), len(starts) - 1))
    for k in range(len(coef)):
        weights = coef[k]
        for i in range(len(starts) - 1):
            total = 0.0
            for cell in range(starts[i], starts[i + 1]):
                total += weights[columns[cell]] * values[cell]
            scores[k, i] = total
    return scores


@kernel
def _moments(
    starts: Array, columns: Array, values: Array, origin: Array, h: Array, r: Array
) -> Array:
    sums = np.zeros((len(h), 4, len(origin)))
    for k in range(len(h)):
        present, first, second, pull = sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3]
        for i in range(len(starts) - 1):
            curvature, residual = h[k, i], r[k, i]
            for cell in range(starts[i], starts[i + 1]):
                j, x = columns[cell], values[cell]
                present[j] += curvature * (x != -origin[j])
                first[j] += curvature * x
                second[j] += curvature * x * x
                pull[j] += residual * x
    return sums


@kernel
def _narrow(
    starts: Array, columns: Array, values: Array, places: Array, size: int, cells: int
) -> tuple[Array, Array, Array]:
    new_starts, end = np.zeros(len(starts), np.uint64), np.uint64(0)
    new_columns, new_values = np.empty(cells + 1, np.uint32), np.empty(cells + 1)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            place = places[columns[cell]]
            new_columns[end], new_values[end] = place, values[cell]
            end += np.uint64(place < size)  # an unwanted cell is overwritten: no branch
        new_starts[i + 1] = end
    return new_starts, new_columns, new_values


@kernel
def _gram(starts: Array, columns: Array, values: Array, size: int, h: Array) -> Array:
    gram = np.zeros((len(h), size, size))
    for k in range(len(h)):
        for i in range(len(starts) - 1):
            for a in range(starts[i], starts[i + 1]):
                j, weighted = columns[a], h[k, i] * values[a]
                for b in range(a, starts[i + 1]):
                    gram[k, j, columns[b]] += weighted * values[b]
    for k in range(len(h)):  # each pair went to one side of the diagonal
        for one in range(size):
            for other in range(one):
                gram[k, one, other] += gram[k, other, one]
                gram[k, other, one] = gram[k, one, other]
    return gram


@kernel
def _pull_back(starts: Array, columns: Array, values: Array, width: int, r: Array) -> Array:
    sums = np.zeros((len(r), width))
    for k in range(len(r)):
        pull = sums[k]
        for i in range(len(starts) - 1):
            residual = r[k, i]
            for cell in range(starts[i], starts[i + 1]):
                pull[columns[cell]] += residual * values[cell]
    return sums


@kernel
def _transpose(
    starts: Array, columns: Array, values: Array, places: Array, column_starts: Array
) -> tuple[Array, Array]:
    # Unwanted cells all land on one spare entry, which is faster than a branch.
    size, ends = len(column_starts) - 1, column_starts.astype(np.uint64)
    rows, found = np.empty(column_starts[-1] + 1, np.uint16), np.empty(column_starts[-1] + 1)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            place = places[columns[cell]]
            rows[ends[place]], found[ends[place]] = i, values[cell]
            ends[place] += np.uint64(place < size)
    return rows, found
