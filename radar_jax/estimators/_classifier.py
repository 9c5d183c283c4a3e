"""Sparse linear classification."""

from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from radar_jax._support import checks
from radar_jax.estimators._fit.estimator import FittingEstimator
from radar_jax.estimators._inputs import check_labels_present, is_finite_vector
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._stream.estimator import StreamingEstimator


def _has_probabilities(estimator: "RadarClassifier") -> bool:
    if estimator.loss == "hinge":
        raise AttributeError("The hinge loss gives no probabilities.")
    return True


class RadarClassifier(ClassifierMixin, FittingEstimator, StreamingEstimator):
    """Sparse linear classification that needs no scaling and no tuning.

    Arguments and attributes not listed here are those of `RadarRegressor`.

    Args:
        loss: "logistic", which is multinomial for several classes, or "hinge" or "exponential",
            which are one against the rest. The hinge's corner is rounded over a width of 0.25.
        alpha: A fixed penalty: 1 / (C · total weight) in `LogisticRegression`'s terms. Without
            weights, the total is the number of rows.
        joint: Whether all classes use the same features.
        strictness: For `partial_fit` without `alpha`. The default aims at the best predictions;
            1 or more keeps false positives out.
        class_weight: A dict from labels to weights, or "balanced" (in `fit` only).

    Attributes:
        classes_: The labels, sorted.
        coef_: Of shape (1, features) for two classes, and otherwise (classes, features).

    Example:
        >>> from sklearn.datasets import load_wine
        >>> from radar_jax.estimators import RadarClassifier
        >>> X, y = load_wine(return_X_y=True)
        >>> RadarClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
        True
    """

    __module__ = "radar_jax.estimators"  # the path that pickles record
    _losses = ("logistic", "hinge", "exponential")
    _default_strictness = 0.7

    def __init__(
        self,
        *,
        loss: str = "logistic",
        alpha: float | None = None,
        class_weight: Any = None,
        l1_ratio: float = 1.0,
        penalty_factor: Any = None,
        positive: bool = False,
        groups: Any = None,
        joint: bool = False,
        fit_intercept: bool = True,
        strictness: float = 0.7,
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
        self.class_weight = class_weight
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

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn from the next rows of a stream, as `RadarRegressor.partial_fit` does.

        The first call needs `classes`: every label that the stream will hold. The rows must not
        arrive sorted by class.
        """
        return self._partial_fit(X, y, sample_weight, classes)

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class, or for two classes one score, positive for `classes_[1]`."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The predicted label of each row."""
        scores = self.decision_function(X)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[best])

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even for extreme scores."""
        scores = self._scores(X)
        if self.loss == "exponential":  # its minimiser is half the log-odds
            scores = 2 * scores if scores.shape[1] == 1 else special.log_expit(2 * scores)
        if scores.shape[1] == 1:
            return np.asarray(special.log_expit(np.hstack([-scores, scores])))
        return np.asarray(special.log_softmax(scores, axis=1))

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class. The hinge loss has none."""
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def _encode(
        self, y: Any, weights: np.ndarray, *, reset: bool, streaming: bool, classes: Any = None
    ) -> tuple[np.ndarray, np.ndarray, Loss]:
        if not is_finite_vector(y):
            check_labels_present(np.asarray(y).ravel())
            y = column_or_1d(y, warn=True)
            assert_all_finite(y, input_name="y")
        if not streaming:
            check_classification_targets(y)
            if len(present := np.unique(y[weights > 0])) == 1:
                raise ValueError(f"y holds only one class, {present.tolist()[0]!r}; fit needs two.")
            self.classes_: np.ndarray = np.unique(y)
        elif reset:
            check_labels_present(np.asarray([] if classes is None else classes).ravel(), "classes")
            if classes is None or len(np.unique(classes)) < 2:
                raise ValueError("The first partial_fit needs classes, with at least two labels.")
            self.classes_ = np.unique(classes)
        elif classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise ValueError(f"classes={classes!r} differs from the earlier {self.classes_!r}.")

        is_member = (y == self.classes_[:, None]).T  # reductions over the classes are then fast
        if len(unknown := y[~is_member.any(axis=1)]):
            raise ValueError(
                f"y holds the unknown label {unknown.tolist()[0]!r}; classes are {self.classes_!r}."
            )
        if self.class_weight is not None:
            weights = weights * (is_member @ self._class_weights(weights @ is_member, streaming))
        if len(self.classes_) == 2:
            return is_member[:, 1:].astype(float), weights, Loss(self.loss)
        name = "multinomial" if self.loss == "logistic" else self.loss
        return is_member.astype(float, order="C"), weights, Loss(name)

    def _class_weights(self, totals: np.ndarray, streaming: bool) -> np.ndarray:
        if isinstance(self.class_weight, dict):
            labels = self.classes_.tolist()
            # Spare keys are fine if every class has one, since a fold may lack a class.
            spare = [key for key in self.class_weight if key not in labels]
            if spare and not all(label in self.class_weight for label in labels):
                raise ValueError(f"class_weight names {spare}, but the classes are {labels}.")
            values = np.array([self.class_weight.get(label, 1.0) for label in labels])
            checks.check_at_least("class_weight", values, 0)
            return values
        if self.class_weight != "balanced" or streaming:
            raise ValueError(
                f"class_weight must be a dict, or 'balanced' in fit only, since a stream's class "
                f"shares are unknown; got {self.class_weight!r}."
            )
        return np.asarray(totals.sum() / len(totals) / np.where(totals > 0, totals, np.inf))
