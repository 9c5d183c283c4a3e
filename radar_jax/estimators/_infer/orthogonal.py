"""Many columns: each block is scored by fits that have not seen it, and only then learned from.

The model here is apart from the user's, whose penalty may be one that would bias the intervals.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax._support import scores as summing
from radar_jax._support.scores import Sums
from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.opening import Opening
from radar_jax.estimators._infer.question import Question, combined
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.learner import Learner
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.start import Start
from radar_jax.estimators._structure import Structure

Array = np.ndarray
_LIFTING = 0.8  # shrinkage helps predictions, but here it would be a bias
_RECENCY = 3.0  # the running noise follows the latest third of the rows
_FARTHEST_MEAN = 3.0  # times the largest count so far: a prediction beyond it is not trusted
_TOO_MANY_TO_FREE = 128  # named columns: a first block could not fit them all without a penalty
_DETERMINED = 1e-6  # of a column's variance: with less left over, it is a combination of others


class Orthogonal(NamedTuple):
    """A row's weight is 1 / `noise`, so that it counts for less while the model is poor."""

    learners: tuple[Learner, ...]  # the model, and then each named column's regression
    sums: Sums
    expected: Array  # the sum of squared scores that the likelihood implies
    twin: Array  # as in `Evidence`
    noise: float  # the running Σ r² / Σ h, which is infinite until the targets have varied
    highest: float  # of the targets
    support: Array  # of the opening's model
    shared: sparse.csr_array  # as in `Opening`

    @staticmethod
    def opened(rows: Rows, question: Question, block_size: int) -> "Orthogonal":
        found, information, starts, scores, shared = Opening.of(rows, question)
        mean, variance = question.moments(scores)
        noise = _noise(rows, mean, variance)
        sums, expected = as_sums(found, information / noise)
        learners = []
        support = starts[0].columns
        tasks = _tasks(rows, rows.weights * variance, question, support, shared)
        for (task, settings), start in zip(tasks, starts, strict=True):
            learners.append(_started(task, settings, start, block_size))
        highest = float(rows.targets.max())
        return Orthogonal(
            tuple(learners), sums, expected, found.twin, noise, highest, support, shared
        )

    def after(self, rows: Rows, question: Question) -> "Orthogonal":
        new, z, (mean, variance) = self.scored(rows, question)
        h = rows.weights * variance
        tasks = _tasks(rows, h, question, self.support, self.shared)
        learners = tuple(each.learn(*task) for each, task in zip(self.learners, tasks, strict=True))
        noise, latest = self.noise, _noise(rows, mean, variance)
        if latest < np.inf:  # a geometric mean soon forgets an early fit, or an outlier
            rate = min(_RECENCY * rows.counts.sum() / learners[0].summary.rows, 1)
            noise = noise ** (1 - rate) * latest**rate if noise < np.inf else latest
        twin = self._twins(rows.cells(question.columns), z, question)
        highest = max(self.highest, float(rows.targets.max()))
        return new._replace(learners=learners, twin=twin, noise=noise, highest=highest)

    def scored(
        self, rows: Rows, question: Question
    ) -> tuple["Orthogonal", Array, tuple[Array, Array]]:
        """The sums with these rows, and the z and the targets' moments that went into them."""
        (model, *regressions), y, limit = self.learners, rows.targets[:, 0], np.inf
        if question.loss_name == "poisson":
            limit = math.log(_FARTHEST_MEAN * (self.highest or 1))
        scores = _predicted(model, rows)
        mean, variance = question.moments(np.minimum(scores, limit))
        r, h, weight = (
            rows.weights * (y - mean),
            rows.weights * variance,
            (scores <= limit) / self.noise,
        )
        z = rows.cells(question.columns) - combined(rows, self.shared)
        z = z - np.column_stack([_predicted(each, rows) for each in regressions])
        coef = np.array(
            [model.summary.coef[0] @ (model.summary.columns == j) for j in question.columns]
        )
        sums = summing.added(self.sums, z, r, coef, h, weight, rows.counts)
        spread = weight**2 * rows.weights / rows.counts * h
        expected = self.expected + question.unit(y) * spread @ z**2
        return self._replace(sums=sums, expected=expected), z, (mean, variance)

    def pooled(self, others: list[tuple[Sums, Array]]) -> "Orthogonal":
        """With the sums of other rows. Any fits will do that are independent of their rows."""
        sums, expected = zip((self.sums, self.expected), *others, strict=True)
        return self._replace(sums=summing.pooled(list(sums)), expected=np.sum(expected, axis=0))

    def evidence(self) -> Evidence:
        sums, is_empty = self.sums, self.sums.information == 0
        total = np.where(is_empty, 1, sums.information)
        rows = sums.information**2 / np.where(is_empty, 1, sums.information_squares)
        variance = np.maximum(sums.score_squares, 0) / total**2
        return Evidence(sums.estimate, variance, self.expected / total**2, rows, self.twin)

    def _twins(self, named: Array, z: Array, question: Question) -> Array:
        """A block in which a column is constant changes nothing."""
        spread = (named - named[0]).var(axis=0) if question.fit_intercept else (named**2).mean(0)
        twin = np.where(spread > 0, -1, self.twin)
        for place in np.flatnonzero((z**2).mean(axis=0) < _DETERMINED * spread):
            regression = self.learners[place + 1]
            shares = regression.summary.coef[0] ** 2 * regression.summary.diagonal[0]
            twin[place] = regression.summary.columns[shares.argmax()]
        return twin


