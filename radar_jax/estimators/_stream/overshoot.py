"""A check of a young stream's model on its latest rows.

The estimate is debiased column by column, so until the iterate settles, strongly correlated columns
each make up for the same shortfall. Gradients cannot show that overshoot, but rows can.
"""

import numpy as np
from scipy import sparse

from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix
from radar_jax.estimators._rows import Rows

_ROWS, _YOUNG = 128, 8192
_SHARES = 2 ** (-np.arange(25) / 4)
_CLEAR_GAIN = 0.1  # of the loss; on this many rows, chance gives about 0.01


def recent_rows(earlier: Rows | None, new: Rows, seen: int) -> Rows | None:
    if seen >= _YOUNG:
        return None
    new = new.latest(_ROWS)
    if earlier is None:
        return new
    return earlier.part(max(len(earlier.weights) + len(new.weights) - _ROWS, 0)).join(new)


def scores(x: Matrix, flat: sparse.csr_array, intercepts: np.ndarray) -> np.ndarray:
    outputs, features = np.divmod(flat.indices.astype(np.int64), x.shape[1])
    used, places = np.unique(features, return_inverse=True)
    coef = np.zeros((len(used), len(intercepts)))
    coef[places, outputs] = flat.data
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(x[:, used] @ coef + intercepts)


def share_to_keep(
    loss: Loss, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> float:
    """The factor on the scores that fits best, or one unless that is clearly better."""
    # The largest scores may come from wild cells, which say nothing of the model.
    usual = np.argsort(np.abs(scores).max(axis=1))[: len(scores) - len(scores) // 20]
    with np.errstate(over="ignore", invalid="ignore"):
        losses = loss.value(_SHARES[:, None, None] * scores[usual], targets[usual]) @ weights[usual]
    is_clear = losses.min() < (1 - _CLEAR_GAIN) * losses[0]
    return float(_SHARES[losses.argmin()]) if is_clear else 1.0
