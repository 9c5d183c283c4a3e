"""Which coefficients of which model are asked about."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Rows

Array = np.ndarray
_LARGEST_LOG_MEAN = 300.0  # keeps the square of a Poisson mean finite
_LEAST_VARIANCE = 1e-100  # so that every row has a positive weight


class Question(NamedTuple):
    columns: Array
    loss_name: str
    fit_intercept: bool

    @property
    def loss(self) -> Loss:
        return Loss(self.loss_name)

    @property
    def is_linear(self) -> bool:
        return self.loss_name == "squared_error"

    def moments(self, scores: Array) -> tuple[Array, Array]:
        """The target's mean at these scores, and the loss's curvature."""
        if self.is_linear:
            return scores, np.ones_like(scores)
        if self.loss_name == "poisson":
            mean = np.exp(np.minimum(scores, _LARGEST_LOG_MEAN))
            return mean, np.maximum(mean, _LEAST_VARIANCE)
        mean = special.expit(scores)
        return mean, np.maximum(mean * special.expit(-scores), _LEAST_VARIANCE)

    def unit(self, targets: Array) -> float:
        """One event, which is less than 1 among rates. The squared loss has none."""
        return 0.0 if self.is_linear else float(targets.min(initial=1, where=targets > 0))


def combined(rows: Rows, coef: sparse.csr_array) -> Array:
    """X coefᵀ, dense and in double precision. Only the columns that `coef` uses are read."""
    used, places = np.unique(coef.indices, return_inverse=True)
    compact = sparse.csr_array((coef.data, places, coef.indptr), (coef.shape[0], len(used)))
    x = rows.x.to_scipy()[:, used] if rows.is_sparse else rows.x.take(used, axis=1)
    return np.asarray(x @ compact.toarray().T)
