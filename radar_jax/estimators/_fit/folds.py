"""The fits to all rows and to each training fold, moved together along the path.

Both classes answer the same questions. The first fold is the fit to all rows.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from radar_jax.estimators._fit import newton
from radar_jax.estimators._fit.problem import Model, Problem, Tolerance
from radar_jax.estimators._fit.splits import Split
from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._solver import Columns, Gram, Hessian, Penalty, minimise

Array = np.ndarray
_MOST_GRAMS = 32  # more folds, as in leave-one-out, get a matrix each only if it is small
_ROUNDING = 32 * np.finfo(float).eps  # added to a diagonal, so that none is left indefinite
_FINEST_IN_FLOAT32 = 1e-5


class RowFolds:
    """Newton's method in each fold. One pass over the rows finds all the folds' gradients."""

    def __init__(self, problem: Problem, splits: list[Split]) -> None:
        self.problem, self.splits = problem, splits
        self.folds = [newton.Fold(problem, shares) for shares in _shares(problem, splits)]
        self._survey(self.folds, is_rough=True)

    @property
    def sweeps(self) -> int:
        return max(fold.sweeps for fold in self.folds)

    @property
    def gradients(self) -> list[Array]:
        return [fold.gradient for fold in self.folds]

    def solve(self, penalty: Penalty, tolerance: Tolerance, most: int, momentum: float) -> bool:
        """Converge on the working cells, and admit others until none wants to move."""
        pending = {fold: penalty.pressure(fold.gradient) for fold in self.folds}
        last_sweeps, has_converged = {fold: fold.sweeps + most for fold in self.folds}, True
        is_first, bar = True, penalty.l1 + tolerance.features
        while pending and has_converged:
            for fold, pressure in pending.items():
                fold.admit(penalty, pressure, keeps_all=not is_first)
                if is_first:
                    fold.go_on(momentum)
                has_converged &= fold.descend(tolerance, last_sweeps[fold])
            self._survey(list(pending), tolerance.intercept > _FINEST_IN_FLOAT32)
            pending = {fold: penalty.pressure(fold.gradient) for fold in pending}
            for fold, pressure in list(pending.items()):
                is_left_out = pressure > bar
                is_left_out.put(fold.cells.places, False)
                if not is_left_out.any():
                    del pending[fold]
            is_first = False
        return has_converged

    def model(self) -> Model:
        return self.folds[0].model()

    def relax(self, penalty: Penalty, tolerance: Tolerance) -> tuple[Model, Array]:
        """The relaxed model, and the held-out scores: (plain or relaxed, outputs, rows)."""
        found = [fold.relaxed(tolerance) for fold in self.folds]
        parts = [
            (fold.now.scores.take(split.held_out, axis=1), scores.take(split.held_out, axis=1))
            for fold, (_, scores), split in zip(self.folds[1:], found[1:], self.splits, strict=True)
        ]
        return found[0][0], np.concatenate(parts, axis=2)

    def training_loss(self) -> float:
        fold = self.folds[0]
        return float(fold.shares @ fold.loss.value(fold.now.scores.T, self.problem.targets))

    def curvature(self) -> Array:
        """Of the first fold's loss: (outputs, rows)."""
        return self.folds[0].row_curvature()

    def matrix(self, shares: Array) -> Array:
        """The Hessian on every column, for rows whose curvatures have these shares."""
        products, sums = self.problem.design.moments(shares)
        return np.asarray(products - self.problem.is_centred * np.outer(sums, sums))

    def _survey(self, folds: list[newton.Fold], is_rough: bool) -> None:
        pulls = self.problem.design.pull(np.vstack([fold.now.slopes for fold in folds]), is_rough)
        for fold, gradient in zip(folds, pulls.reshape(-1, *self.problem.shape), strict=True):
            fold.gradient = gradient


