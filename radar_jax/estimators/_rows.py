"""Rows of features with their targets and weights."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix, as_float


class Rows(NamedTuple):
    x: Matrix
    targets: np.ndarray
    weights: np.ndarray

    def part(self, first: int, last: int | None = None) -> "Rows":
        last = len(self.weights) if last is None else min(last, len(self.weights))
        if not sparse.issparse(self.x):
            return Rows(self.x[first:last], self.targets[first:last], self.weights[first:last])
        starts = self.x.indptr[first : last + 1]
        cells = slice(starts[0], starts[-1])
        parts = self.x.data[cells], self.x.indices[cells], starts - starts[0]
        x = sparse.csr_array(parts, shape=(last - first, self.x.shape[1]))
        return Rows(x, self.targets[first:last], self.weights[first:last])

    def take(self, is_kept: np.ndarray) -> "Rows":
        return self if is_kept.all() else Rows(*(field[is_kept] for field in self))

    def join(self, other: "Rows") -> "Rows":
        """Both, in memory of their own. They are sparse if either brings sparse rows."""
        parts = [each.x for each in (self, other) if len(each.weights)] or [other.x]
        if any(sparse.issparse(part) for part in parts):
            x = _stack([part if sparse.issparse(part) else _compressed(part) for part in parts])
        else:
            x = np.concatenate(parts)
        return Rows(x, *(np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True)))


def _compressed(x: np.ndarray) -> Matrix:
    return sparse.csr_array(as_float(x))  # SciPy has no half precision


def _stack(parts: list[Matrix]) -> Matrix:
    """Several times as fast as SciPy's `vstack` on small parts."""
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    data = np.concatenate([part.data[: part.nnz] for part in parts])
    indices = np.concatenate([part.indices[: part.nnz] for part in parts])
    starts = lengths.cumsum(dtype=indices.dtype)
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, parts[0].shape[1]))
