"""Sparse linear regression."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags, check_array

from radar_jax._support import checks
from radar_jax.estimators._fit.estimator import FittingEstimator
from radar_jax.estimators._inputs import is_finite_vector
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._stream.estimator import StreamingEstimator


class RadarRegressor(MultiOutputMixin, RegressorMixin, FittingEstimator, StreamingEstimator):
    """Sparse linear regression that needs no scaling and no tuning.

    `fit` lowers an l1 penalty in epochs. Validation chooses where to stop, and how far to relax the
    lasso on the columns selected. `partial_fit` makes one pass, and tunes its penalty by predicting
    rows before it learns from them.

    Args:
        loss: "squared_error", "huber", or "poisson" for counts and rates, with a log link.
        alpha: A fixed penalty on the coefficients in your units, which gives the plain lasso of
            scikit-learn's `Lasso`; 0 is the unpenalised fit. The default chooses a penalty from the
            data, on internally scaled columns.
        huber_delta: The residual at which the Huber loss turns linear. The default is the targets'
            median absolute deviation.
        l1_ratio: The l1 share of the penalty, as in `ElasticNet`. The rest is a ridge.
        penalty_factor: A multiplier of each feature's penalty, used as given, and equal within a
            group. 0 leaves a feature unpenalised, and so always in the model.
        positive: Whether to forbid negative coefficients.
        groups: A label for each feature. Features with the same label enter or leave together.
        joint: Whether all outputs use the same features.
        fit_intercept: Whether to fit an intercept, which is never penalised.
        strictness: For `partial_fit` without `alpha`: a higher value asks more evidence of a
            feature, and so gives a smaller model.
        half_life: For `partial_fit`: the number of rows over which a row's weight halves, so that
            the model follows a relation that changes. The default forgets nothing.
        infer: The columns for which `intervals` gives confidence intervals: their numbers, or their
            names in a data frame. Each costs about as much as one more pass of `partial_fit`.
        tol: With a fixed `alpha`, the optimality conditions hold to about `tol * alpha`.
        max_iter: The most sweeps and exact steps of the solver that `fit` spends on one penalty.
        progress: Whether to show a progress bar.
        random_state: Seeds the validation folds.
        cv: For `fit` without `alpha`: a number of folds, a scikit-learn splitter or a list of
            (train, test) indices. The default shuffles, and keeps copies of a row in one fold.
        weights_are_counts: Whether a `sample_weight` of k stands for k independent rows, as for
            successes out of trials. By default weights are relative, and a row is one observation.

    Attributes:
        coef_: Of shape (features,), or (outputs, features) for a two-dimensional `y`.
        intercept_: A number, or one for each output.
        alpha_: After `fit`: the penalty used.
        relaxation_: After `fit`: the share of the penalty that was undone on the selected columns.
        n_iter_: After `fit`: the solver's sweeps and exact steps, each over a working set.
        ignored_rows_: After `fit`: the rows left out for holding an extreme cell.
        running_score_: After `partial_fit`: the share of a constant model's loss that the model
            removed on rows that it had not yet learned from. Recent rows count for more.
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
        infer: Any = None,
        tol: float = 1e-7,
        max_iter: int = 20_000,
        progress: bool = False,
        random_state: Any = None,
        cv: Any = None,
        weights_are_counts: bool = False,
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
        self.infer = infer
        self.tol = tol
        self.max_iter = max_iter
        self.progress = progress
        self.random_state = random_state
        self.cv = cv
        self.weights_are_counts = weights_are_counts

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from the next rows of a stream. A call that fails leaves the model as it was.

        The result does not depend on how the rows are cut into calls. After `fit`, it goes on from
        the fitted model. Settings may change between calls, but for `loss` and `fit_intercept`. It
        warns once if it predicts clearly worse than a constant, or if the rows' order misleads it.
        """
        return self._partial_fit(X, y, sample_weight)

    def predict(self, X: Any) -> np.ndarray:
        """The predicted target of each row. For the Poisson loss that is the mean."""
        scores = self._scores(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def _encode(
        self, y: Any, weights: np.ndarray, *, reset: bool, streaming: bool, classes: Any = None
    ) -> tuple[np.ndarray, np.ndarray, Loss]:
        if not is_finite_vector(y):
            y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        y = y.astype(float, copy=False)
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags
