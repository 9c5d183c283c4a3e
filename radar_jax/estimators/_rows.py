"""Rows of features with their targets and weights."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix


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
        """Both, in memory of their own."""
        if sparse.issparse(self.x) or sparse.issparse(other.x):
            x = sparse.vstack([sparse.csr_array(self.x), sparse.csr_array(other.x)], format="csr")
        else:
            x = np.concatenate([self.x, other.x])
        return Rows(x, *(np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True)))

    def latest(self, count: int) -> "Rows":
        """The last `count` rows whose weight is not zero, in memory of their own."""
        kept = np.flatnonzero(self.weights)[-count:]
        return Rows(*(field[kept] for field in self))
