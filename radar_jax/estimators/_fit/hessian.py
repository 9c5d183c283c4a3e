"""The loss's Hessian on a working set, as Gram matrices or as sparse columns with row weights.

Either is block diagonal over the owners: the outputs of the folds. The intercept is eliminated, by
centring each column on its mean under the rows' curvature.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from radar_jax.estimators._fit.design import Design, Sparse

_TINY = 1e-100  # stands in for a curvature of zero, whose gradient is zero too
_FEWEST_THINNED, _ROWS_PER_COLUMN = 64, 20  # where a sample of the rows pays, and is enough
_ROUNDINGS = 16  # added to a diagonal, so that rounding cannot leave a Hessian indefinite


class Grams(NamedTuple):
    totals: np.ndarray  # (owners,): the intercept's curvature
    means: np.ndarray  # (owners, columns)
    bounds: np.ndarray  # (owners, columns): a diagonal at least as large as each group's Hessian
    slots: np.ndarray  # (owners, columns): a column's place in its owner's matrix
    products: np.ndarray  # the matrices, flattened and joined
    offsets: np.ndarray  # (owners,): where each starts
    sizes: np.ndarray  # (owners,)

    def matrix(self, owner: int) -> np.ndarray:
        start, size = self.offsets[owner], self.sizes[owner]
        return self.products[start : start + size**2].reshape(size, size)


class Columns(NamedTuple):
    totals: np.ndarray
    means: np.ndarray
    bounds: np.ndarray
    design: Sparse
    curvature: np.ndarray  # (owners, rows)


Hessian: TypeAlias = Grams | Columns


def from_columns(
    design: Sparse,
    curvature: np.ndarray,
    mask: np.ndarray,
    groups: np.ndarray | None,
    fit_intercept: bool,
) -> Columns:
    x, totals = design.x, curvature.sum(axis=1) + _TINY
    means = design.pull(curvature, mask) / totals[:, None] * fit_intercept
    if groups is None or not x.nnz:
        squares = design.pull(curvature, mask, x.data**2)
        spreads = np.maximum(squares - totals[:, None] * means**2, 1e-12 * squares)
    else:  # Gershgorin's bound, from the sum of each row's magnitudes within each group
        norms = np.sqrt((x * x).sum(axis=0)) + _TINY
        members = sparse.csc_array((1 / norms, (np.arange(len(groups)), groups)))
        sums = (abs(x) @ members).tocsr()[x.indices, np.repeat(groups, np.diff(x.indptr))]
        spreads = norms * design.pull(curvature, mask, np.abs(x.data) * sums)
    return Columns(totals, means, spreads + _TINY, design, np.ascontiguousarray(curvature))


def from_rows(
    design: Design,
    curvature: np.ndarray,
    mask: np.ndarray,
    groups: np.ndarray | None,
    fit_intercept: bool,
) -> Grams:
    """A Gram matrix for each owner, of its own cells."""
    sizes, chosen = mask.sum(axis=1), [np.flatnonzero(row) for row in mask]
    offsets, products = np.cumsum(sizes**2) - sizes**2, np.zeros(np.sum(sizes**2))
    is_thinned = _FEWEST_THINNED <= sizes.max() <= curvature.shape[1] / _ROWS_PER_COLUMN
    sample, squares = _thinned(curvature) if is_thinned else curvature, np.zeros(mask.shape)
    totals, slots = sample.sum(axis=1) + _TINY, np.cumsum(mask, axis=1) - 1
    grams = Grams(
        totals, np.zeros(mask.shape), np.zeros(mask.shape), slots, products, offsets, sizes
    )
    for place, block in design.blocks():
        if is_thinned:
            squares += curvature[:, place].astype(block.dtype) @ np.square(block).T
        for owner, roots in enumerate(np.sqrt(sample[:, place]).astype(block.dtype, copy=False)):
            weighted = block[chosen[owner]]
            if is_thinned:
                weighted, roots = weighted.compress(roots > 0, axis=1), roots[roots > 0]
            weighted *= roots
            grams.matrix(owner)[:] += weighted @ weighted.T
            grams.means[owner, chosen[owner]] += weighted @ roots
    grams.means[:] *= fit_intercept / totals[:, None]
    for owner, columns in enumerate(chosen):
        matrix, means = grams.matrix(owner), grams.means[owner, columns]
        _centre(matrix, means, totals[owner], block.dtype)
        if is_thinned:  # the sample may have missed a rare column's rows
            diagonal, spreads = np.einsum("ii->i", matrix), squares[owner, columns]
            np.maximum(diagonal, (spreads - totals[owner] * means**2) / 2, out=diagonal)
        grams.bounds[owner, columns] = _bounds(matrix, None if groups is None else groups[columns])
    return grams


def _thinned(curvature: np.ndarray) -> np.ndarray:
    """An unbiased sample that keeps all rows above half the mean, and few of those well fitted."""
    level = curvature.mean(axis=1, keepdims=True) / 2
    is_kept = curvature > level * np.random.default_rng(0).random(curvature.shape[1])
    return np.asarray(np.maximum(curvature, level) * is_kept)


class FixedGrams:
    """The squared loss's Gram matrices, one for each fold, extended as the working set grows."""

    def __init__(self, shares: np.ndarray, outputs: int, fit_intercept: bool) -> None:
        self.shares, self.outputs, self.fit_intercept = shares, outputs, fit_intercept
        self.products, self.means = np.zeros((len(shares), 0, 0)), np.zeros((len(shares), 0))
        # Rows that the same folds hold out are multiplied once, for all the other folds.
        self.parts = np.argmin(shares > 0, axis=0)
        masses = np.bincount(self.parts, shares[0], len(shares))
        mixture = np.array([np.bincount(self.parts, row, len(shares)) for row in shares])
        self.mixture = mixture / np.where(masses > 0, masses, 1)

    def on(self, design: Design, width: int, groups: np.ndarray | None) -> Grams:
        if width > self.means.shape[1]:
            self._extend(design, width)
        fold = np.arange(len(self.shares)).repeat(self.outputs)
        return Grams(
            self.shares.sum(axis=1)[fold],
            self.means[fold],
            _bounds(self.products, groups)[fold],
            np.tile(np.arange(width), (len(fold), 1)),
            self.products.ravel(),
            fold * width**2,
            np.full(len(fold), width),
        )

    def _extend(self, design: Design, width: int) -> None:
        folds, known = self.means.shape
        strips, sums = np.zeros((folds, width - known, width)), np.zeros((folds, width - known))
        for place, block in design.blocks():
            sums += self.shares[:, place] @ block[known:].T
            for part in range(folds):
                rows = np.flatnonzero(self.parts[place] == part)
                taken = block.take(rows, axis=1)
                taken *= np.sqrt(self.shares[0, place][rows]).astype(block.dtype)
                strips[part] += taken[known:] @ taken.T
        strips = (self.mixture @ strips.reshape(folds, -1)).reshape(strips.shape)
        self.means = np.hstack([self.means, self.fit_intercept * sums])
        products = np.empty((folds, width, width))
        products[:, :known, :known] = self.products
        for strip, means, matrix in zip(strips, self.means, products, strict=True):
            strip[:, :known] -= np.outer(means[known:], means[:known])
            _centre(strip[:, known:], means[known:], 1.0, block.dtype)
            matrix[known:], matrix[:known, known:] = strip, strip[:, :known].T
        self.products = products


def _centre(matrix: np.ndarray, means: np.ndarray, total: float, dtype: np.dtype) -> None:
    diagonal = np.einsum("ii->i", matrix)
    margin = _ROUNDINGS * np.finfo(dtype).eps.item() * diagonal + _TINY
    matrix -= (total * means)[:, None] * means
    np.maximum(diagonal + margin, margin, out=diagonal)


def _bounds(matrices: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The diagonal or, for groups, Gershgorin's bound on the correlations within each."""
    diagonal = np.einsum("...ii->...i", matrices)
    if groups is None:
        return np.asarray(diagonal)
    roots = np.sqrt(diagonal)
    within = np.abs(matrices) * (groups[:, None] == groups)
    return np.asarray(roots * (within @ (1 / roots[..., None]))[..., 0])
