"""Lower the penalty step by step, down to a given value or to where validation says."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._fit.folds import Folds, folds_for
from radar_jax.estimators._fit.problem import Model, Problem
from radar_jax.estimators._fit.splits import Split
from radar_jax.estimators._fit.validation import RELAXATIONS, Validation

_PATH_TOLERANCE = 0.03  # as a share of the penalty, on the way to a fixed one
# Steps that ignore the coupling of classes leave a few stiff cells lagging, at no cost in loss.
_MULTINOMIAL_TOLERANCE = 0.15
_BARRIER = 1e150  # a penalty that no gradient overcomes
_DEPTH = 1e-4  # below this share of the first penalty, a fixed one is solved for at once
_END = 1e-8  # of the first penalty: a Gram matrix cannot resolve columns that would enter later
_NO_LOSS = 1e-6


class Path(NamedTuple):
    alphas: np.ndarray
    models: list[Model]
    validation_loss: np.ndarray
    chosen: int
    relaxation: float
    sweeps: int
    has_converged: bool
    is_separated: bool = False  # the classes, with no penalty to keep the model finite


@dataclasses.dataclass(frozen=True)
class Search:
    problem: Problem
    max_iter: int
    tick: Callable[[int], object]

    def down_to(self, alpha: float, tol: float) -> Path:
        """Halve the penalty until it is `alpha`."""
        problem, (folds, first) = self.problem, self._start([])
        alphas, models = [first], [folds.model()]
        while alphas[-1] / 2 > max(alpha, _DEPTH * first):
            alphas.append(alphas[-1] / 2)
            self._solve(folds, alphas[-1], _PATH_TOLERANCE, 0.5)
            models.append(folds.model())
        # A loose solve settles the working set, so that no precision is spent on the wrong one.
        penalty, last_sweep = problem.penalty.times(alpha), folds.sweeps + self.max_iter
        for share in (max(tol, _PATH_TOLERANCE), tol):
            tolerance = problem.tolerance(min(alpha, first), share)
            has_converged = folds.solve(penalty, tolerance, last_sweep - folds.sweeps, 0)
        found = list(map(problem.restored, [*models, folds.model()]))
        unknown = np.full(len(found), np.nan)
        is_unbounded = alpha == 0 and problem.is_classification and problem.loss.name != "hinge"
        ending = folds.sweeps, has_converged, is_unbounded and folds.training_loss() < _NO_LOSS
        return Path(np.r_[alphas, alpha], found, unknown, len(alphas), 0, *ending)

    def by_validation(self, splits: list[Split]) -> Path:
        """Let held-out rows choose the penalty, and how much of it to undo."""
        problem, (folds, alpha) = self.problem, self._start(splits)
        if not splits:
            models = [problem.restored(folds.model())]
            return Path(np.array([alpha]), models, np.array([np.nan]), 0, 0, folds.sweeps, True)
        validation = Validation(problem, splits)
        # Many rows give a smooth validation curve, so a coarse and loose path finds its minimum.
        ratio, slack = (2**-0.5, 0.1) if validation.is_large else (2 ** (-1 / 3), 0.05)
        if problem.loss.name == "multinomial":
            slack = _MULTINOMIAL_TOLERANCE
        # A ridge starts far higher, and yields only at the square of a column's own spread.
        end = alpha * _END ** (2 if problem.penalty.l2.any() else 1)
        alphas, ends, has_converged = [], [], True
        while True:
            terms = problem.penalty.times(alpha), problem.tolerance(alpha, slack)
            model, (relaxed, scores) = folds.model(), folds.relax(*terms)
            validation.record(int(np.count_nonzero(model.weights)), folds.training_loss(), *scores)
            alphas.append(alpha)
            ends.append((model, relaxed))
            if alpha <= end or not has_converged or validation.is_finished(folds):
                break
            alpha *= ratio
            has_converged = self._solve(folds, alpha, slack, ratio)
        chosen, index, curve = validation.choose()
        share = float(RELAXATIONS[index])
        models = [problem.restored(_blend(*pair, share)) for pair in ends]
        # A path that was cut short is a failure unless its best model lay well before the cut.
        has_converged |= validation.best < len(alphas) - 3 and chosen < len(alphas) - 1
        return Path(np.array(alphas), models, curve, chosen, share, folds.sweeps, has_converged)

    def _start(self, splits: list[Split]) -> tuple[Folds, float]:
        """Fit what has no penalty. That tells at which penalty the first other feature enters."""
        problem, folds = self.problem, folds_for(self.problem, splits)
        is_penalised = problem.strengths > 0
        barrier = problem.penalty.times(0)._replace(l1=np.where(is_penalised, _BARRIER, 0))
        folds.solve(barrier, problem.tolerance(0, _PATH_TOLERANCE), self.max_iter, 0)
        pressure = np.max([barrier.pressure(each).max(axis=0) for each in folds.gradients], axis=0)
        entries = np.maximum(pressure, 1e-12)[is_penalised] / problem.strengths[is_penalised]
        return folds, 1.01 * float(entries.max(initial=0))

    def _solve(self, folds: Folds, alpha: float, slack: float, momentum: float) -> bool:
        terms = self.problem.penalty.times(alpha), self.problem.tolerance(alpha, slack)
        has_converged = folds.solve(*terms, self.max_iter, momentum)
        self.tick(1)
        return has_converged


def _blend(plain: Model, relaxed: Model, share: float) -> Model:
    pairs = zip(plain[1:], relaxed[1:], strict=True)
    return Model(plain.cells, *((1 - share) * a + share * b for a, b in pairs))
