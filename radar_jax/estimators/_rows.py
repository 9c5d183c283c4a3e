"""Rows of features with their targets and weights."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix, as_float, for_kernels


class Compressed(NamedTuple):
    """Sparse rows as the stream's loops read them. SciPy's constructor costs as much as a loop.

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
        data, indices = x.data[cells], x.indices[cells]
        data = for_kernels(data, np.promote_types(data.dtype, np.float32))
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

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.x, np.ndarray)

    def part(self, first: int, last: int | None = None) -> "Rows":
        x = Compressed.of(self.x, first, last) if self.is_sparse else self.x[first:last]
        return Rows(x, self.targets[first:last], self.weights[first:last])

    def take(self, is_kept: np.ndarray) -> "Rows":
        if is_kept.all():
            return self
        x = self.x.to_scipy() if isinstance(self.x, Compressed) else self.x
        return Rows(x[is_kept], self.targets[is_kept], self.weights[is_kept]).part(0)

    def join(self, other: "Rows") -> "Rows":
        """Both, in memory of their own. They are sparse if either brings sparse rows."""
        parts = [each for each in (self, other) if len(each.weights)] or [other]
        if any(part.is_sparse for part in parts):
            x: Matrix = _stack([Compressed.of(part.x) for part in parts])
        else:
            x = np.concatenate([part.x for part in parts])
        return Rows(x, *(np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True)))


def _stack(parts: list[Compressed]) -> Compressed:
    """One part or two."""
    first, *others = parts
    starts = np.concatenate([first.indptr, *(each.indptr[1:] + len(first.data) for each in others)])
    data = np.concatenate([part.data for part in parts])
    indices = np.concatenate([part.indices for part in parts])
    return Compressed(data, indices, starts, (len(starts) - 1, first.shape[1]))
