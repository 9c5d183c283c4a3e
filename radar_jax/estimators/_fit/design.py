"""The standardised matrix, (x - centre) * factor, in the three forms that `fit` reads it in.

Weights have shape (owners, columns) and vectors (owners, rows), where an owner is one output of
one fold.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse

from radar_jax.estimators._fit import kernels
from radar_jax.estimators._matrix import Matrix, blocks

_COPY_CELLS = 2**22  # this much is copied even if it is the whole matrix
_BLOCK_CELLS = 2**18  # a converted block stays in the cache
_GRAM_ROWS = 2048  # enough for BLAS to reach its speed on a Gram matrix


@dataclasses.dataclass(frozen=True)
class Copied:
    """Dense columns, few enough to hold in float64."""

    columns: np.ndarray  # (columns, rows)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        return sparing_product(weights, self.columns)

    def pull(self, vectors: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """The transposed product. Only the cells in `mask` need be right."""
        return np.asarray(vectors @ self.columns.T)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Dense blocks of shape (columns, some rows), with their places among the rows."""
        yield slice(None), self.columns

    def take(self, features: np.ndarray, earlier: "Design | None" = None) -> "Design":
        """Some of the columns. `earlier` holds the first of them."""
        return Copied(self.columns[features])

    def of_rows(self, rows: np.ndarray) -> "Design":
        return Copied(self.columns.take(rows, axis=1))

    def in_float64(self) -> "Design":
        return self


@dataclasses.dataclass(frozen=True)
class InPlace:
    """The user's dense matrix, read a block of rows at a time."""

    x: np.ndarray
    rows: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    has_offsets: bool  # some column is so far from zero that it must be centred before a product
    dtype: np.dtype
    features: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))

    def scores(self, weights: np.ndarray) -> np.ndarray:
        raw = np.zeros((len(weights), self.x.shape[1]))
        raw[:, self.features] = weights * self.factor[self.features]
        scores, narrow = np.empty((len(weights), len(self.rows))), raw.astype(self.dtype)
        for place, block in self._raw_blocks():
            scores[:, place] = narrow @ block.T
        return scores if self.has_offsets else scores - (raw @ self.centre)[:, None]

    def pull(self, vectors: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        raw, narrow = np.zeros((len(vectors), self.x.shape[1])), vectors.astype(self.dtype)
        for place, block in self._raw_blocks():
            raw += narrow[:, place] @ block
        if not self.has_offsets:
            raw -= np.outer(vectors.sum(axis=1), self.centre)
        return np.asarray((raw * self.factor)[:, self.features])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        centre, factor = self.centre[self.features, None], self.factor[self.features, None]
        if not self.has_offsets:
            centre, factor = centre.astype(self.dtype), factor.astype(self.dtype)
        size = max(_BLOCK_CELLS // max(len(centre), 1), _GRAM_ROWS)
        for first in range(0, len(self.rows), size):
            rows = self.rows[first : first + size]
            block = np.empty((len(centre), len(rows)), self.dtype)
            for place, part in blocks(self.x, rows):
                block[:, place] = (part[:, self.features].T - centre) * factor
            yield slice(first, first + size), block

    def take(self, features: np.ndarray, earlier: "Design | None" = None) -> "Design":
        if len(self.rows) * len(features) > max(_COPY_CELLS, self.x.nbytes // 32):
            return dataclasses.replace(self, features=features)
        known = earlier.columns if isinstance(earlier, Copied) else np.empty((0, len(self.rows)))
        columns, new = np.empty((len(features), len(self.rows))), features[len(known) :]
        columns[: len(known)] = known
        for place, part in blocks(self.x, self.rows):
            columns[len(known) :, place] = ((part[:, new] - self.centre[new]) * self.factor[new]).T
        return Copied(columns)

    def of_rows(self, rows: np.ndarray) -> "Design":
        return dataclasses.replace(self, rows=self.rows[rows])

    def in_float64(self) -> "Design":
        return self if self.dtype == float else dataclasses.replace(self, dtype=np.dtype(float))

    def _raw_blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for place, part in blocks(self.x, self.rows, _BLOCK_CELLS):
            yield (
                place,
                (part - self.centre if self.has_offsets else part).astype(self.dtype, copy=False),
            )


@dataclasses.dataclass(frozen=True)
class Sparse:
    """A float64 CSC matrix. It is not centred: the solver takes the means out as it goes."""

    x: sparse.csc_array

    def __post_init__(self) -> None:
        self.x.sum_duplicates()  # or SciPy may sort it later, under `parts`

    @functools.cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the kernels, which are faster with unsigned indices."""
        return self.x.data, self.x.indices.astype(np.uint32), self.x.indptr.astype(np.uint64)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(weights), self.x.shape[0]))
        kernels.multiply(*self.parts, np.ascontiguousarray(weights), scores)
        return scores

    def pull(
        self, vectors: np.ndarray, mask: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> np.ndarray:
        """`values`, if given, stand in for the stored ones."""
        if mask is None:
            return np.ascontiguousarray((self.x.T @ vectors.T).T)
        pull, values = np.zeros(mask.shape), self.x.data if values is None else values
        vectors, mask = np.ascontiguousarray(vectors), np.ascontiguousarray(mask)
        kernels.multiply_transposed(values, *self.parts[1:], vectors, mask, pull)
        return pull

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        x, size = self.x.tocsr(), max(_BLOCK_CELLS // max(self.x.shape[1], 1), _GRAM_ROWS)
        for first in range(0, x.shape[0], size):
            yield slice(first, first + size), x[first : first + size].toarray(order="F").T

    def take(self, features: np.ndarray, earlier: "Design | None" = None) -> "Design":
        return Sparse(self.x[:, features])

    def of_rows(self, rows: np.ndarray) -> "Design":
        return Sparse(self.x[rows])

    def in_float64(self) -> "Design":
        return self


Design: TypeAlias = Copied | InPlace | Sparse


def standardised(
    x: Matrix, rows: np.ndarray, centre: np.ndarray, factor: np.ndarray, is_offset: np.ndarray
) -> tuple[Design, np.ndarray]:
    """The design, and the centre that it takes off. A sparse `x` is CSC and holds just `rows`."""
    if not sparse.issparse(x):
        # Columns in wild units could overflow float32 once multiplied.
        is_tame = np.all((factor == 0) | ((factor > 1e-15) & (factor < 1e15)))
        dtype = np.result_type(x.dtype, np.float32 if is_tame else np.float64)
        design = InPlace(x, rows, centre, factor, bool(is_offset.any()), dtype)
        is_small = len(rows) * x.shape[1] <= _COPY_CELLS
        return design.take(np.arange(x.shape[1])) if is_small else design, centre
    centre, x = centre * is_offset, x.astype(float, copy=False)
    if is_offset.any():  # such a column is all but full already
        x = x - sparse.csc_array(np.ones((len(rows), 1))) @ sparse.csc_array(centre[None])
    values = x.data * np.repeat(factor, np.diff(x.indptr))
    return Sparse(sparse.csc_array((values, x.indices, x.indptr), shape=x.shape)), centre


def sparing_product(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`weights @ matrix`, reading only the rows that have a weight if those are few."""
    used = np.flatnonzero(weights.any(axis=0))
    if 2 * len(used) > len(matrix):
        return np.asarray(weights @ matrix)
    return np.asarray(weights[:, used] @ matrix[used])


def as_sparse(design: Design) -> Sparse:
    if isinstance(design, Sparse):
        return design
    parts = [sparse.csc_array(block.T, dtype=float) for _, block in design.blocks()]
    return Sparse(sparse.vstack(parts, format="csc"))
