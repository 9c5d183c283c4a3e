"""The estimators' `fit`."""

import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, check_random_state

from radar_jax._support.progress import progress_bar
from radar_jax.estimators._base import LinearEstimator
from radar_jax.estimators._fit.path import Search


class FittingEstimator(LinearEstimator):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit from scratch, making as many passes over the rows as it takes.

        Args:
            X: The features: an array, a memory map, a data frame or a SciPy sparse matrix.
            y: The targets.
            sample_weight: Non-negative weights. A row of weight zero counts as absent.
        """
        with self._all_or_nothing():
            self._forget("_stream")
            rows, loss, structure = self._checked(X, y, sample_weight, reset=True, streaming=False)
            if not rows.weights.any():
                raise ValueError("sample_weight is zero for every row.")
            random = check_random_state(self.random_state)
            search = Search(
                loss, structure, self.fit_intercept, self.alpha, self.tol, self.max_iter, random
            )
            with progress_bar(None, bool(self.progress), "epoch") as tick:
                fit = search.run(*rows, tick)
            chosen = fit.path[fit.chosen]
            self._set_model(chosen.coef, chosen.intercept)
            self.alpha_, self.n_iter_, self.ignored_rows_ = (
                chosen.alpha,
                fit.passes,
                fit.ignored_rows,
            )
            self.path_ = Bunch(
                coef=sparse.vstack([point.coef for point in fit.path], format="csr"),
                alpha=np.array([point.alpha for point in fit.path]),
                validation_loss=np.array([point.validation_loss for point in fit.path]),
            )
        if not fit.has_converged:
            warnings.warn(
                f"The fit did not converge in max_iter={self.max_iter} passes at alpha="
                f"{chosen.alpha:.3g}. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self
