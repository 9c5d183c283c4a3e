"""Sparse models in very high dimensions, learned from a stream in one pass.

`radar_jax.estimators` and `radar_jax.plotting` need extras, and are imported separately.
"""

from radar_jax import baselines, geometry, inference, losses, problems, schedules, sweeps
from radar_jax._engine.core import State
from radar_jax._migrations import paths as _paths
from radar_jax._migrations.optimizer import migrate
from radar_jax._pure import dual_step, epoch_step, init_state
from radar_jax._run import RunResult, RunState, run
from radar_jax._transform import auto_radar, eval_params, radar

_paths.register()

__version__ = "0.2.0"

__all__ = [
    "RunResult",
    "RunState",
    "State",
    "auto_radar",
    "baselines",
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
    "run",
    "schedules",
    "sweeps",
]
