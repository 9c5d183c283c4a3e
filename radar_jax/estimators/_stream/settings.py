"""The arguments that a stream obeys. They are read afresh in each call."""

from typing import NamedTuple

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
