"""The module paths that pickles of format 1 optimizer states, schedules and geometries record."""

import collections
import importlib
import sys
import types
from typing import Any

_MOVED = {
    "_core": "_engine.core",
    "_norms": "geometry._kinds",
    "_paper": "schedules",
    "_constants": "schedules",
}

# The containers of auto_radar's memory, which `migrate` reads.
_CONTAINERS = {
    ("rule", "Memory"): (
        "estimate relief last_mean long_mean released pending pending_count noise curvature pace "
    ),
    ("noise", "Noise"): (
        "unit previous variance floor whitener width energy residual last_residual burstiness "
        "loading next_loading last_score score_variance factor_kept "
    ),
    ("curvature", "Curvature"): (
        "is_searching stalls reading temperature amplitude response exposure peak_level "
        "peak_temperature "
    ),
    ("pace", "Pace"): (
        "age stride window calm rate relaxed first_window first_level trend freedom threshold "
        "precision "
    ),
}


class _Forwarder(types.ModuleType):
    """Stands for a module that has moved, and imports it only when a pickle asks for a name."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("radar_jax.")]
        return getattr(importlib.import_module(f"radar_jax.{home}"), name)


def register() -> None:
    modules: list[types.ModuleType] = [_Forwarder(f"radar_jax.{path}") for path in _MOVED]
    modules.append(types.ModuleType("radar_jax._auto"))
    for (file, name), fields in _CONTAINERS.items():
        module = types.ModuleType(f"radar_jax._auto.{file}")
        setattr(module, name, collections.namedtuple(name, fields, module=module.__name__))
        modules.append(module)
    sys.modules.update({module.__name__: module for module in modules})
