"""The two forms of a Hessian. Each has one block for each output, and none between outputs."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from radar_jax.estimators._solver import sweeps
from radar_jax.estimators._solver.cholesky import JITTER, Factor

Array = np.ndarray
_ROUNDING = 1e-12  # of a sum of squares: what centring leaves of it is no less
# Costs, in units of what a sweep spends on one nonzero.
_SPARSE_COST, _DENSE_COST, _GATHERING = 4, 0.1, 4  # a term of a product; a nonzero copied for it
_NEGLIGIBLE = 2**19  # as much as the calls around a solve
_MOST_FORMED = 2**24  # entries


class Gram:
    """Positive semidefinite matrices: (width, width) for all outputs, or (outputs, width, width).

    It keeps each output's factor from one solve to the next, so a path should reuse one `Gram`.
    """

    def __init__(self, matrix: Array, factors: dict[int, Factor] | None = None) -> None:
        self.matrices = np.ascontiguousarray(matrix[None] if matrix.ndim == 2 else matrix, float)
        self.diagonal = self.matrices.diagonal(axis1=1, axis2=2)
        self.factors = {} if factors is None else factors

    def of_output(self, output: int) -> "Gram":
        factor = self.factors.setdefault(output, Factor())
        return Gram(self.matrices[output % len(self.matrices)], {0: factor})

    def times(self, vectors: Array) -> Array:
        return np.asarray((vectors[..., None, :] @ self.matrices).reshape(vectors.shape))

    def sweep(self, terms: Array, positive: bool, order: Array, most: int, blocks: Any) -> int:
        return sweeps.sweep(terms, positive, order, most, blocks, self.matrices, None)


class Csc(NamedTuple):
    """Columns for the kernels, which are faster with unsigned indices."""

    values: Array  # float64
    rows: Array  # uint32, increasing in each column; empty if all the columns are full
    starts: Array  # uint64

    @staticmethod
    def of(x: sparse.csc_array | Array) -> "Csc":
        """From a sparse matrix, or from a dense one of shape (columns, rows), which it shares."""
        if isinstance(x, np.ndarray):
            starts = x.shape[1] * np.arange(len(x) + 1, dtype=np.uint64)
            return Csc(x.reshape(-1), np.empty(0, np.uint32), starts)
        x = x if x.has_sorted_indices else x.sorted_indices()
        values = np.require(x.data, float, ["C", "W"])
        return Csc(values, x.indices.astype(np.uint32), x.indptr.astype(np.uint64))

    def transposed(self, columns: Array, rows: int, as_dense: bool) -> Any:
        if len(self.rows) < len(self.values):
            return self.values.reshape(-1, rows)[columns]
        if not as_dense:
            return sparse.csr_array(self[:3], (len(self.starts) - 1, rows))[columns]
        x, one = np.zeros((len(columns), rows)), np.ones(1)
        for j, row in enumerate(x):
            self.add_to(row, columns[j : j + 1], one)
        return x

    def add_to(self, scores: Array, columns: Array, weights: Array) -> None:
        """scores += x[:, columns] @ weights."""
        sweeps.add_columns(*self, columns, weights, scores)

    def products(self, columns: Array, vector: Array) -> Array:
        """vector @ x[:, columns] and vector @ x[:, columns]², stacked."""
        out = np.empty((2, len(columns)))
        sweeps.column_products(*self, columns, vector, out)
        return out


class Columns:
    """Xᵀ diag(curvature) X − total · mean meanᵀ, for X = x[:, columns], never formed.

    `curvature` is (outputs, rows), `means` (outputs, width) and `totals` (outputs,). The second
    term eliminates an intercept.
    """

    def __init__(
        self,
        x: Csc,
        columns: Array,
        curvature: Array,
        means: Array,
        totals: Array,
        squares: Array | None = None,
        right: Csc | None = None,
    ) -> None:
        """`squares` is the first term's diagonal, if known. `right` replaces its second X."""
        self.right = x if right is None else right
        self.x, self.columns = x, np.ascontiguousarray(columns, np.int64)
        self.curvature, self.means, self.totals = (
            np.ascontiguousarray(part, float) for part in (curvature, means, totals)
        )
        if squares is None:
            squares = np.array([x.products(self.columns, row)[1] for row in self.curvature])
        self.squares = squares
        self.diagonal = np.maximum(squares - totals[:, None] * means**2, _ROUNDING * squares)

    @staticmethod
    def of_products(products: sparse.csc_array, means: Array, outputs: int) -> "Columns":
        """A sparse matrix less mean meanᵀ, for every output: X is the identity on the left."""
        identity = Csc.of(sparse.eye_array(len(means), format="csc"))
        ones = np.ones((outputs, len(means)))
        terms = ones, ones * means, np.ones(outputs), ones * products.diagonal()
        return Columns(identity, np.arange(len(means)), *terms, Csc.of(products))

    def of_output(self, output: int) -> "Columns":
        k = slice(output, output + 1)
        terms = self.curvature[k], self.means[k], self.totals[k], self.squares[k]
        return Columns(self.x, self.columns, *terms, self.right)

    def times(self, vectors: Array) -> Array:
        by_output = np.ascontiguousarray(vectors).reshape(self.means.shape)
        out = -(self.totals * np.vecdot(self.means, by_output))[:, None] * self.means
        for vector, curvature, row in zip(by_output, self.curvature, out, strict=True):
            scores = np.zeros(len(curvature))
            self.right.add_to(scores, self.columns, vector)
            scores *= curvature
            row += self.x.products(self.columns, scores)[0]
        return np.asarray(out.reshape(vectors.shape))

    def is_worth_forming(self, sweeps: int) -> bool:
        """Whether forming and factorising the matrices costs no more than those sweeps did."""
        if self.means.size * len(self.columns) > _MOST_FORMED:
            return False
        cells, *costs = self._costs()
        cost = _GATHERING * cells + min(costs) + len(self.columns) ** 3 / 6
        return cost <= sweeps * cells + _NEGLIGIBLE

    def _costs(self) -> tuple[float, float, float]:
        """Of a sweep, and of a sparse and a dense product."""
        starts, width, rows = self.right.starts, len(self.columns), self.curvature.shape[1]
        cells = float((starts[self.columns + 1] - starts[self.columns]).sum())
        sparse_cost = _SPARSE_COST * cells**2 / rows + 2 * _NEGLIGIBLE
        return cells, sparse_cost, (_DENSE_COST * width + 1) * width * rows

    def formed(self) -> Gram:
        rows, (_, *costs) = self.curvature.shape[1], self._costs()
        x = self.x.transposed(self.columns, rows, as_dense := costs[1] < costs[0])
        right = x if self.right is self.x else self.right.transposed(self.columns, rows, as_dense)
        products = [(x * row) @ right.T for row in self.curvature]
        matrices = np.array([p.toarray() if sparse.issparse(p) else p for p in products])
        matrices -= self.totals[:, None, None] * self.means[:, None] * self.means[..., None]
        np.einsum("kii->ki", matrices)[:] = self.diagonal + JITTER * self.squares
        return Gram(matrices)

    def sweep(
        self, terms: Array, positive: bool, order: Array, most: int, blocks: Any, *effects: Array
    ) -> int:
        """`effects` are those of other cells' moves on the rows and the mean, and gain its own."""
        initial = terms[sweeps.GRADIENT].copy()
        effects = effects or (np.zeros(self.curvature.shape), np.zeros(len(self.totals)))
        centring = self.means, self.totals
        csc = *self.x, *self.right, self.columns, self.curvature, *centring, initial, *effects
        made = sweeps.sweep(terms, positive, order, most, blocks, None, csc)
        if made > most:  # only a sweep that moves nothing leaves every gradient current
            pulls = np.array([self.x.products(self.columns, row)[0] for row in effects[0]])
            terms[sweeps.GRADIENT] = initial + (pulls - effects[1][:, None] * self.means).ravel()
        return made


Hessian: TypeAlias = Gram | Columns
