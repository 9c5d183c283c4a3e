"""Products with a block of rows: dense ones on BLAS, and sparse ones at the cost of their cells.

A block holds its rows less an `origin`, which keeps a column that lies far from zero precise.
Coefficients have the shape (outputs, columns), and values for each row (outputs, rows).
"""

from typing import TypeAlias

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel
from radar_jax.estimators._rows import Compressed, Rows
from radar_jax.estimators._solver import Csc

Array = np.ndarray
_TILE_CELLS = 2**15  # which stay in the cache from one product to the next
_SINGLE_RANGE = 1e12  # beyond it or its inverse, sums of squares could leave float32
_SINGLE_ROUNDING = 4e-6  # of a float32 Gram's diagonal, added to keep it positive definite
_FILLED, _SHORT_ROW = 0.25, 50  # a share and a number of cells, beyond which BLAS beats pairs


class DenseBlock:
    """In float32 if the rows are no finer, unless it must be `precise`."""

    def __init__(self, rows: Rows, *, centred: bool, precise: bool) -> None:
        x = rows.x
        sample = np.sort(x[[0, len(x) // 2, -1]].astype(float), axis=0)
        sizes = np.abs(sample[sample != 0])
        precise |= bool(((sizes > _SINGLE_RANGE) | (sizes < 1 / _SINGLE_RANGE)).any())
        self.dtype = np.result_type(x.dtype, float if precise else np.float32)
        self.columns, self.origin = np.arange(x.shape[1]), centred * sample[1]
        self.x, origin = np.empty(x.shape, self.dtype), self.origin.astype(self.dtype)
        self.presence, is_plain = np.zeros(x.shape[1]), (rows.counts == 1).all()
        for tile in self._tiles():
            np.subtract(x[tile], origin, out=self.x[tile], dtype=self.dtype)
            is_held = (x[tile] != 0).view(np.uint8)
            self.presence += is_held.sum(0, "u2") if is_plain else rows.counts[tile] @ is_held

    def scores(self, coef: Array) -> Array:
        return self._product(coef, self.x.T)

    def pull(self, residual: Array) -> Array:
        """Σ r x."""
        return self._product(residual, self.x)

    def moments(self, h: Array, r: Array) -> tuple[Array, Array, Array]:
        """Σ h x, Σ h x² and Σ r x."""
        weights, scale = self._normalised(np.concatenate([h, r]))
        linear, squares = np.zeros((len(weights), len(self.origin))), 0.0
        for tile in self._tiles():
            linear += weights[:, tile] @ self.x[tile]
            squares += weights[: len(h), tile] @ np.square(self.x[tile])
        linear *= scale
        return linear[: len(h)], squares * scale[: len(h)], linear[len(h) :]

    def grams(self, working: Array, h: Array) -> Array:
        """Σ h x xᵀ on each output's working set."""
        grams = np.empty((*working.shape, working.shape[1]))
        for k, chosen in enumerate(working):
            is_whole = len(chosen) == len(self.columns)
            rows = np.flatnonzero(h[k])
            x = self.x if len(rows) == len(self.x) else self.x.take(rows, axis=0)
            grams[k] = _gram(x if is_whole else x.take(chosen, axis=1), h[k, rows])
        return grams

    def by_column(self, chosen: Array) -> Csc:
        """Columns that each end in a spare cell, for one further row."""
        height = len(self.x) + 1
        values = np.zeros((len(chosen), height))
        values[:, :-1] = self.x.take(chosen, axis=1).T
        rows = np.tile(np.arange(height, dtype=np.uint32), len(chosen))
        starts = np.arange(len(chosen) + 1, dtype=np.uint64) * np.uint64(height)
        return Csc(values.ravel(), rows, starts)

    def _tiles(self) -> list[slice]:
        height = _TILE_CELLS // len(self.origin) + 32
        return [slice(first, first + height) for first in range(0, len(self.x), height)]

    def _normalised(self, values: Array) -> tuple[Array, Array]:
        """Values of at most one, whatever the units of targets and weights, and their scale."""
        scale = np.abs(values).max(axis=1, keepdims=True)
        scale[scale == 0] = 1
        return (values / scale).astype(self.dtype, copy=False), scale

    def _product(self, values: Array, x: Array) -> Array:
        values, scale = self._normalised(values)
        return np.asarray(values @ x * scale)


class SparseBlock:
    """On these columns alone. Only a full one is given an origin."""

    def __init__(self, rows: Rows, columns: Array, *, centred: bool) -> None:
        self.x: Compressed = rows.x.on(columns)
        data, indices, starts, (height, _) = self.x
        self.columns, self.lengths, self.origin = columns, counted(self.x), np.zeros(len(columns))
        self.presence = self.lengths.astype(float)
        if (rows.counts != 1).any():
            counts = rows.counts.repeat(np.diff(starts).astype(int))
            self.presence = np.bincount(indices, counts, len(self.columns))
        if centred and len(full := np.flatnonzero(self.lengths == height)):
            ends = (slice(*starts[i : i + 2]) for i in (0, height // 2, height - 1))
            sample = [data[at][indices[at].searchsorted(full)] for at in ends]
            self.origin[full] = np.sort(sample, axis=0)[1]
            self.x = self.x._replace(data=data.copy())
            _subtract(self.x.data, indices, self.origin)

    def scores(self, coef: Array) -> Array:
        scores = np.empty((len(coef), self.x.shape[0]))
        _set_scores(*self.x.arrays, np.ascontiguousarray(coef), scores)
        return scores

    def pull(self, residual: Array) -> Array:
        pull = np.zeros((len(residual), len(self.columns)))
        _add_pulls(*self.x.arrays, np.ascontiguousarray(residual), pull)
        return pull

    def moments(self, h: Array, r: Array) -> tuple[Array, Array, Array]:
        sums = np.zeros((len(h), len(self.columns), 3))
        _add_moments(*self.x.arrays, np.ascontiguousarray(h), np.ascontiguousarray(r), sums)
        return sums[..., 0], sums[..., 1], np.ascontiguousarray(sums[..., 2])

    def grams(self, working: Array, h: Array) -> Array:
        """The working set is the same for each output."""
        x, size = self.x.on(working[0]), working.shape[1]
        if len(x.data) > max(_FILLED * size, _SHORT_ROW) * x.shape[0]:
            dense = x.to_scipy().toarray()
            return np.array([_gram(dense, each) for each in h])
        lower = np.zeros((len(h), size, size))
        _add_pairs(*x.arrays, np.ascontiguousarray(h), lower)
        grams = lower + lower.mT
        np.einsum("kii->ki", grams)[:] /= 2
        return grams

    def by_column(self, chosen: Array) -> Csc:
        starts = np.zeros(len(chosen) + 1, np.uint64)
        np.cumsum(self.lengths[chosen] + 1, dtype=np.uint64, out=starts[1:])
        values, rows, ends = (
            np.empty(starts[-1]),
            np.empty(starts[-1], np.uint32),
            starts[:-1].copy(),
        )
        _transpose(*self.x.on(chosen).arrays, values, rows, ends)
        values[ends], rows[ends] = 0, self.x.shape[0]
        return Csc(values, rows, starts)


Block: TypeAlias = DenseBlock | SparseBlock


def counted(x: Compressed) -> Array:
    """The cells in each column."""
    _count(x.indices, lengths := np.zeros(x.shape[1], np.uint32))
    return lengths


def _gram(x: Array, h: Array) -> Array:
    scale = h.max()
    if h.min() < scale:
        x = x * np.sqrt(h / scale).astype(x.dtype)[:, None]
    gram = np.multiply(x.T @ x, scale, dtype=float)
    if x.dtype == np.float32:
        np.einsum("ii->i", gram)[:] *= 1 + _SINGLE_ROUNDING
    return np.asarray(gram)


@ordered_kernel
def _count(indices: Array, counts: Array) -> None:
    for cell in range(len(indices)):
        counts[indices[cell]] += np.uint32(1)


@ordered_kernel
def _subtract(data: Array, columns: Array, origin: Array) -> None:
    for cell in range(len(data)):
        data[cell] -= origin[columns[cell]]


@kernel
def _set_scores(data: Array, columns: Array, starts: Array, coef: Array, scores: Array) -> None:
    for k in range(len(coef)):
        for i in range(len(starts) - 1):
            total = 0.0
            for cell in range(starts[i], starts[i + 1]):
                total += coef[k, columns[cell]] * data[cell]
            scores[k, i] = total


@ordered_kernel
def _add_pulls(data: Array, columns: Array, starts: Array, r: Array, pull: Array) -> None:
    for k in range(len(r)):
        for i in range(len(starts) - 1):
            residual = r[k, i]
            for cell in range(starts[i], starts[i + 1]):
                pull[k, columns[cell]] += residual * data[cell]


@ordered_kernel
def _add_moments(
    data: Array, columns: Array, starts: Array, h: Array, r: Array, sums: Array
) -> None:
    for k in range(len(h)):
        for i in range(len(starts) - 1):
            curvature, residual = h[k, i], r[k, i]
            for cell in range(starts[i], starts[i + 1]):
                j, x = columns[cell], data[cell]
                sums[k, j, 0] += curvature * x
                sums[k, j, 1] += curvature * x * x
                sums[k, j, 2] += residual * x


@ordered_kernel
def _transpose(
    data: Array, columns: Array, starts: Array, values: Array, rows: Array, ends: Array
) -> None:
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            end = ends[columns[cell]]
            values[end], rows[end], ends[columns[cell]] = data[cell], i, end + np.uint64(1)


@ordered_kernel
def _add_pairs(data: Array, columns: Array, starts: Array, h: Array, lower: Array) -> None:
    """Each cell meets itself and those before it in its row."""
    for k in range(len(h)):
        for i in range(len(starts) - 1):
            for cell in range(starts[i], starts[i + 1]):
                j, weighted = columns[cell], h[k, i] * data[cell]
                for other in range(starts[i], cell + np.uint64(1)):
                    lower[k, j, columns[other]] += weighted * data[other]
