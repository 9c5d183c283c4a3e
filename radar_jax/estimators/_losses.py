"""The estimators' losses with their slopes, on the host, where the scores are formed.

Scores have the outputs on their last axis. Class targets are 0/1 indicators.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

_HINGE_ROUNDING = 0.25  # Newton's method needs a slope without jumps
_STEEPEST_EXPONENT = 10.0
# The multinomial Hessian is at most twice its diagonal. Against this multiple of the diagonal, a
# Newton step overshoots by at most a third, which momentum tolerates.
_COUPLING = 1.5
_LARGEST_LOG_MEAN = 300.0  # keeps the square of a Poisson mean finite


@dataclasses.dataclass(frozen=True)
class Loss:
    name: str
    delta: Any = np.inf  # where the Huber loss turns linear: a number, or one for each output

    @property
    def is_regression(self) -> bool:
        """Whether the loss is a function of the residual, so that targets can be standardised."""
        return self.name in ("squared_error", "huber")

    @property
    def caution(self) -> float:
        """The factor by which `curvature` is overstated."""
        return _COUPLING if self.name == "multinomial" else 1.0

    def value(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The loss of each row, summed over outputs."""
        if self.name == "multinomial":
            shifted = scores - scores.max(axis=-1, keepdims=True)
            log_total = np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
            return np.asarray((targets * (log_total - shifted)).sum(axis=-1))
        if self.name == "poisson":  # half the deviance, which is zero for a perfect fit
            ratios = special.xlogy(targets, targets) - targets * scores
            return _summed(_poisson_mean(scores) - targets + ratios)
        if self.name == "squared_error":
            return _summed(np.square(scores - targets)) * 0.5
        if self.name == "huber":
            slopes = self.slope(scores, targets)
            return _summed(slopes * (scores - targets - slopes / 2))
        error = (1 - 2 * targets) * scores
        if self.name == "logistic":
            values = np.maximum(error, 0) + np.log1p(np.exp(-np.abs(error)))
        elif self.name == "hinge":
            values = special.huber(_HINGE_ROUNDING, np.maximum(1 + error, 0)) / _HINGE_ROUNDING
        else:
            capped = np.minimum(error, _STEEPEST_EXPONENT)
            values = np.exp(capped) * (1 + error - capped)
        return _summed(values)

    def slope(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if self.name == "squared_error":
            return np.asarray(scores - targets)
        if self.name == "huber":
            return np.clip(scores - targets, -self.delta, self.delta)
        if self.name == "multinomial":
            return np.asarray(_softmax(scores) - targets)
        if self.name == "poisson":
            return np.asarray(_poisson_mean(scores) - targets)
        if self.name == "logistic":
            return np.asarray(_expit(scores) - targets)
        sign = 1 - 2 * targets
        if self.name == "hinge":
            return np.asarray(sign * np.clip((1 + sign * scores) / _HINGE_ROUNDING, 0, 1))
        return np.asarray(sign * np.exp(np.minimum(sign * scores, _STEEPEST_EXPONENT)))

    def curvature(self, scores: np.ndarray, targets: np.ndarray, damping: float) -> np.ndarray:
        """The second derivative in each score, plus `damping` times a stand-in that is never zero.

        The stand-in keeps a Newton step finite where the loss is straight.
        """
        if self.name == "squared_error":
            return np.ones_like(scores)
        if self.name == "huber":
            distance = np.maximum(np.abs(scores - targets) / self.delta, 1)
            return np.where(distance > 1, damping / distance, 1.0)
        if self.name == "hinge":
            distance = np.abs(2 * (1 + (1 - 2 * targets) * scores) / _HINGE_ROUNDING - 1)
            return np.where(distance > 1, damping / np.maximum(distance, 1), 1) / _HINGE_ROUNDING
        if self.name == "exponential":
            return np.abs(self.slope(scores, targets))
        if self.name == "poisson":
            return np.asarray(_poisson_mean(scores) + damping * targets)
        means = _softmax(scores) if self.name == "multinomial" else _expit(scores)
        variances = means * (1 - means) + damping / 4 * np.abs(means - targets)
        return np.asarray(variances * self.caution)

    def standardise(
        self, targets: np.ndarray, weights: np.ndarray, fit_intercept: bool
    ) -> tuple[np.ndarray, float, "Loss"]:
        """An offset and a scale that bring regression targets near one, and the loss for those.

        A Huber loss whose `delta` is infinite gets the targets' median absolute deviation.
        """
        offset = np.zeros(targets.shape[1])
        if not self.is_regression:
            return offset, 1.0, self
        if self.name == "huber":
            offset = fit_intercept * _median(targets, weights)
            typical = float(_median(np.abs(targets - offset), weights).mean())
        else:
            offset = fit_intercept * np.average(targets, axis=0, weights=weights)
            typical = 0.0
        scale = typical or float(np.average(np.abs(targets - offset), 0, weights).mean()) or 1.0
        is_automatic = self.name == "huber" and np.isinf(self.delta)
        return offset, scale, Loss(self.name, 1.0 if is_automatic else self.delta / scale)


def _summed(values: np.ndarray) -> np.ndarray:
    """Over outputs. NumPy is slow to sum one."""
    return values[..., 0] if values.shape[-1] == 1 else np.asarray(values.sum(axis=-1))


def _expit(scores: np.ndarray) -> np.ndarray:
    """Several times faster than SciPy's, as is `_softmax`."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-scores)))


def _softmax(scores: np.ndarray) -> np.ndarray:
    shares = scores - scores.max(axis=-1, keepdims=True)
    np.exp(shares, out=shares)
    shares *= 1 / shares.sum(axis=-1, keepdims=True)
    return np.asarray(shares)


def _poisson_mean(scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.minimum(scores, _LARGEST_LOG_MEAN)))


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf"))
