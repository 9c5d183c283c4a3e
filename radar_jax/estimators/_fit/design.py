"""The standardised matrix, (x − centre) · factor, dense or sparse."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._matrix import Matrix, blocks
from radar_jax.estimators._solver import Csc

Array = np.ndarray
MOST_COLUMNS = 1024  # beyond, whole Gram matrices cost more than the passes that they save
_MOST_PRODUCTS = 8  # for each cell of a sparse matrix
_COPY_CELLS = 2**22  # a matrix this small is copied whole
_HELD_CELLS = 2**25  # of a larger one, this much of the working columns, or a quarter of its bytes
_BLOCK_CELLS = 2**18  # a converted block stays in the cache
_VECTORS = 16  # multiplied by a sparse matrix at once: more would leave the cache
_GRAM_ROWS = 2048  # enough for BLAS to reach its speed on a Gram matrix


class Cells(NamedTuple):
    """Some of the coefficients, in the order of their `places` in (outputs, features)."""

    places: Array
    outputs: Array
    features: Array
    order: Array  # by feature, so that a column is read while it is in the cache
    runs: list[slice]  # each output's

    @staticmethod
    def at(places: Array, shape: tuple[int, ...]) -> "Cells":
        outputs, features = np.divmod(places, shape[1])
        ends = outputs.searchsorted(np.arange(shape[0] + 1)).tolist()
        return Cells(
            places, outputs, features, features.argsort(), list(map(slice, ends, ends[1:]))
        )


class Dense:
    """The user's matrix, read a block of rows at a time, and a copy of the columns in use."""

    def __init__(self, x: Array, rows: Array, centre: Array, factor: Array) -> None:
        self.shape = len(rows), x.shape[1]
        if len(rows) * x.shape[1] <= _COPY_CELLS:
            x, rows = (x[rows] - centre) * factor, np.arange(len(rows))
            centre, factor = np.zeros_like(centre), np.ones_like(factor)
        self.x, self.rows, self.centre, self.factor = x, rows, centre, factor
        self.has_offsets = bool(is_offset(centre, factor).any())
        self.slots, self.count = np.full(x.shape[1], -1), 0
        self.held: Array | None = np.empty((0, len(rows)))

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
        """Copy these columns, while there is room, so that a product reads no others."""
        new = np.unique(features[self.slots[features] < 0])
        if self.held is None or not len(new):
            return
        count, room = self.count + len(new), max(_HELD_CELLS, self.x.nbytes // 32) // len(self.rows)
        if count > room:
            self.held = None
            return
        if count > len(self.held):
            held = np.empty((min(2 * count, room, self.shape[1]), len(self.rows)))
            held[: self.count], self.held = self.held[: self.count], held
        for place, block in blocks(self.x, self.rows):
            self.held[self.count : count, place] = self._standardised(block, new)
        self.slots[new], self.count = np.arange(self.count, count), count

    def scores(self, cells: Cells, weights: Array) -> Array:
        """`times`, for weights on held cells."""
        if self.held is None:
            spread = np.zeros((len(cells.runs), self.shape[1]))
            spread.put(cells.places, weights)
            return self.times(spread)
        scores = np.zeros((len(cells.runs), self.shape[0]))
        _add_columns(self.held, self.slots, *cells[1:4], weights, scores)
        return scores

    def pull_on(self, cells: Cells, vectors: Array) -> Array:
        """`pull`, for held cells."""
        if self.held is None:
            return np.asarray(self.pull(vectors).take(cells.places))
        pulls = np.empty(len(cells.places))
        _column_products(self.held, self.slots, *cells[1:4], np.ascontiguousarray(vectors), pulls)
        return pulls

    def moments(self, features: Array, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of some columns' products, and of the columns."""
        products, sums = np.zeros((len(features),) * 2), np.zeros(len(features))
        used, size = np.flatnonzero(weights), max(_BLOCK_CELLS // (len(sums) + 1), _GRAM_ROWS)
        for first in range(0, len(used), size):
            rows = used[first : first + size]
            block, roots = self._block(features, rows), np.sqrt(weights[rows])
            block *= roots
            products += block @ block.T
            sums += block @ roots
        return products, sums

    def squares(self, features: Array, weights: Array) -> Array:
        """The diagonal of those products."""
        parts = np.array_split(
            np.arange(len(weights)), 1 + len(weights) * len(features) // _BLOCK_CELLS
        )
        return np.asarray(sum(self._block(features, rows) ** 2 @ weights[rows] for rows in parts))

    def has_few_products(self) -> bool:
        return self.shape[1] <= MOST_COLUMNS

    def columns(self, features: Array) -> tuple[Csc, Array]:
        """Some columns in the solver's sparse form, and their numbers there."""
        rows, numbers = np.arange(len(self.rows)), np.arange(len(features))
        starts = len(rows) * np.arange(len(features) + 1, dtype=np.uint64)
        values = self._block(features, rows).ravel()
        return Csc(values, np.tile(rows.astype(np.uint32), len(features)), starts), numbers

    def _block(self, features: Array, rows: Array) -> Array:
        """A copy, of shape (features, rows)."""
        if self.held is not None and (slots := self.slots[features]).min(initial=0) >= 0:
            span = self.held[slots, rows[0] : rows[-1] + 1]
            return span if span.shape[1] == len(rows) else span.take(rows - rows[0], axis=1)
        parts = [self._standardised(part, features) for _, part in blocks(self.x, self.rows[rows])]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _standardised(self, block: Array, features: Array) -> Array:
        columns = block.take(features, axis=1) - self.centre[features]
        columns *= self.factor[features]
        return np.asarray(columns.T)

    def _raw_blocks(self, dtype: np.dtype) -> Iterator[tuple[slice, Array]]:
        for place, part in blocks(self.x, self.rows, _BLOCK_CELLS):
            yield (
                place,
                (part - self.centre if self.has_offsets else part).astype(dtype, copy=False),
            )


class Sparse:
    """A float64 CSC matrix. It is not centred: the solver takes the means out as it goes."""

    def __init__(self, x: sparse.csc_array) -> None:
        x.sum_duplicates()  # or SciPy may sort it later, under `csc`
        self.x, self.shape, self.csc = x, x.shape, Csc.of(x)

    def of_rows(self, rows: Array) -> "Sparse":
        return Sparse(self.x[rows])

    def times(self, weights: Array) -> Array:
        return np.asarray((self.x @ weights.T).T)

    def pull(self, vectors: Array, is_rough: bool = False) -> Array:
        pulls, transposed = np.empty((len(vectors), self.shape[1])), self.x.T
        for first in range(0, len(vectors), _VECTORS):
            pulls[first : first + _VECTORS] = (transposed @ vectors[first : first + _VECTORS].T).T
        return pulls

    def hold(self, features: Array) -> None:
        """Any column can be read alone."""

    def scores(self, cells: Cells, weights: Array) -> Array:
        scores = np.zeros((len(cells.runs), self.shape[0]))
        for row, run in zip(scores, cells.runs, strict=True):
            self.csc.add_to(row, cells.features[run], weights[run])
        return scores

    def pull_on(self, cells: Cells, vectors: Array) -> Array:
        pairs = zip(cells.runs, np.ascontiguousarray(vectors), strict=True)
        return np.concatenate([self.csc.products(cells.features[run], v)[0] for run, v in pairs])

    def moments(self, features: Array, weights: Array) -> tuple[Matrix, Array]:
        """The products stay sparse if there are many columns."""
        used = np.flatnonzero(weights)
        x = self.x[:, features].tocsr()[used]
        products = sparse.csc_array((sparse.diags_array(weights[used]) @ x).T @ x)
        return products.toarray() if len(features) <= MOST_COLUMNS else products, weights[used] @ x

    def has_few_products(self) -> bool:
        """Whether the Gram matrix is small, as for many short rows of one-hot columns."""
        partners = np.bincount(self.x.indices)[self.x.indices]  # of each cell, in its row
        by_column = np.diff(np.append(0, np.cumsum(partners))[self.x.indptr])
        most = np.minimum(by_column, self.shape[1]).sum()  # the matrix is usually far smaller
        return self.shape[1] <= MOST_COLUMNS or bool(most <= _MOST_PRODUCTS * self.x.nnz)

    def columns(self, features: Array) -> tuple[Csc, Array]:
        return self.csc, features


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


@kernel
def _add_columns(
    held: Array, slots: Array, outputs: Array, features: Array, order: Array, w: Array, out: Array
) -> None:
    for cell in order:
        output, slot, weight = outputs[cell], slots[features[cell]], w[cell]
        for row in range(held.shape[1] if weight != 0 else 0):
            out[output, row] += weight * held[slot, row]


@kernel
def _column_products(
    held: Array, slots: Array, outputs: Array, features: Array, order: Array, v: Array, out: Array
) -> None:
    for cell in order:
        output, slot, total = outputs[cell], slots[features[cell]], 0.0
        for row in range(held.shape[1]):
            total += v[output, row] * held[slot, row]
        out[cell] = total
