"""The standardised matrix, (x − centre) · factor, dense or sparse."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix, blocks
from radar_jax.estimators._solver import Csc

Array = np.ndarray
MOST_COLUMNS = 1024  # beyond, whole Gram matrices cost more than the passes that they save
_MOST_PRODUCTS = 8  # for each cell of a sparse matrix
_COPY_CELLS = 2**22  # a matrix this small is copied whole
_BLOCK_CELLS = 2**18  # a converted block stays in the cache
_VECTORS = 16  # multiplied by a sparse matrix at once: more would leave the cache


class Cells(NamedTuple):
    """Some of the coefficients, in the order of their `places` in (outputs, features)."""

    places: Array
    features: Array
    runs: list[slice]  # each output's

    @staticmethod
    def at(places: Array, shape: tuple[int, ...]) -> "Cells":
        outputs, features = np.divmod(places, shape[1])
        ends = outputs.searchsorted(np.arange(shape[0] + 1)).tolist()
        return Cells(places, features, list(map(slice, ends, ends[1:])))


class _Columns:
    """Products whose cost follows the cells in use."""

    shape: tuple[int, int]
    csc: Csc
    slots: Array  # each feature's column in `csc`

    def hold(self, features: Array) -> None:
        """Make sure that these features have a slot."""

    def scores(self, cells: Cells, weights: Array) -> Array:
        scores, columns = np.zeros((len(cells.runs), self.shape[0])), self.slots[cells.features]
        for row, run in zip(scores, cells.runs, strict=True):
            self.csc.add_to(row, columns[run], weights[run])
        return scores

    def pull_on(self, cells: Cells, vectors: Array) -> Array:
        """For each cell, the product of its column and of its square with its output's vector."""
        pairs, columns = zip(cells.runs, vectors, strict=True), self.slots[cells.features]
        return np.hstack([self.csc.products(columns[run], vector) for run, vector in pairs])


