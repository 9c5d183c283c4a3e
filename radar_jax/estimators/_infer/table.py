"""Few columns: the unpenalised fit, with a sandwich variance that allows for leverage (HC2).

Each block is fitted exactly, beside a quadratic for the earlier ones. For the squared loss that is
least squares on all the rows. The likelihoods get Firth's correction, which removes their leading
bias and keeps a separated column's coefficient finite.
"""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.question import Question
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.expansion import constant_scores

Array = np.ndarray
_NULL = 1e-12  # of the largest eigenvalue of the scaled curvature: the rest is rounding
_DEPENDENT = 1e-6  # of a column's square, in the null space
_NEWTON_STEPS = 100
_SETTLED = 1e-5  # the root mean square of a step in the scores
_LONGEST_MOVE = 2.0  # of a score in one step, beyond which the quadratic is no guide
_LEAST_SLACK = 1e-8  # 1 − leverage, for a row that is fitted exactly
_FIRTH_SLACK = 0.25  # the correction leaves such a row a residual, of half a label's deviation


class Table(NamedTuple):
    """The intercept is a last column, of ones or else of zeros."""

    origin: Array  # taken from the rows, so that a column far from zero stays precise
    coef: Array
    curvature: Array  # Σ h x xᵀ, where h and r carry the rows' weights
    spread: Array  # Σ r² x xᵀ / (1 − leverage)
    expected: Array  # the same with the likelihood's variance for r²
    information: Array  # Σ v and Σ v² for each named column, where v = h z²

    @staticmethod
    def empty(rows: Rows, question: Question) -> "Table":
        width = rows.x.shape[1] + 1
        origin, coef = np.zeros((2, width))
        if question.fit_intercept:
            origin[:-1] = np.quantile(_dense(rows), 0.5, axis=0, method="lower")
            mean = np.average(rows.targets, axis=0, weights=rows.weights)
            coef[-1] = constant_scores(question.loss, mean, rows.counts.sum())[0]
        curvature, spread, expected = np.zeros((3, width, width))
        information = np.zeros((2, len(question.columns)))
        return Table(origin, coef, curvature, spread, expected, information)

    def after(self, rows: Rows, question: Question) -> "Table":
        ones = np.full(len(rows.weights), float(question.fit_intercept))
        x, y = np.column_stack([_dense(rows), ones]) - self.origin, rows.targets[:, 0]
        coef, unit = self.coef, question.unit(y)
        weights, counts = rows.weights, rows.counts
        for _ in range(_NEWTON_STEPS):
            mean, variance = question.moments(x @ coef)
            h = weights * variance
            curvature = self.curvature + _gram(x, h)
            inverse = _inverted(curvature)[0]
            directions = x @ inverse
            leverage = h / counts * np.einsum("ij,ij->i", directions, x)
            gradient = x.T @ (weights * (y - mean)) - self.curvature @ (coef - self.coef)
            if not question.is_linear:
                skew = 0.5 - mean if question.loss_name == "logistic" else 0.5 * unit
                gradient += x.T @ (weights * leverage * skew * self._firth_sign(x, directions))
            step = inverse @ gradient
            moves = x @ step
            if question.is_linear or not np.mean(moves**2) > _SETTLED**2:
                coef = coef + step
                break
            coef = coef + step * min(_LONGEST_MOVE / np.abs(moves).max(), 1)

        r = weights * (y - question.moments(x @ coef)[0])
        slack = np.maximum(1 - leverage, _LEAST_SLACK if question.is_linear else _FIRTH_SLACK)
        spread = self.spread + _gram(x, r**2 / (counts * slack))
        expected = self.expected + _gram(x, unit * weights / counts * h) if unit else self.expected
        scale = inverse.diagonal()[question.columns]
        v = h[:, None] * (directions[:, question.columns] / np.where(scale > 0, scale, 1)) ** 2
        information = self.information + np.array([v.sum(axis=0), 1 / counts @ v**2])
        return Table(self.origin, coef, curvature, spread, expected, information)

    def plus(self, other: "Table") -> "Table":
        """The sum of the two quadratics, about this one's origin."""
        shift, coef = np.eye(len(self.coef)), other.coef.copy()
        shift[:, -1] += other.origin - self.origin
        coef[-1] -= (other.origin - self.origin) @ other.coef
        curvature, spread, expected = (shift @ matrix @ shift.T for matrix in other[2:5])
        whole = self.curvature + curvature
        coef = self.coef + _inverted(whole)[0] @ (curvature @ (coef - self.coef))
        sums = self.spread + spread, self.expected + expected, self.information + other.information
        return Table(self.origin, coef, whole, *sums)

    def _firth_sign(self, x: Array, directions: Array) -> Array | float:
        """1 for a row unlike any before, down to −1 once the past holds half its information.

        The past's quadratic overcorrects as the fit moves, by as much as the block's own term.
        """
        if not self.curvature.any():
            return 1.0
        past, whole = (
            np.einsum("ij,ij->i", directions, m) for m in (directions @ self.curvature, x)
        )
        return np.asarray(np.maximum(1 - 4 * past / np.where(whole > 0, whole, 1), -1))

    def evidence(self, question: Question) -> Evidence:
        columns, (inverse, null) = question.columns, _inverted(self.curvature)
        bread = inverse[columns]
        variance, expected = (((bread @ m) * bread).sum(1) for m in (self.spread, self.expected))
        total, squares = self.information
        ties = np.abs(null[columns] @ null[:-1].T)
        own = np.arange(len(columns)), columns
        is_dependent, ties[own] = ties[own] > _DEPENDENT, 0
        is_tied = is_dependent & (ties.max(axis=1) > _DEPENDENT)
        twin = np.where(is_tied, ties.argmax(axis=1), -1)
        rows = total**2 / np.where(squares == 0, 1, squares) * ~is_dependent
        return Evidence(self.coef[columns], np.maximum(variance, 0), expected, rows, twin)


def _dense(rows: Rows) -> Array:
    return np.asarray(rows.x.to_scipy().toarray() if rows.is_sparse else rows.x, float)


def _gram(x: Array, weights: Array) -> Array:
    scaled = x * np.sqrt(weights)[:, None]
    return np.asarray(scaled.T @ scaled)


def _inverted(curvature: Array) -> tuple[Array, Array]:
    """A generalised inverse that ignores the columns' units, and a basis of the null space."""
    if not np.isfinite(curvature).all():
        return np.full_like(curvature, np.nan), curvature[:, :0]
    scale = np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1))
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    is_kept = values > _NULL * values[-1]
    root = vectors[:, is_kept] / np.sqrt(values[is_kept]) / scale[:, None]
    return root @ root.T, vectors[:, ~is_kept]
