"""Lower the penalty epoch by epoch, down to a given value or to where validation says."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._fit.newton import Solver
from radar_jax.estimators._fit.problem import Model, Problem
from radar_jax.estimators._fit.quadratic import Linear
from radar_jax.estimators._fit.tall import TallSolver, is_tall
from radar_jax.estimators._fit.validation import RELAXATIONS, Validation

_MOST_EPOCHS = 60  # twice as many with a ridge, whose path starts far higher
_PATH_TOLERANCE = 0.03  # as a share of the penalty, on the way to a fixed one
# Steps that ignore the coupling of classes leave a few stiff cells lagging, at no cost in loss.
_MULTINOMIAL_TOLERANCE = 0.15
_BARRIER = 1e150  # a penalty that no gradient overcomes
_LEAST_SHARE = 1e-200  # a share that rounded to zero would mark its row as held out
_DEPTH = 1e-4  # below this share of the first penalty, a fixed one is solved for at once


class Path(NamedTuple):
    alphas: np.ndarray
    models: list[Model]
    validation_loss: np.ndarray
    chosen: int
    relaxation: float
    passes: int
    has_converged: bool


@dataclasses.dataclass(frozen=True)
class Search:
    problem: Problem
    max_iter: int
    tick: Callable[[int], object]

    def down_to(self, alpha: float, tol: float) -> Path:
        """Halve the penalty until it is `alpha`."""
        solver, first = self._start(self.problem.weights[None])
        alphas, models = [first], [self._model(solver, solver.now.model)]
        while alphas[-1] / 2 > max(alpha, _DEPTH * first):
            alphas.append(alphas[-1] / 2)
            self._solve(solver, alphas[-1], _PATH_TOLERANCE, 0.5)
            models.append(self._model(solver, solver.now.model))
        # A loose solve settles the working set, so that no precision is spent on the wrong one.
        penalty, last_pass = self.problem.penalty.times(alpha), solver.passes + self.max_iter
        for share in (max(tol, _PATH_TOLERANCE), tol):
            tolerance = self.problem.tolerance(min(alpha, first), share)
            has_converged = solver.solve(penalty, tolerance, last_pass - solver.passes)
        models.append(self._model(solver, solver.now.model))
        unknown, last = np.full(len(models), np.nan), len(alphas)
        return Path(
            np.array([*alphas, alpha]), models, unknown, last, 0.0, solver.passes, has_converged
        )

    def by_validation(self, random: np.random.RandomState) -> Path:
        """Let held-out rows choose the penalty, and how much of it to undo."""
        problem = self.problem
        if len(problem.targets) < 2:
            solver, first = self._start(problem.weights[None])
            models = [self._model(solver, solver.now.model)]
            return Path(np.array([first]), models, np.array([np.nan]), 0, 0.0, solver.passes, True)
        validation = Validation(problem.targets, problem.weights, problem.loss, random)
        solver, first = self._start(validation.training_weights)
        # Many rows give a smooth validation curve, so a coarse and loose path finds its minimum.
        ratio, slack = (2**-0.5, 0.1) if validation.is_large else (2 ** (-1 / 3), 0.05)
        if problem.loss.name == "multinomial":
            slack = _MULTINOMIAL_TOLERANCE
        ends, converged = [(solver.now.model,) * 2], [True]
        validation.record(solver.size, *solver.held_out_scores(solver.now.model))
        alphas = first * ratio ** np.arange(_MOST_EPOCHS * (2 if problem.penalty.l2.any() else 1))
        for alpha in alphas[1:]:
            converged.append(self._solve(solver, alpha, slack, ratio))
            terms = problem.penalty.times(alpha), problem.tolerance(alpha, slack / 2)
            relaxed = solver.relaxed(*terms)
            validation.record(solver.size, *solver.held_out_scores(relaxed))
            ends.append((_first_fold(solver.now.model), _first_fold(relaxed)))
            if validation.has_passed_minimum(self._left_out(solver)):
                break
        chosen, index, curve = validation.choose()
        share = float(RELAXATIONS[index])
        models = [self._model(solver, _blend(*pair, share)) for pair in ends]
        return Path(
            alphas[: len(ends)], models, curve, chosen, share, solver.passes, converged[chosen]
        )

    def _start(self, weights: np.ndarray) -> tuple[Solver, float]:
        """Fit what has no penalty. That tells at which penalty the first other feature enters."""
        problem, shares = self.problem, weights / weights.sum(axis=1, keepdims=True)
        shares = np.maximum(shares, _LEAST_SHARE * (weights > 0))
        start = problem.start if problem.fit_intercept else None
        kind = (
            TallSolver
            if is_tall(problem.design, shares.shape[1], len(problem.factor), problem.loss)
            else Solver
        )
        solver = kind(problem.design, problem.targets, shares, problem.loss, start)
        is_penalised = problem.strengths > 0
        barrier = dataclasses.replace(
            problem.penalty.times(0), l1=np.where(is_penalised, _BARRIER, 0)
        )
        solver.solve(barrier, problem.tolerance(0, _PATH_TOLERANCE), self.max_iter)
        pressure = problem.penalty.pressure(solver.gradient).max(axis=(0, 1))
        pressure = np.maximum(pressure, 1e-12 * problem.slope_unit)[is_penalised]
        entries = pressure / problem.strengths[is_penalised]
        return solver, 1.01 * float(entries.max()) if len(entries) else 0.0

    def _solve(self, solver: Solver, alpha: float, slack: float, momentum: float) -> bool:
        terms = self.problem.penalty.times(alpha), self.problem.tolerance(alpha, slack)
        has_converged = solver.solve(*terms, self.max_iter, momentum)
        self.tick(1)
        return has_converged

    def _left_out(self, solver: Solver) -> np.ndarray:
        """The full fit's gradient on the cells that have yet to enter, and NaN on the others."""
        gradient = np.minimum(solver.gradient[0], 0 if self.problem.penalty.positive else np.inf)
        outputs, places = np.nonzero(solver.now.model.weights[0])
        gradient[outputs, solver.features[places]] = np.nan
        return np.asarray(gradient)

    def _model(self, solver: Solver, folds: Linear) -> Model:
        weights, intercepts = folds.weights[0], folds.intercepts[0]
        return self.problem.model(solver.features[: weights.shape[1]], weights, intercepts)


def _first_fold(model: Linear) -> Linear:
    return Linear(model.weights[:1].copy(), model.intercepts[:1])


def _blend(plain: Linear, relaxed: Linear, share: float) -> Linear:
    return Linear(*((1 - share) * a + share * b for a, b in zip(plain, relaxed, strict=True)))