class GramFolds:
    """The squared loss, where small Gram matrices can stand in for the rows, but to validate."""

    def __init__(self, problem: Problem, splits: list[Split]) -> None:
        design, shares = problem.design, _shares(problem, splits)
        self.problem, self.sweeps, whole = problem, 0, design.moments(shares[0])
        found = [whole, *(_moments(problem, split.training, whole) for split in splits)]
        self.means = problem.is_centred * np.array([sums for _, sums in found])
        margin = sparse.diags_array(_ROUNDING * whole[0].diagonal())
        self.grams: list[Hessian] = [
            Columns.of_products(products + margin, means, problem.shape[0])
            if sparse.issparse(products)
            else Gram(products - np.outer(means, means) + margin)
            for (products, _), means in zip(found, self.means, strict=True)
        ]
        self.levels = problem.is_centred * shares @ problem.targets  # (folds, outputs)
        errors = shares[:, None] * (self.levels[..., None] - problem.targets.T)
        self.initial = design.pull(errors.reshape(-1, design.shape[0])).reshape(-1, *problem.shape)
        self.gradients, self.weights = self.initial.copy(), np.zeros(self.initial.shape)
        self.null_loss = float(-np.vdot(errors[0], problem.targets.T) / 2)
        self.held_out = [design.of_rows(split.held_out) for split in splits]

    def solve(self, penalty: Penalty, tolerance: Tolerance, most: int, momentum: float) -> bool:
        self.weights, self.gradients, has_converged = self._minimise(penalty, tolerance, most)
        return has_converged

    def model(self) -> Model:
        return self._model(self.weights)

    def relax(self, penalty: Penalty, tolerance: Tolerance) -> tuple[Model, Array]:
        penalty = penalty._replace(l1=np.where(self.weights != 0, 0, np.inf), blocks=None)
        relaxed = self._minimise(penalty, tolerance, newton.RELAXING_SWEEPS)[0]
        both = np.concatenate([self.weights, relaxed], axis=1)
        intercepts = np.tile(self.levels, 2)[..., None] - both @ self.means[..., None]
        parts = [rows.times(both[k]) + intercepts[k] for k, rows in enumerate(self.held_out, 1)]
        return self._model(relaxed), np.hstack(parts).reshape(2, self.problem.shape[0], -1)

    def training_loss(self) -> float:
        change = np.vdot(self.weights[0], self.gradients[0] + self.initial[0]) / 2
        return self.null_loss + float(change)

    def curvature(self) -> Array:
        return np.tile(self.problem.weights, (self.problem.shape[0], 1))

    def matrix(self, shares: Array) -> Array:
        assert isinstance(self.grams[0], Gram)
        return np.asarray(self.grams[0].matrices[0])

    def _minimise(
        self, penalty: Penalty, tolerance: Tolerance, most: int
    ) -> tuple[Array, Array, bool]:
        limits, l1 = tolerance.features / 2, np.broadcast_to(penalty.l1, self.weights.shape)
        folds = zip(self.grams, self.gradients, self.weights, l1, strict=True)
        found = [minimise(h, g, w, Penalty(a, *penalty[1:]), limits, most) for h, g, w, a in folds]
        weights, gradients, sweeps, has_converged = zip(*found, strict=True)
        self.sweeps += max(sweeps)
        return np.array(weights), np.array(gradients), all(has_converged)

    def _model(self, weights: Array) -> Model:
        intercepts = self.levels[0] - weights[0] @ self.means[0]
        return Model(np.arange(weights[0].size), weights[0].flatten(), intercepts)


Folds: TypeAlias = RowFolds | GramFolds


def folds_for(problem: Problem, splits: list[Split]) -> Folds:
    is_narrow = problem.loss.name == "squared_error" and problem.design.has_few_products()
    is_narrow &= len(splits) <= _MOST_GRAMS or problem.shape[1] ** 2 <= 16 * len(problem.weights)
    return (GramFolds if is_narrow else RowFolds)(problem, splits)


def _moments(problem: Problem, weights: Array, whole: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
    """A training fold's, from the rows that it has or from those that it lacks, if fewer."""
    total = weights.sum()
    if total < 0.5:
        return problem.design.moments(weights / total)
    products, sums = problem.design.moments(problem.weights - weights)
    return (whole[0] - products) / total, (whole[1] - sums) / total


def _shares(problem: Problem, splits: list[Split]) -> Array:
    weights = np.array([problem.weights, *(split.training for split in splits)])
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
