"""Forward selection on rows at hand. Unlike a penalty it shrinks nothing, which would be a bias."""

import copy
import math

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._rows import Rows

Array = np.ndarray
_ROWS_A_COLUMN, _MOST_COLUMNS = 8, 256
_PATIENCE = 2.0  # prices by which the criterion may trail its best: signals can mask each other
_ROUNDING = 1e-10  # of a sum of squares: nothing is left of it
_COMPONENTS, _PASSES = 8, 3  # a factor that matters stands far out, so iteration finds it soon
_SEED = 0


class Candidates:
    """The columns of some rows, to be chosen from for several targets."""

    def __init__(self, rows: Rows, fit_intercept: bool) -> None:
        self.fit_intercept, self.width = fit_intercept, rows.x.shape[1]
        if rows.is_sparse:
            self.numbers, places = np.unique(rows.x.indices.astype(np.int64), return_inverse=True)
            parts = rows.x.data.astype(float), places, rows.x.indptr.astype(np.int64)
            self.x = sparse.csr_array(parts, (rows.x.shape[0], len(self.numbers))).tocsc()
        else:  # a column far from zero would lose its precision
            self.numbers = np.arange(self.width)
            self.x = np.subtract(rows.x, fit_intercept * rows.x[0], dtype=float)
        self.squares, self.counts = self.x * self.x, rows.counts

    def chosen(self, target: Array, weights: Array, kept: Array, barred: int = -1) -> Array:
        """`kept`, and further columns that remove on average 2 ln(width) times the noise each."""
        count, root, price = len(target), np.sqrt(weights), 2 * math.log(1 + self.width)
        most, order = min(count // _ROWS_A_COLUMN, _MOST_COLUMNS), self.numbers.searchsorted(kept)
        basis, size = np.zeros((most + 1, count)), 1 + len(kept)  # orthonormal rows
        basis[0] = self.fit_intercept * root / np.linalg.norm(root)
        basis[1:size] = _orthonormal(self._columns(order) * root, basis[:1])
        residual = root * (target - self.fit_intercept * np.average(target, weights=weights))
        least = _ROUNDING * residual @ residual
        residual -= (basis[:size] @ residual) @ basis[:size]
        whole, pull = weights @ self.squares, (root * residual) @ self.x
        left = whole - (((root * basis[:size]) @ self.x) ** 2).sum(axis=0)
        left[self.numbers == barred] = 0
        criteria = [0.0]
        while size <= most and criteria[-1] <= min(criteria) + _PATIENCE * price:
            gains = np.where(left > _ROUNDING * whole, pull**2 / left, 0)
            if not gains.max(initial=0) > least > 0:
                break
            order = np.append(order, gains.argmax())
            basis[size] = new = _orthonormal(self._columns(order[-1:]) * root, basis[:size])[0]
            overlap, move = (root * new) @ self.x, new @ residual
            left, pull, residual = left - overlap**2, pull - move * overlap, residual - move * new
            # Weighted again, since a gain's variance is a sandwich: heavy rows set it.
            noise = residual**2 @ (weights / self.counts) / weights.sum()
            noise = max(noise, least / count)
            criteria.append(criteria[-1] + price - move**2 / noise)
            size += 1
        return np.sort(self.numbers[order[: len(kept) + np.argmin(criteria)]])

    def loadings(self) -> sparse.csr_array:
        """The leading principal components of the standardised columns, in the columns' units."""
        count = self.x.shape[0]
        sums = self.fit_intercept * np.ones(count) @ self.x
        spread = np.ones(count) @ self.squares - sums**2 / count
        precision = np.where(spread > 0, 1 / spread, 0)[:, None]
        scores = np.random.default_rng(_SEED).normal(size=(count, _COMPONENTS))
        for _ in range(_PASSES):
            basis = np.linalg.qr(scores - self.fit_intercept * scores.mean(axis=0))[0]
            loadings = precision * (self.x.T @ basis)
            scores = self.x @ loadings
        places = np.tile(self.numbers, _COMPONENTS), len(loadings) * np.arange(_COMPONENTS + 1)
        return sparse.csr_array((loadings.T.ravel(), *places), (_COMPONENTS, self.width))

    def widened(self, extra: Array) -> "Candidates":
        """With further columns, which are numbered from `width`."""
        new, extra = copy.copy(self), extra - self.fit_intercept * extra[0]
        new.numbers = np.append(self.numbers, self.width + np.arange(extra.shape[1]))
        new.x, new.squares = _beside(self.x, extra), _beside(self.squares, extra**2)
        return new

    def _columns(self, places: Array) -> Array:
        x = self.x[:, places]
        return np.asarray(x.toarray() if sparse.issparse(x) else x).T


def _beside(x: Matrix, extra: Array) -> Matrix:
    if sparse.issparse(x):
        return sparse.hstack([x, sparse.csc_array(extra)], format="csc")
    return np.hstack([x, extra])


def _orthonormal(vectors: Array, basis: Array) -> Array:
    """Rows that span what the vectors add to the basis."""
    return np.linalg.qr((vectors - (vectors @ basis.T) @ basis).T)[0].T
