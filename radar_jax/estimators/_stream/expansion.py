"""The quadratic that stands in for each row's loss. Values have the shape (outputs, rows)."""

import numpy as np
from scipy import special

from radar_jax.estimators._losses import Loss

Array = np.ndarray
_LEAST_CURVATURE = 1e-12  # so that a block of sure rows still has a mean
_LEAST_MEAN = 1e-30  # stands for a mean count of zero, in any units


def expand(loss: Loss, scores: Array, targets: Array) -> tuple[Array, Array]:
    """Each row's residual r, which is minus the slope, and its curvature h.

    For a likelihood, h lies between the second derivative and |r|/2 or y. On average they agree,
    and the blend keeps the step r/h bounded on a row that the model thought impossible.
    """
    r = -loss.slope(scores.T, targets.T).T
    if loss.name == "squared_error":
        return r, np.ones(r.shape)
    if loss.name == "huber":
        return r, 1 / np.maximum(np.abs(targets - scores) / loss.delta, 1)
    mean = targets - r
    if loss.name == "poisson":
        h = (mean + targets) / 2
        return r, np.maximum(h, _LEAST_CURVATURE * h.max(axis=1, keepdims=True) + _LEAST_MEAN)
    h = np.abs(r)
    if loss.name in ("logistic", "multinomial"):
        h = mean * (1 - mean) * 0.5 + h * 0.25
    return r, np.maximum(h, _LEAST_CURVATURE)


def constant_scores(loss: Loss, mean: Array, rows: float) -> Array:
    """The best constant scores for this many targets of this mean."""
    if loss.is_regression:
        return mean
    if loss.name == "poisson":
        return np.asarray(np.log(np.where(mean > 0, mean, _LEAST_MEAN)))
    share = (rows * mean + 0.5) / (rows + max(len(mean), 2) / 2)
    if loss.name == "multinomial":
        return np.asarray(np.log(share))
    logit = special.logit(share)
    if loss.name == "logistic":
        return np.asarray(logit)
    return np.asarray(logit / 2 if loss.name == "exponential" else np.sign(logit))
