"""The loss's Hessian on some columns, with the intercept eliminated by centring them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._fit.design import Dense, Design
from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._solver import Columns, Gram, Hessian

Array = np.ndarray
_TINY = 1e-100  # stands in for a curvature of zero, whose gradient is zero too
_ROUNDING = 16 * np.finfo(float).eps  # added to a diagonal, so that none is left indefinite
_FEWEST_THINNED, _ROWS_A_COLUMN = 64, 4  # where a sample of the rows pays, and is enough
_MOST_GRAM_COLUMNS = 1024  # beyond, only if the matrix is not much larger than its columns


class Curvature(NamedTuple):
    hessian: Hessian
    means: Array  # (outputs, columns), under the rows' curvature
    totals: Array  # (outputs,): the intercept's curvature

    @staticmethod
    def of(design: Design, features: Array, rows: Array, fit_intercept: bool) -> "Curvature":
        """`rows` holds the second derivative for each output and row."""
        totals = rows.sum(axis=1) + _TINY
        shares = fit_intercept / totals[:, None]
        if isinstance(design, Dense) and len(features) <= max(
            _MOST_GRAM_COLUMNS, 2 * rows.shape[1]
        ):
            moments = [_moments(design, features, row) for row in rows]
            products, sums = map(np.array, zip(*moments, strict=True))
            return Curvature(Gram(centred(products, sums * shares, totals)), sums * shares, totals)
        x, columns = design.columns(features)
        rows = np.ascontiguousarray(rows)
        sums, squares = np.stack([x.products(columns, row) for row in rows], axis=1)
        means = sums * shares
        return Curvature(Columns(x, columns, rows, means, totals, squares), means, totals)


def _moments(design: Dense, features: Array, curvature: Array) -> tuple[Array, Array]:
    """Where most rows are well fitted and hardly curve, a sample of those stands in for them."""
    if len(features) < _FEWEST_THINNED:
        return design.moments(features, curvature)
    level = curvature.mean() / 2
    is_kept = curvature > level * np.random.default_rng(0).random(len(curvature))
    if not _ROWS_A_COLUMN * len(features) <= np.count_nonzero(is_kept) < len(curvature) / 2:
        return design.moments(features, curvature)
    sample = np.maximum(curvature, level) * is_kept
    products, sums = design.moments(features, sample * (curvature.sum() / sample.sum()))
    diagonal = np.einsum("ii->i", products)  # the sample may have missed a rare column's rows
    np.maximum(diagonal, design.squares(features, curvature) / 2, out=diagonal)
    return products, sums


def whole_hessian(products: Matrix, means: Array, sizes: Array, outputs: int) -> Hessian:
    """The squared loss's, from the columns' mean products."""
    if not sparse.issparse(products):
        return Gram(centred(products[None], means[None], np.ones(1), sizes))
    return Columns.of_products(products + sparse.diags_array(_ROUNDING * sizes), means, outputs)


def centred(products: Array, means: Array, totals: Array, sizes: Array | None = None) -> Array:
    """In place. `sizes` are those of the sums behind each diagonal entry, if not its own."""
    diagonal = np.einsum("kii->ki", products)
    margin = _ROUNDING * (diagonal if sizes is None else sizes)
    products -= (totals[:, None] * means)[..., None] * means[:, None]
    np.maximum(diagonal + margin, margin, out=diagonal)
    return products
