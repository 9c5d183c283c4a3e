"""The quadratic that stands in for each row's loss. Values have the shape (outputs, rows)."""

import numpy as np
from scipy import special

from radar_jax.estimators._losses import Loss

Array = np.ndarray
_LEAST_CURVATURE = 1e-12  # so that a block of sure rows still has a mean
_ABSURD_LOGIT = 30.0  # a wrong prediction this sure comes from a column that changed its scale
_ABSURD_LOG_MEAN = 5.0  # above every count in the block, or all of them below their mean
_LEAST_MEAN = 1e-30  # stands for a mean count of zero, in any units


def expand(loss: Loss, scores: Array, targets: Array, constant: Array) -> tuple[Array, Array]:
    """Each row's residual r, which is minus the slope, and its curvature h.

    For a likelihood, h lies between the second derivative and |r|/2 or y. On average they agree,
    and the blend keeps the step r/h bounded on a row that the model thought impossible. Absurd
    scores are replaced by the constant model's, since the loss's shape there says nothing.
    """
    if loss.name == "squared_error":
        return targets - scores, np.ones(scores.shape)
    if loss.name == "huber":
        residual = targets - scores
        h = 1 / np.maximum(np.abs(residual) / loss.delta, 1)
        return h * residual, h
    if loss.name == "poisson":
        highest = np.maximum(np.log(targets.max(axis=1)), constant)[:, None]
        level = np.log(targets.mean(axis=1))
        is_low = scores.max(axis=1) < level - _ABSURD_LOG_MEAN
        is_absurd = (scores > highest + _ABSURD_LOG_MEAN) | is_low[:, None]
        is_absurd |= scores < np.log(targets) - _ABSURD_LOGIT
        constant = np.maximum(constant, level)
    elif loss.name == "multinomial":
        is_absurd = scores.max(axis=0) - (targets * scores).sum(axis=0) > _ABSURD_LOGIT
    else:
        is_absurd = (1 - 2 * targets) * scores > _ABSURD_LOGIT
    at = np.where(is_absurd, constant[:, None], scores)
    residual = -loss.slope(at.T, targets.T).T
    mean = targets - residual
    if loss.name == "poisson":
        h = np.maximum(mean + targets, _LEAST_CURVATURE * np.exp(highest)) / 2
    elif loss.name in ("logistic", "multinomial"):
        h = np.maximum(mean * (1 - mean) / 2 + np.abs(residual) / 4, _LEAST_CURVATURE)
    else:
        h = np.maximum(np.abs(residual), _LEAST_CURVATURE)
    return residual - h * (scores - at), h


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
    return np.asarray({"logistic": logit, "exponential": logit / 2}.get(loss.name, np.sign(logit)))
