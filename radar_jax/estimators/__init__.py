"""Scikit-learn estimators for dense, sparse and streamed data. They need the `sklearn` extra."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError(
        "The estimators need scikit-learn: install radar_jax with the [sklearn] extra."
    )

from radar_jax.estimators._classifier import RadarClassifier
from radar_jax.estimators._merge import merge
from radar_jax.estimators._regressor import RadarRegressor

__all__ = ["RadarClassifier", "RadarRegressor", "merge"]
