"""From files and data frames to a model with named terms. This needs the `tables` extra."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from radar_jax.tables._fit import fit
    from radar_jax.tables._model import Model, load

__all__ = ["Model", "fit", "load"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that predicting does not wait for the estimators to load."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = importlib.import_module(f"{__name__}.{'_fit' if name == 'fit' else '_model'}")
    except ModuleNotFoundError as error:
        message = f"Tables need {error.name}: install radar_jax with the [tables] extra."
        raise ImportError(message) from error
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
