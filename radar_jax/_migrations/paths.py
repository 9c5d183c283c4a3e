"""The module paths that pickles of format 1 optimizer states, schedules and geometries record."""

import collections
import sys
import types

from radar_jax import schedules
from radar_jax._engine import core
from radar_jax.geometry import _kinds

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


def register() -> None:
    moved = {"_core": core, "_norms": _kinds, "_paper": schedules, "_constants": schedules}
    moved["_auto"] = types.ModuleType("radar_jax._auto")
    for (file, name), fields in _CONTAINERS.items():
        module = moved[f"_auto.{file}"] = types.ModuleType(f"radar_jax._auto.{file}")
        setattr(module, name, collections.namedtuple(name, fields, module=module.__name__))
    sys.modules.update({f"radar_jax.{path}": module for path, module in moved.items()})
