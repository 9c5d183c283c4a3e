"""Rows of features with their targets and weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix, as_float, for_kernels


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
        x = self.x.to_scipy()[:, columns].toarray() if self.is_sparse else self.x[:, columns]
        return np.asarray(x, float)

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
