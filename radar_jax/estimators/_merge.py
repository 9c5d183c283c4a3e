"""Joining streams that learned from different rows."""

import copy
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from sklearn.exceptions import NotFittedError

from radar_jax.estimators._infer.estimator import InferringEstimator
from radar_jax.estimators._infer.state import Inference
from radar_jax.estimators._stream.state import Stream

_Model = TypeVar("_Model", bound=InferringEstimator)
_IDLE_ARGUMENTS = "cv", "max_iter", "progress", "random_state"  # which no stream depends on


def merge(models: Iterable[_Model]) -> _Model:
    """One model from several that `partial_fit` taught on different rows. It can go on learning.

    The streams' quadratics are summed, and the penalty is chosen once, for all the rows. With the
    squared loss and at most 1,024 / √outputs columns, that is the model of one stream over all the
    rows, in any order. The intervals for `infer` are merged too. The given models do not change.

    Raises:
        ValueError: If the models differ in their class, arguments, columns, classes or outputs, if
            one is given twice or has not streamed, or if they have a `half_life`.

    Example:
        >>> import numpy as np
        >>> from radar_jax.estimators import RadarRegressor, merge
        >>> X = np.random.default_rng(0).normal(size=(2000, 50))
        >>> y = 3 * X[:, 7] + 100
        >>> model = merge(RadarRegressor().partial_fit(X[k::4], y[k::4]) for k in range(4))
        >>> np.flatnonzero(model.coef_).tolist(), round(model.intercept_)
        ([7], 100)
    """
    models = list(models)
    _check(models)
    first = models[0]
    new = object.__new__(type(first))
    new.__dict__ = vars(first) | copy.deepcopy(first.get_params(deep=False))
    streams = [model._stream for model in models]
    new._go_on_with(Stream.merged(streams, first._settings), first._settings, {})
    if "_inference" in vars(first):
        new._inference = Inference.merged([model._inference for model in models])
    return new


def _check(models: list[_Model]) -> None:
    if not models:
        raise ValueError("merge needs at least one model.")
    for place, model in enumerate(models):
        if not isinstance(model, InferringEstimator):
            raise TypeError(f"merge takes radar_jax's estimators, but model {place} is {model!r}.")
        if "_stream" not in vars(model):
            raise NotFittedError(f"merge joins streams, but model {place} has had no partial_fit.")
        if any(model._stream is other._stream for other in models[:place]):
            raise ValueError(f"Model {place} is given twice, so its rows would count twice.")
        expected, found = _description(models[0]), _description(model)
        for name, value in expected.items():
            if not np.array_equal(value, found[name]):
                raise ValueError(
                    f"The models differ in {name}: model 0 has {value!r}, and model {place} has "
                    f"{found[name]!r}."
                )
        if not model._settings.is_like(models[0]._settings):
            raise ValueError(f"Models 0 and {place} last learned with different arguments.")
    if models[0]._settings.half_life < np.inf:
        raise ValueError("Streams with a half_life cannot be merged: their rows have no one order.")


def _description(model: InferringEstimator) -> dict[str, Any]:
    arguments = model.get_params(deep=False)
    inference = vars(model).get("_inference")
    return {
        "class": type(model).__name__,
        **{name: value for name, value in arguments.items() if name not in _IDLE_ARGUMENTS},
        "infer": None if inference is None else inference.question.columns.tolist(),
        "the number of features": model.n_features_in_,
        "feature names": getattr(model, "feature_names_in_", None),
        "classes": getattr(model, "classes_", None),
        "the number of outputs": model._settings.structure.outputs,
    }
