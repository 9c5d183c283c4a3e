"""The squared loss on a tall dense table, whose Gram matrices stand in for its rows."""

import numpy as np

from radar_jax.estimators._fit.design import Design, Sparse, sparing_product
from radar_jax.estimators._fit.hessian import Hessian
from radar_jax.estimators._fit.newton import Solver
from radar_jax.estimators._fit.penalty import Penalty
from radar_jax.estimators._fit.quadratic import Linear
from radar_jax.estimators._losses import Loss

_MOST_COLUMNS = 600  # beyond, whole Gram matrices cost more than the passes that they save


def is_tall(design: Design, rows: int, width: int, loss: Loss) -> bool:
    is_narrow = width <= min(_MOST_COLUMNS, rows)
    return is_narrow and loss.name == "squared_error" and not isinstance(design, Sparse)


class TallSolver(Solver):
    """Works on every feature, and reads the rows again only to validate.

    Its "scores" are the weights with the intercept appended, and its "slopes" their gradient.
    """

    def _prepare(self) -> None:
        self.design = self.working = self.design.in_float64()
        weighted = self.shares * self.targets.T
        self.mean_targets = self.fit_intercept * weighted.sum(axis=2, keepdims=True)
        pulls = self.design.pull(weighted.reshape(-1, weighted.shape[2]))
        self.features, shares = np.arange(pulls.shape[1]), self.shares[:, 0]
        self.fixed_grams.on(self.design, len(self.features), None)
        self.means = self.fixed_grams.means[:, None]
        self.pulls = pulls.reshape(len(shares), -1, pulls.shape[1]) - self.mean_targets * self.means
        self.held_out = [self.design.of_rows(np.flatnonzero(row == 0)) for row in shares[1:]]

    def held_out_scores(self, relaxed: Linear) -> np.ndarray:
        weights = np.concatenate([self.now.model.weights, relaxed.weights], axis=1)
        intercepts = np.concatenate([self.now.model.intercepts, relaxed.intercepts], axis=1)
        parts = [
            design.scores(weights[fold]) + intercepts[fold, :, None]
            for fold, design in enumerate(self.held_out, 1)
        ]
        return np.concatenate(parts, axis=1).reshape(2, self.mask.shape[1], -1)

    def _scores(self, weights: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        return np.concatenate([weights, intercepts[..., None]], axis=2)

    def _slopes(self, scores: np.ndarray) -> np.ndarray:
        weights, intercepts = scores[..., :-1], scores[..., -1:]
        mean_errors = intercepts + weights @ self.means.mT - self.mean_targets
        products = np.array(list(map(sparing_product, weights, self.fixed_grams.products)))
        pull = products - self.pulls + mean_errors * self.means
        return np.concatenate([pull, mean_errors], axis=2)

    def _survey(self) -> None:
        self.gradient = self._working_gradient()

    def _working_gradient(self) -> np.ndarray:
        return self.now.slopes[..., :-1]

    def _intercept_gradient(self) -> np.ndarray:
        return self.now.slopes[..., -1]

    def _is_worth_extrapolating(self) -> bool:
        return True

    def _new_hessian(self, penalty: Penalty) -> Hessian:
        self.hessian_life = np.inf
        return self.fixed_grams.on(self.design, len(self.features), penalty.groups)