class Dense(_Columns):
    """The user's matrix, read a block of rows at a time, and a copy of the columns in use."""

    def __init__(self, x: Array, rows: Array, centre: Array, factor: Array) -> None:
        self.shape = len(rows), x.shape[1]
        if len(rows) * x.shape[1] <= _COPY_CELLS:
            x, rows = (x[rows] - centre) * factor, np.arange(len(rows))
            centre, factor = np.zeros_like(centre), np.ones_like(factor)
        self.x, self.rows, self.centre, self.factor = x, rows, centre, factor
        self.has_offsets = bool(is_offset(centre, factor).any())
        self.slots, self.count = np.full(x.shape[1], -1), 0
        self.held = np.empty((0, len(rows)))
        self.csc = Csc.of(self.held)

    def of_rows(self, rows: Array) -> "Dense":
        return Dense(self.x, self.rows[rows], self.centre, self.factor)

    def times(self, weights: Array) -> Array:
        """From (any, features) to (any, rows)."""
        raw, scores = weights * self.factor, np.empty((len(weights), len(self.rows)))
        for place, block in self._raw_blocks(np.dtype(float)):
            scores[:, place] = raw @ block.T
        return scores if self.has_offsets else scores - (raw @ self.centre)[:, None]

    def pull(self, vectors: Array, is_rough: bool = False) -> Array:
        """From (any, rows) to (any, features). A rough product may be in float32."""
        scales = self.factor[self.factor > 0]  # wild units could overflow float32
        is_rough = is_rough and bool(np.all((scales > 1e-15) & (scales < 1e15)))
        dtype = np.result_type(self.x.dtype, np.float32 if is_rough else float)
        raw, narrow = np.zeros((len(vectors), self.shape[1])), vectors.astype(dtype, copy=False)
        for place, block in self._raw_blocks(dtype):
            raw += narrow[:, place] @ block
        if self.centre.any() and not self.has_offsets:
            raw -= np.outer(vectors.sum(axis=1), self.centre)
        return np.asarray(raw * self.factor)

    def hold(self, features: Array) -> None:
        if not len(new := np.unique(features[self.slots[features] < 0])):
            return
        count = self.count + len(new)
        if count > len(self.held):
            held = np.empty((min(count + count // 2, self.shape[1]), len(self.rows)))
            held[: self.count] = self.held[: self.count]
            self.held, self.csc = held, Csc.of(held)
        for place, block in blocks(self.x, self.rows):
            part = (block.take(new, axis=1) - self.centre[new]) * self.factor[new]
            self.held[self.count : count, place] = part.T
        self.slots[new], self.count = np.arange(self.count, count), count

    def moments(self, weights: Array) -> tuple[Matrix, Array]:
        """The weighted sums of the columns' products, and of the columns."""
        width, used = self.shape[1], np.flatnonzero(weights)
        products, sums = np.zeros((width, width)), np.zeros(width)
        for place, part in blocks(self.x, self.rows[used]):
            block, roots = part - self.centre, np.sqrt(weights[used[place]])
            block *= self.factor
            block *= roots[:, None]
            products += block.T @ block
            sums += roots @ block
        return products, sums

    def has_few_products(self) -> bool:
        return self.shape[1] <= MOST_COLUMNS

    def _raw_blocks(self, dtype: np.dtype) -> Iterator[tuple[slice, Array]]:
        for place, part in blocks(self.x, self.rows, _BLOCK_CELLS):
            block = part - self.centre if self.has_offsets else part
            yield place, block.astype(dtype, copy=False)


class Sparse(_Columns):
    """A float64 CSC matrix. It is not centred: the solver takes the means out as it goes."""

    def __init__(self, x: sparse.csc_array) -> None:
        x.sum_duplicates()  # or SciPy may sort it later, under `csc`
        self.x, self.shape, self.csc, self.slots = x, x.shape, Csc.of(x), np.arange(x.shape[1])

    def of_rows(self, rows: Array) -> "Sparse":
        return Sparse(self.x[rows])

    def times(self, weights: Array) -> Array:
        return np.asarray((self.x @ weights.T).T)

    def pull(self, vectors: Array, is_rough: bool = False) -> Array:
        pulls, transposed = np.empty((len(vectors), self.shape[1])), self.x.T
        for first in range(0, len(vectors), _VECTORS):
            pulls[first : first + _VECTORS] = (transposed @ vectors[first : first + _VECTORS].T).T
        return pulls

    def moments(self, weights: Array) -> tuple[Matrix, Array]:
        """The products stay sparse if there are many columns."""
        used = np.flatnonzero(weights)
        x = self.x.tocsr()[used]
        products = sparse.csc_array((sparse.diags_array(weights[used]) @ x).T @ x)
        return products.toarray() if x.shape[1] <= MOST_COLUMNS else products, weights[used] @ x

    def has_few_products(self) -> bool:
        """Whether the Gram matrix is small, as for many short rows of one-hot columns."""
        partners = np.bincount(self.x.indices)[self.x.indices]  # of each cell, in its row
        by_column = np.diff(np.append(0, np.cumsum(partners))[self.x.indptr])
        most = np.minimum(by_column, self.shape[1]).sum()  # the matrix is usually far smaller
        return self.shape[1] <= MOST_COLUMNS or bool(most <= _MOST_PRODUCTS * self.x.nnz)


Design: TypeAlias = Dense | Sparse


def is_offset(centre: Array, factor: Array) -> Array:
    """A column ten deviations from zero would cost a product its precision."""
    return np.asarray(np.abs(centre) * factor > 10)


def standardised(x: Matrix, rows: Array, centre: Array, factor: Array) -> tuple[Design, Array]:
    """The design, and the centre that it takes off. A sparse `x` is CSC and holds just `rows`."""
    if not sparse.issparse(x):
        return Dense(x, rows, centre, factor), centre
    centre = centre * is_offset(centre, factor)
    if centre.any():  # such a column is all but full already
        x = x - sparse.csc_array(np.ones((len(rows), 1))) @ sparse.csc_array(centre[None])
    values = x.data * np.repeat(factor, np.diff(x.indptr))
    return Sparse(sparse.csc_array((values, x.indices, x.indptr), shape=x.shape)), centre
