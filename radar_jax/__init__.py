"""Sparse models in very high dimensions, learned from a stream in one pass.

`radar_jax.estimators`, `radar_jax.tables` and `radar_jax.plotting` need extras, and are imported
separately. The names here load on first use, so that the estimators never start JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from radar_jax._migrations import paths as _paths

if TYPE_CHECKING:
    from radar_jax import (
        baselines,
        geometry,
        inference,
        losses,
        problems,
        recipes,
        schedules,
        sweeps,
        transforms,
    )
    from radar_jax._adaptive import auto_radar
    from radar_jax._diagnostics import diagnose
    from radar_jax._engine.core import State
    from radar_jax._evaluate import eval_params
    from radar_jax._migrations.optimizer import migrate
    from radar_jax._pure import dual_step, epoch_step, init_state
    from radar_jax._radar import radar
    from radar_jax._run import RunResult, RunState, run

_paths.register()

__version__ = "0.3.0"

__all__ = [
    "RunResult",
    "RunState",
    "State",
    "auto_radar",
    "baselines",
    "diagnose",
    "dual_step",
    "epoch_step",
    "eval_params",
    "geometry",
    "inference",
    "init_state",
    "losses",
    "migrate",
    "problems",
    "radar",
    "recipes",
    "run",
    "schedules",
    "sweeps",
    "transforms",
]

# Where each name is defined. The rest of `__all__` are modules.
_HOMES = {
    "RunResult": "_run",
    "RunState": "_run",
    "State": "_engine.core",
    "auto_radar": "_adaptive",
    "diagnose": "_diagnostics",
    "dual_step": "_pure",
    "epoch_step": "_pure",
    "eval_params": "_evaluate",
    "init_state": "_pure",
    "migrate": "_migrations.optimizer",
    "radar": "_radar",
    "run": "_run",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
