"""The estimators' `fit`."""

import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, check_random_state

from radar_jax._support.progress import progress_bar
from radar_jax.estimators._fit.path import Search
from radar_jax.estimators._fit.problem import Model, Problem
from radar_jax.estimators._fit.splits import Split, default_splits, given_splits
from radar_jax.estimators._infer.estimator import InferringEstimator
from radar_jax.estimators._inputs import check_labels_present
from radar_jax.estimators._threads import one_blas_thread

_SELECTOR_FLOOR = 1e-5  # scikit-learn's, which no estimator can lower
_NO_GAIN = 0.99  # of the first model's loss
_SEPARABLE = (
    "The classes are separable, so at alpha=0 the coefficients have no finite best value and "
    "their size is arbitrary. Use a positive alpha, or leave it out."
)
_ONLY_COPIES = (
    "Most rows are copies or near copies of others, and the model predicts next to nothing about "
    "rows that are new. If your future rows will repeat these, pass cv=KFold(shuffle=True)."
)


class FittingEstimator(InferringEstimator):
    @property
    def penalty(self) -> str:
        """Always "l1". `SelectFromModel` reads this only to choose its default threshold."""
        sizes = np.abs(np.atleast_2d(getattr(self, "coef_", 0))).sum(axis=0)
        if lost := np.count_nonzero((sizes > 0) & (sizes < _SELECTOR_FLOOR)):
            warnings.warn(
                f"SelectFromModel's default threshold of {_SELECTOR_FLOOR:g} drops {lost} of this "
                f"model's nonzero features. Pass it threshold=1e-300 to keep them all.",
                UserWarning,
                stacklevel=2,
            )
        return "l1"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit from scratch, making as many passes over the rows as it takes.

        Args:
            X: The features: an array, a memory map, a data frame or a SciPy sparse matrix.
            y: The targets.
            sample_weight: Non-negative weights. A row of weight zero counts as absent.
            groups: A label for each row, such as its subject. Validation keeps a group's rows in
                one fold, or hands the labels to `cv`.
        """
        with self._all_or_nothing(), one_blas_thread():
            self._forget("_stream")
            rows, loss, structure = self._checked(X, y, sample_weight, reset=True, streaming=False)
            if not rows.weights.any():
                raise ValueError("sample_weight is zero for every row.")
            self._infer_from_all(rows, loss)
            is_fixed = self.alpha is not None
            problem = Problem(rows, loss, structure, bool(self.fit_intercept), is_fixed)
            with progress_bar(None, bool(self.progress), "epoch") as tick:
                search = Search(problem, self.max_iter, tick)
                if not is_fixed and problem.strengths.any():
                    path = search.by_validation(self._splits(problem, rows.x, y, groups))
                else:
                    path = search.down_to(float(self.alpha or 0), self.tol)
            coef = _stacked(path.models, structure.outputs * problem.width)
            self._set_model(*path.models[path.chosen])
            self.alpha_, self.relaxation_ = float(path.alphas[path.chosen]), float(path.relaxation)
            self.n_iter_, self.ignored_rows_ = max(path.sweeps, 1), problem.ignored_rows
            self.path_ = Bunch(coef=coef, alpha=path.alphas, validation_loss=path.validation_loss)
        if path.is_separated:
            warnings.warn(_SEPARABLE, ConvergenceWarning, stacklevel=2)
        elif not path.has_converged:
            message = f"The fit did not converge in max_iter={self.max_iter} sweeps at alpha="
            warnings.warn(f"{message}{self.alpha_:.3g}. Raise max_iter.", ConvergenceWarning, 2)
        losses = path.validation_loss
        if problem.distinct_share <= 0.5 and losses[path.chosen] > _NO_GAIN * losses[0]:
            warnings.warn(_ONLY_COPIES, UserWarning, stacklevel=2)
        return self

    def _splits(self, problem: Problem, x: Any, y: Any, groups: Any) -> list[Split]:
        if groups is not None:
            if np.shape(groups) != x.shape[:1]:
                raise ValueError(
                    f"fit's groups must hold one label for each of the {x.shape[0]} rows, got "
                    f"shape {np.shape(groups)}. Groups of features go to the constructor."
                )
            check_labels_present(np.asarray(groups), "groups")
        if self.cv is None:
            return default_splits(problem, groups, check_random_state(self.random_state))
        return given_splits(problem, self.cv, x, y, groups)


def _stacked(models: list[Model], width: int) -> sparse.csr_array:
    cells, coef, _ = zip(*models, strict=True)
    starts = np.cumsum([0, *map(len, cells)])
    parts = np.concatenate(coef), np.concatenate(cells), starts
    return sparse.csr_array(parts, shape=(len(models), width))
