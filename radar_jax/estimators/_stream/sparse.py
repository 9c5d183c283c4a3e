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
        self.counts, self.is_shifted = _shift(*self.cells, self.origin, centred)

    def scores(self, coef: Array, other: Array) -> Array:
        return _scores(*self.cells, coef, other)

    def moments(self, curvature: Array, residual: Array) -> Array:
        return _moments(*self.cells, self.origin, self.is_shifted, curvature, residual)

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
        cells = _narrow(*self.cells, self._places(chosen), len(chosen), int(starts[-1]))
        return Columns(starts, *_transpose(*cells, starts))

    def _places(self, chosen: Array) -> Array:
        """Each column's place among the chosen. The others share the place after the last."""
        places = np.full(len(self.origin), len(chosen), np.uint32)
        places[chosen] = np.arange(len(chosen))
        return places


@kernel
def _shift(
    starts: Array, columns: Array, values: Array, origin: Array, centred: bool
) -> tuple[Array, bool]:
    """Set `origin` and take it from `values`. Return each column's cells, and if any has moved."""
    counts, is_shifted = np.zeros(len(origin), np.uint16), False
    for cell in range(len(columns)):
        counts[columns[cell]] += 1
    for cell in range(starts[0], starts[1]):
        if centred and counts[columns[cell]] == len(starts) - 1:
            origin[columns[cell]], is_shifted = values[cell], True
    if is_shifted:
        for cell in range(len(columns)):
            values[cell] -= origin[columns[cell]]
    return counts, is_shifted


@kernel
def _scores(starts: Array, columns: Array, values: Array, coef: Array, other: Array) -> Array:
    scores = np.empty((2, len(coef), len(starts) - 1))
    for k in range(len(coef)):
        one, two = coef[k], other[k]
        for i in range(len(starts) - 1):
            first = second = 0.0
            for cell in range(starts[i], starts[i + 1]):
                first += one[columns[cell]] * values[cell]
                second += two[columns[cell]] * values[cell]
            scores[0, k, i], scores[1, k, i] = first, second
    return scores


@kernel
def _moments(
    starts: Array,
    columns: Array,
    values: Array,
    origin: Array,
    is_shifted: bool,
    h: Array,
    r: Array,
) -> Array:
    moments = np.zeros((len(h), len(origin), 4))
    for k in range(len(h)):
        sums = moments[k]
        for i in range(len(starts) - 1):
            curvature, residual = h[k, i], r[k, i]
            for cell in range(starts[i], starts[i + 1]):
                j, x = columns[cell], values[cell]
                zero = -origin[j] if is_shifted else 0.0
                present, first, second, pull = sums[j, 0], sums[j, 1], sums[j, 2], sums[j, 3]
                sums[j, 0], sums[j, 1] = present + curvature * (x != zero), first + curvature * x
                sums[j, 2], sums[j, 3] = second + curvature * x * x, pull + residual * x
    return moments


@kernel
def _narrow(
    starts: Array, columns: Array, values: Array, places: Array, size: int, cells: int
) -> tuple[Array, Array, Array]:
    new_starts, end = np.zeros(len(starts), np.uint64), np.uint64(0)
    new_columns, new_values = np.empty(cells + 1, np.uint32), np.empty(cells + 1)
    for i in range(len(starts) - 1 if cells else 0):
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
                line, weighted = gram[k, columns[a]], h[k, i] * values[a]
                for b in range(a, starts[i + 1]):
                    line[columns[b]] += weighted * values[b]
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
    starts: Array, columns: Array, values: Array, column_starts: Array
) -> tuple[Array, Array]:
    ends = column_starts.astype(np.uint64)
    rows, found = np.empty(column_starts[-1], np.uint16), np.empty(column_starts[-1])
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            end = ends[columns[cell]]
            rows[end], found[end], ends[columns[cell]] = i, values[cell], end + np.uint64(1)
    return rows, found
