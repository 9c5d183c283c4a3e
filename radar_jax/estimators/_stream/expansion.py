"""The quadratic that stands in for each row's loss. Values have the shape (outputs, rows)."""

import numpy as np
from scipy import special

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._losses import Loss

Array = np.ndarray
_LEAST_CURVATURE = 1e-12  # so that a block of sure rows still has a mean
_ABSURD_LOGIT = 30.0  # a wrong prediction this sure comes from a column that changed its scale
_ABSURD_LOG_MEAN = 5.0  # above every count in the block, or all of them below their mean
_LEAST_MEAN = 1e-30  # stands for a mean count of zero, in any units


def expand(loss: Loss, scores: Array, targets: Array, constant: Array) -> tuple[Array, Array, bool]:
    """Each row's residual r, which is minus the slope, its curvature h, and whether any is absurd.

    For a likelihood, h lies between the second derivative and |r|/2 or y. On average they agree,
    and the blend keeps the step r/h bounded on a row that the model thought impossible. Absurd
    scores are replaced by the constant model's, since the loss's shape there says nothing.
    """
    if loss.name == "squared_error":
        return targets - scores, np.ones(scores.shape), False
    if loss.name == "huber":
        residual = targets - scores
        h = 1 / np.maximum(np.abs(residual) / loss.delta, 1)
        return h * residual, h, False
    if loss.name in ("logistic", "multinomial"):
        return _expand_labels(scores, targets, constant)
    if loss.name == "poisson":
        highest = np.maximum(np.log(targets.max(axis=1)), constant)[:, None]
        level = np.log(targets.mean(axis=1))
        is_low = scores.max(axis=1) < level - _ABSURD_LOG_MEAN
        is_absurd = (scores > highest + _ABSURD_LOG_MEAN) | is_low[:, None]
        is_absurd |= scores < np.log(targets) - _ABSURD_LOGIT
        constant = np.maximum(constant, level)
    else:
        is_absurd = (1 - 2 * targets) * scores > _ABSURD_LOGIT
    at = np.where(is_absurd, constant[:, None], scores)
    residual = -loss.slope(at.T, targets.T).T
    mean = targets - residual
    if loss.name == "poisson":
        h = np.maximum(mean + targets, _LEAST_CURVATURE * np.exp(highest)) / 2
    else:
        h = np.maximum(np.abs(residual), _LEAST_CURVATURE)
    return residual - h * (scores - at), h, bool(is_absurd.any())


@kernel
def _expand_labels(scores: Array, targets: Array, constant: Array) -> tuple[Array, Array, bool]:
    """The softmax loss. A single output is the logistic one: its rival class has a score of 0."""
    outputs, r, h = len(scores), np.empty(scores.shape), np.empty(scores.shape)
    rival, at = 0.0 if outputs == 1 else -np.inf, np.empty(outputs)
    has_absurd = False
    for i in range(scores.shape[1]):
        top, own = rival, 0.0
        for k in range(outputs):
            at[k], top, own = (
                scores[k, i],
                max(top, scores[k, i]),
                own + targets[k, i] * scores[k, i],
            )
        if top - own > _ABSURD_LOGIT:
            top, has_absurd = rival, True
            for k in range(outputs):
                at[k], top = constant[k], max(top, constant[k])
        total = np.exp(rival - top) if outputs == 1 else 0.0
        for k in range(outputs):
            h[k, i] = np.exp(at[k] - top)
            total += h[k, i]
        for k in range(outputs):
            mean = h[k, i] / total
            residual = targets[k, i] - mean
            h[k, i] = max(mean * (1 - mean) / 2 + abs(residual) / 4, _LEAST_CURVATURE)
            r[k, i] = residual - h[k, i] * (scores[k, i] - at[k])
    return r, h, has_absurd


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
