"""The estimators' losses with their slopes, on the host, where the scores are formed.

Scores have the outputs on their last axis. Class targets are 0/1 indicators.
"""

import dataclasses

import numpy as np
from scipy import special

_HINGE_ROUNDING = 0.25  # the accelerated rule needs a slope without jumps
_STEEPEST_EXPONENT = 10.0
_LARGEST_LOG_MEAN = 300.0  # keeps the square of a Poisson mean finite


@dataclasses.dataclass(frozen=True)
class Loss:
    name: str
    delta: float = np.inf  # where the Huber loss turns linear

    @property
    def is_regression(self) -> bool:
        """Whether the loss is a function of the residual, so that targets can be standardised."""
        return self.name in ("squared_error", "huber")

    def value(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The loss of each row, summed over outputs."""
        if self.name == "multinomial":
            return np.asarray(-(targets * special.log_softmax(scores, axis=-1)).sum(axis=-1))
        if self.name == "poisson":  # half the deviance, which is zero for a perfect fit
            ratios = special.xlogy(targets, targets) - targets * scores
            return np.asarray((_poisson_mean(scores) - targets + ratios).sum(axis=-1))
        error = (1 - 2 * targets) * scores
        if self.is_regression:
            values = special.huber(self.delta, scores - targets)
        elif self.name == "logistic":
            values = np.logaddexp(0, error)
        elif self.name == "hinge":
            values = special.huber(_HINGE_ROUNDING, np.maximum(1 + error, 0)) / _HINGE_ROUNDING
        else:
            capped = np.minimum(error, _STEEPEST_EXPONENT)
            values = np.exp(capped) * (1 + error - capped)
        return np.asarray(values.sum(axis=-1))

    def slope(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if self.is_regression:
            return np.clip(scores - targets, -self.delta, self.delta)
        if self.name == "multinomial":
            return np.asarray(special.softmax(scores, axis=-1) - targets)
        if self.name == "poisson":
            return np.asarray(_poisson_mean(scores) - targets)
        if self.name == "logistic":
            return np.asarray(special.expit(scores) - targets)
        sign = 1 - 2 * targets
        if self.name == "hinge":
            return np.asarray(sign * np.clip((1 + sign * scores) / _HINGE_ROUNDING, 0, 1))
        return np.asarray(sign * np.exp(np.minimum(sign * scores, _STEEPEST_EXPONENT)))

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


def _poisson_mean(scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.minimum(scores, _LARGEST_LOG_MEAN)))


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf"))
