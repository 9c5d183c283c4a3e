"""A sparse block's products, in Numba. A row costs its nonzeros."""

import numpy as np

from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._stream.block import Columns
from radar_jax.estimators._stream.compiled import kernel


class SparseBlock:
    """A `Block` of canonical CSR rows. Only a column that every row holds is given an origin."""

    def __init__(self, x: Matrix, *, centred: bool) -> None:
        # Unsigned indices spare the loops a check for negative ones.
        self.cells = x.indptr.astype(np.uint64), x.indices.astype(np.uint32), x.data.astype(float)
        self.origin = np.zeros(x.shape[1])
        self.counts = _shift(*self.cells, self.origin, centred)

    def scores(self, coef: np.ndarray) -> np.ndarray:
        return _scores(*self.cells, coef)

    def moments(self, curvature: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return _moments(*self.cells, self.origin, curvature, residual)

    def gram(self, curvature: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return _gram(*self.cells, self._places(chosen), len(chosen), curvature)

    def pull_back(self, residual: np.ndarray) -> np.ndarray:
        return _pull_back(*self.cells, len(self.origin), residual)

    def columns(self, chosen: np.ndarray) -> Columns:
        starts = np.zeros(len(chosen) + 1, np.int64)
        np.cumsum(self.counts[chosen], out=starts[1:])
        return Columns(starts, *_transpose(*self.cells, self._places(chosen), starts))

    def _places(self, chosen: np.ndarray) -> np.ndarray:
        """Each column's place among the chosen. The others share the place after the last."""
        places = np.full(len(self.origin), len(chosen), np.uint32)
        places[chosen] = np.arange(len(chosen))
        return places


Array = np.ndarray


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
def _gram(
    starts: Array, columns: Array, values: Array, places: Array, size: int, h: Array
) -> Array:
    gram = np.zeros((len(h), size, size))
    held, held_values = np.empty(size + 1, np.uint32), np.empty(size + 1)
    for i in range(len(starts) - 1):
        count = 0
        for cell in range(starts[i], starts[i + 1]):
            held[count], held_values[count] = places[columns[cell]], values[cell]
            count += places[columns[cell]] < size
        for k in range(len(h)):
            for a in range(count):
                line, weighted = gram[k, held[a]], h[k, i] * held_values[a]
                for b in range(a + 1):
                    line[held[b]] += weighted * held_values[b]
    for k in range(len(h)):  # each pair went to one side of the diagonal
        for a in range(size):
            for b in range(a):
                gram[k, a, b] = gram[k, b, a] = gram[k, a, b] + gram[k, b, a]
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
