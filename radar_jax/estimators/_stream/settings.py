"""The arguments that a stream obeys. They are read afresh in each call."""

from typing import Any, NamedTuple

import numpy as np

from radar_jax.estimators._losses import Loss
from radar_jax.estimators._structure import Structure


class Settings(NamedTuple):
    loss: Loss
    structure: Structure
    fit_intercept: bool
    alpha: float | None
    strictness: float  # relative to the estimator's default
    half_life: float  # infinite for none
    tol: float
    # A coefficient keeps half its penalty at so many times the evidence that chance reaches.
    lifting: float = 3.0

    @property
    def is_grouped(self) -> bool:
        structure = self.structure
        return structure.groups is not None or (structure.joint and structure.outputs > 1)

    def is_like(self, other: "Settings | None") -> bool:
        if other is None or (self.loss, *self[2:]) != (other.loss, *other[2:]):
            return False
        pairs: Any = zip(self.structure, other.structure, strict=True)
        return all(one is two or np.array_equal(one, two) for one, two in pairs)