def as_sums(found: Evidence, total: Array) -> tuple[Sums, Array]:
    """The sums of so much information that give this evidence, and their `expected`."""
    squares = total**2 / np.where(found.rows > 0, found.rows, 1)
    sums = Sums(found.estimate, total, found.variance * total**2, 0 * total, squares)
    return sums, found.expected * total**2


def _noise(rows: Rows, mean: Array, variance: Array) -> float:
    y = rows.targets[:, 0]
    noise = float(rows.weights @ (y - mean) ** 2 / (rows.weights @ variance))
    return max(noise, float((np.finfo(float).eps * np.ptp(y)) ** 2)) if np.ptp(y) else np.inf


def _tasks(
    rows: Rows, h: Array, question: Question, support: Array, shared: sparse.csr_array
) -> Iterator[tuple[Rows, Settings]]:
    """What each learner learns from, one copy of the rows at a time."""
    structure = Structure(groups=None, joint=False, outputs=1)
    eased = structure._replace(penalty_factor=_eased(rows, question))
    options = None, 1.0, np.inf, 0.0, _LIFTING
    settings = Settings(question.loss, eased, question.fit_intercept, *options)
    yield rows, settings
    # The model errs most along its own columns, so z must be orthogonal to those above all.
    is_penalised = np.ones(rows.x.shape[1], bool)
    is_penalised[support] = False
    structure = structure._replace(penalty_factor=is_penalised)
    settings = settings._replace(loss=Loss("squared_error"), structure=structure)
    targets = rows.cells(question.columns) - combined(rows, shared)
    for column, values in zip(question.columns, targets.T, strict=True):
        yield Rows(_without(rows, column), values[:, None], h, rows.counts), settings


def _eased(rows: Rows, question: Question) -> Array:
    """The model's penalty factors. The score cannot undo all of a named column's shrinkage."""
    factors = np.ones(rows.x.shape[1])
    factors[question.columns] = min(len(question.columns) / _TOO_MANY_TO_FREE, 1)
    return factors


def _started(rows: Rows, settings: Settings, start: Start, block_size: int) -> Learner:
    """A learner whose quadratic for these rows is formed at `start`, and not at a poor model."""
    learner = Learner.first(rows, settings, start)
    for first in range(0, len(rows.weights), block_size):
        block = rows.part(first, min(first + block_size, len(rows.weights)))
        learner = learner.learn(block, settings, screens=False)  # `start` had every row
    return learner


def _predicted(learner: Learner, rows: Rows) -> Array:
    coef = learner.summary.coef[0]
    used = np.flatnonzero(coef)
    x = rows.x.to_scipy() if rows.is_sparse else rows.x
    return np.asarray(
        x[:, learner.summary.columns[used]] @ coef[used] + learner.summary.score_at(0)
    )


def _without(rows: Rows, column: int) -> Matrix:
    """The features with one column set to zero."""
    if rows.is_sparse:
        return rows.x._replace(data=rows.x.data * (rows.x.indices != column))
    x = rows.x.copy()
    x[:, column] = 0
    return x
