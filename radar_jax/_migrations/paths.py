"""The module paths that pickles of released optimizer states, schedules and geometries record."""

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

# The containers of auto_radar's memory in formats 1 and 2, which `migrate` reads.
_CONTAINERS = {
    ("_auto.rule", "Memory"): (
        "estimate relief last_mean long_mean released pending pending_count noise curvature pace "
    ),
    ("_auto.noise", "Noise"): (
        "unit previous variance floor whitener width energy residual last_residual burstiness "
        "loading next_loading last_score score_variance factor_kept "
    ),
    ("_auto.curvature", "Curvature"): (
        "is_searching stalls reading temperature amplitude response exposure peak_level "
        "peak_temperature "
    ),
    ("_auto.pace", "Pace"): (
        "age stride window calm rate relaxed first_window first_level trend freedom threshold "
        "precision "
    ),
    ("_rules.auto.memory", "Memory"): (
        "mean squares sizes direction factor level dither drift age mean_age load stepped_unit "
        "pool epoch_length common_unit candidates threshold"
    ),
    ("_rules.auto.factor", "Factor"): "loading cosine share",
    ("_rules.auto.gradients", "Level"): "now first burstiness",
    ("_rules.auto.dither", "Dither"): "amplitude temperature record overshoot ceiling readings",
    ("_rules.auto.drift", "Drift"): "usual evidence",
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
    modules += [
        types.ModuleType(f"radar_jax.{path}") for path in ("_auto", "_rules", "_rules.auto")
    ]
    for (file, name), fields in _CONTAINERS.items():
        module = types.ModuleType(f"radar_jax.{file}")
        setattr(module, name, collections.namedtuple(name, fields, module=module.__name__))
        modules.append(module)
    sys.modules.update({module.__name__: module for module in modules})
    sys.modules["radar_jax._rules.auto.memory"].Memory.FORMAT_VERSION = 2
