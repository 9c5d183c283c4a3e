"""Sparse linear regression."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from radar_jax._support import checks
from radar_jax.estimators._fit.estimator import FittingEstimator
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._stream.estimator import StreamingEstimator


class RadarRegressor(MultiOutputMixin, RegressorMixin, FittingEstimator, StreamingEstimator):
    """Sparse linear regression that needs no scaling and no tuning.

    `fit` lowers an l1 penalty in epochs and stops where validation says. `partial_fit` makes one
    pass with `auto_radar`.

    Args:
        loss: "squared_error" or "huber".
        alpha: A fixed penalty for `fit`, on the coefficients in your units, as in scikit-learn's
            `Lasso`. The default chooses a penalty by validation, on internally scaled columns.
        huber_delta: The residual at which the Huber loss turns linear. The default is the targets'
            median absolute deviation.
        groups: A label for each feature. Features with the same label enter or leave together.
        joint: Whether all outputs use the same features.
        fit_intercept: Whether to fit an intercept, which is never penalised.
        strictness: For `partial_fit`: multiplies the evidence that a feature needs to enter.
        tol: With a fixed `alpha`, the optimality conditions hold to about `tol * alpha`.
        max_iter: The most passes that `fit` spends on one penalty.
        progress: Whether to show a progress bar.
        random_state: Seeds the validation folds.

    Attributes:
        coef_: Of shape (features,), or (outputs, features) for a two-dimensional `y`.
        intercept_: A number, or one for each output.
        alpha_: After `fit`: the penalty used.
        n_iter_: After `fit`: the passes made, most of them over a subset of the columns.
        ignored_rows_: After `fit`: the rows left out for holding an extreme cell.
        path_: The model over the epochs. `path_.coef` is sparse, with one flattened `coef_` in each
            row. With it come `alpha` and `validation_loss` after `fit`, or `rows` after
            `partial_fit`.

    Example:
        >>> import numpy as np
        >>> from radar_jax.estimators import RadarRegressor
        >>> X = np.random.default_rng(0).normal(size=(200, 50))
        >>> model = RadarRegressor(random_state=0).fit(X, 3 * X[:, 7] + 100)
        >>> np.flatnonzero(model.coef_).tolist(), round(model.intercept_)
        ([7], 100)
    """

    __module__ = "radar_jax.estimators"  # the path that pickles record
    _losses = ("squared_error", "huber", "poisson")

    def __init__(
        self,
        *,
        loss: str = "squared_error",
        alpha: float | None = None,
        huber_delta: float | None = None,
        l1_ratio: float = 1.0,
        penalty_factor: Any = None,
        positive: bool = False,
        groups: Any = None,
        joint: bool = False,
        fit_intercept: bool = True,
        strictness: float = 1.0,
        half_life: float | None = None,
        tol: float = 1e-7,
        max_iter: int = 20_000,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.huber_delta = huber_delta
        self.l1_ratio = l1_ratio
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.groups = groups
        self.joint = joint
        self.fit_intercept = fit_intercept
        self.strictness = strictness
        self.half_life = half_life
        self.tol = tol
        self.max_iter = max_iter
        self.progress = progress
        self.random_state = random_state

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from the next rows of a stream. A call that fails leaves the model as it was.

        The result does not depend on how the rows are cut into calls. The first few hundred rows
        go to finding the data's scale, and until then the coefficients stay as they were.
        """
        return self._partial_fit(X, y, sample_weight)

    def predict(self, X: Any) -> np.ndarray:
        """The predicted target of each row."""
        scores = self._scores(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def _encode(
        self, y: Any, weights: np.ndarray, *, reset: bool, streaming: bool, classes: Any = None
    ) -> tuple[np.ndarray, np.ndarray, Loss]:
        y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        if reset:
            self._is_target_flat = y.ndim == 1
        if self.loss == "poisson" and y.min() < 0:
            raise ValueError(
                f"The Poisson loss needs y to be at least 0, but it holds {y.min():g}."
            )
        loss = Loss(self.loss)
        if self.huber_delta is not None:
            checks.check_positive("huber_delta", self.huber_delta)
            loss = Loss(self.loss, float(self.huber_delta)) if self.loss == "huber" else loss
        return y.reshape(len(y), -1), weights, loss

    def _publish(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        flat = self._is_target_flat
        self.coef_, self.intercept_ = (coef[0], float(intercept[0])) if flat else (coef, intercept)
