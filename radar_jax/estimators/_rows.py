"""Rows of features with their targets and weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._compiled import ordered_kernel
from radar_jax.estimators._matrix import Matrix, as_float, for_kernels

_BUCKETS = 2**17  # which stay in the cache


class Compressed(NamedTuple):
    """Sparse rows as the stream's loops read them. SciPy's slices cost as much as a loop.

    Unsigned indices spare those loops a check for negative ones.
    """

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def of(x: Matrix, first: int = 0, last: int | None = None) -> "Compressed":
        """Some rows of any matrix, in its own memory where the types allow."""
        if isinstance(x, np.ndarray):
            x = sparse.csr_array(as_float(x))  # SciPy has no half precision
        starts = x.indptr[first : None if last is None else last + 1]
        cells = slice(int(starts[0]), int(starts[-1]))
        data, indices = for_kernels(x.data[cells]), x.indices[cells]
        indices = for_kernels(indices.view("u4") if indices.itemsize == 4 else indices, np.uint32)
        starts = np.subtract(starts, cells.start, dtype=np.uint64, casting="unsafe")
        return Compressed(data, indices, starts, (len(starts) - 1, x.shape[1]))

    def on(self, columns: np.ndarray) -> "Compressed":
        """Only these columns, which are in order, at a cost that does not depend on the width."""
        data, indices, starts, (height, width) = self
        if len(columns) == width:
            return self
        places, size = places_among(columns, indices), len(columns)
        if places.max(initial=0) >= size:
            data, starts = np.empty(len(data)), np.zeros_like(starts)
            _keep_cells(self.data, self.indptr, size, data, places, starts)
        return Compressed(data[: starts[-1]], places[: starts[-1]], starts, (height, size))

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.data, self.indices, self.indptr

    def to_scipy(self) -> sparse.csr_array:
        parts = self.data, self.indices.astype(np.int64), self.indptr.astype(np.int64)
        return sparse.csr_array(parts, shape=self.shape)


class Rows(NamedTuple):
    x: Matrix  # or `Compressed`
    targets: np.ndarray
    weights: np.ndarray
    counts: np.ndarray  # the observations that each row stands for, which share its weight

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.x, np.ndarray)

    def part(self, first: int, last: int | None = None) -> "Rows":
        x = Compressed.of(self.x, first, last) if self.is_sparse else self.x[first:last]
        return Rows(x, *(each[first:last] for each in self[1:]))

    def take(self, chosen: np.ndarray) -> "Rows":
        """By a mask, or by their numbers."""
        if chosen.dtype == bool and chosen.all():
            return self
        x = self.x.to_scipy() if isinstance(self.x, Compressed) else self.x
        return Rows(x[chosen], *(each[chosen] for each in self[1:])).part(0)

    def cells(self, columns: Any) -> np.ndarray:
        """A few columns, dense and in double precision."""
        if not self.is_sparse:
            return np.asarray(self.x[:, columns], float)
        columns, places = np.unique(columns, return_inverse=True)
        return np.asarray(self.x.on(columns).to_scipy().toarray()[:, places])

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """All, in memory of their own. They are sparse if any brings sparse rows."""
        parts = [part for part in parts if part.size] or parts[-1:]
        xs, *others = zip(*parts, strict=True)
        if any(part.is_sparse for part in parts):
            x: Matrix = _stacked([Compressed.of(each) for each in xs])
        else:
            x = np.concatenate(xs)
        return Rows(x, *map(np.concatenate, others))


def _stacked(parts: list[Compressed]) -> Compressed:
    data, indices, starts, _ = zip(*parts, strict=True)
    firsts = np.cumsum([0, *map(len, data[:-1])], dtype=np.uint64)
    ends = [each[1:] + first for each, first in zip(starts, firsts, strict=True)]
    indptr = np.concatenate([firsts[:1], *ends])
    shape = len(indptr) - 1, parts[0].shape[1]
    return Compressed(np.concatenate(data), np.concatenate(indices), indptr, shape)


def places_among(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each is among the ordered columns, or their number. Far faster than a binary search."""
    end = int(columns[-1]) + 1 if len(columns) else 0
    shift = (end // (min(len(wanted), _BUCKETS) + 4 * len(columns) + 1)).bit_length()
    firsts, places = np.zeros((end >> shift) + 3, np.uint32), np.empty(len(wanted), np.uint32)
    ended = np.concatenate([columns, [end]], dtype=np.uint32, casting="unsafe")
    _find(ended, for_kernels(wanted, np.uint32), np.uint32(shift), firsts, places)
    return places


@ordered_kernel
def _find(columns: Any, wanted: Any, shift: Any, firsts: Any, places: Any) -> None:
    """Columns that share their upper bits form a bucket, and only that is searched."""
    size, one = np.uint64(len(columns) - 1), np.uint64(1)
    for at in range(len(columns) - 1):
        firsts[(columns[at] >> shift) + one] += one
    for bucket in range(1, len(firsts)):
        firsts[bucket] += firsts[bucket - 1]
    for at in range(len(wanted)):
        column = min(wanted[at], columns[size])
        place = np.uint64(firsts[column >> shift])
        if shift:
            last = np.uint64(firsts[(column >> shift) + one])
            while last > place + one:
                middle = (place + last) >> one
                place, last = (place, middle) if column < columns[middle] else (middle, last)
        places[at] = place if columns[place] == column else size


@ordered_kernel
def _keep_cells(data: Any, starts: Any, size: int, kept: Any, places: Any, ends: Any) -> None:
    """Close up the cells with places below `size`. Others are overwritten, without a branch."""
    end = np.uint64(0)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            place = places[cell]
            kept[end], places[end] = data[cell], place
            end += np.uint64(place < size)
        ends[i + 1] = end
