"""Many columns: each block is scored by fits that have not seen it, and only then learned from.

The model here is apart from the user's, whose penalty may be one that would bias the intervals.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_jax import inference
from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.question import Question, cells
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.learner import Learner
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._structure import Structure

Array = np.ndarray
_SETTLING = 50.0  # times ln(columns): the rows after which a fit has half of its final weight
_RECENCY = 3.0  # the running noise follows the latest third of the rows
_FARTHEST_MEAN = 3.0  # times the largest count so far: a prediction beyond it is not trusted
_DETERMINED = 1e-3  # of a column's variance: with less left over, it is a combination of others


class Orthogonal(NamedTuple):
    learners: tuple[Learner, ...]  # the model, and then each named column's regression
    sums: inference.Sums
    expected: Array  # the sum of squared scores that the likelihood implies
    leftover: Array  # the latest block's Σ h z², and the same for the column less its mean
    noise: float = 0.0  # the running Σ r² / Σ h, once the targets have varied
    highest: float = 0.0  # of the targets

    @staticmethod
    def empty(rows: Rows, question: Question) -> "Orthogonal":
        zeros = np.zeros((len(inference.Sums._fields), len(question.columns)))
        return Orthogonal((), inference.Sums(*zeros), zeros[0], zeros[:2])

    def after(self, rows: Rows, question: Question) -> "Orthogonal":
        scored, h = self.scored(rows, question), rows.weights
        named, squared = cells(rows, question.columns), Loss("squared_error")
        learners = [self._learned(0, rows, question.loss, question)]
        if not question.is_linear:  # the latest model knows the curvatures best
            h = rows.weights * self._moments(learners[0], rows, question)[1]
        for place, column in enumerate(question.columns):
            others = Rows(_without(rows, column), named[:, [place]], h)
            learners.append(self._learned(place + 1, others, squared, question))
        highest = max(self.highest, float(rows.targets.max()))
        return scored._replace(learners=tuple(learners), highest=highest)

    def scored(self, rows: Rows, question: Question) -> "Orthogonal":
        """The sums with these rows, and the fits without them."""
        if not self.learners:
            return self
        (model, *regressions), y = self.learners, rows.targets[:, 0]
        mean, variance, is_trusted = self._moments(model, rows, question)
        r, h = rows.weights * (y - mean), rows.weights * variance
        named = cells(rows, question.columns)
        z = named - np.column_stack([_predicted(each, rows) for each in regressions])
        coef = np.array(
            [model.summary.coef[0, model.features == j].sum() for j in question.columns]
        )

        weight = self._weight(question) * is_trusted
        sums = inference.update(self.sums, z, r, coef, curvature=h, weight=weight)
        expected = self.expected + question.unit(y) * (weight**2 * rows.weights * h) @ z**2
        centred = named - question.fit_intercept * named[0]
        centred -= question.fit_intercept * np.average(centred, axis=0, weights=h)
        leftover = np.where(centred.any(axis=0), [h @ z**2, h @ centred**2], self.leftover)
        noise, latest = self.noise, float(r @ (y - mean) / h.sum())
        if np.ptp(y) > 0 and 0 < latest < np.inf:
            # A geometric mean soon forgets an early fit, or an outlier.
            rate = min(_RECENCY * len(y) / (model.rows + len(y)), 1)
            noise = noise ** (1 - rate) * latest**rate if noise else latest
        return self._replace(sums=sums, expected=expected, leftover=leftover, noise=noise)

    def evidence(self, question: Question) -> Evidence:
        sums, twin = self.sums, np.full(len(question.columns), -1)
        for place in np.flatnonzero(self.leftover[0] < _DETERMINED * self.leftover[1]):
            regression = self.learners[place + 1]
            shares = regression.summary.coef[0] ** 2 * regression.summary.diagonal[0]
            twin[place] = regression.features[shares.argmax()] if shares.any() else -1
        total = np.where(sums.information == 0, 1, sums.information)
        rows = sums.information**2 / np.where(sums.information == 0, 1, sums.information_squares)
        variance = np.maximum(sums.score_squares, 0) / total**2
        return Evidence(sums.estimate, variance, self.expected / total**2, rows, twin)

    def _weight(self, question: Question) -> float:
        """The fits' errors add to the noise, and their product, which falls as 1/rows, is a bias."""
        model = self.learners[0]
        ramp = model.rows / (model.rows + _SETTLING * math.log(1 + model.width))
        if not self.noise:
            return 0.0
        return ramp if question.loss_name == "logistic" else ramp / self.noise

    def _moments(self, model: Learner, rows: Rows, question: Question) -> tuple[Array, ...]:
        """The targets' means, the curvatures, and whether each is within reason."""
        scores, limit = _predicted(model, rows), np.inf
        if question.loss_name == "poisson":
            limit = math.log(_FARTHEST_MEAN * (self.highest or 1))
        return *question.moments(np.minimum(scores, limit)), scores <= limit

    def _learned(self, place: int, rows: Rows, loss: Loss, question: Question) -> Learner:
        structure = Structure(groups=None, joint=False, outputs=1)
        settings = Settings(loss, structure, question.fit_intercept, None, 1.0, np.inf, 0.0)
        learner = (
            self.learners[place].copy() if self.learners else Learner.empty(rows, settings, None)
        )
        learner.learn(rows, settings)
        return learner


def _predicted(learner: Learner, rows: Rows) -> Array:
    coef = learner.summary.coef[0]
    used = np.flatnonzero(coef)
    x = rows.x.to_scipy() if rows.is_sparse else rows.x
    return np.asarray(x[:, learner.features[used]] @ coef[used] + learner.summary.intercept[0])


def _without(rows: Rows, column: int) -> Matrix:
    """The features with one column set to zero."""
    if rows.is_sparse:
        return rows.x._replace(data=rows.x.data * (rows.x.indices != column))
    x = rows.x.copy()
    x[:, column] = 0
    return x
