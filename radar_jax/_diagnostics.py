"""What went wrong in a run. Outside `jit` it is raised as warnings."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax._engine import wrappers
from radar_jax._engine.core import State
from radar_jax._rules.auto import drift
from radar_jax._rules.auto.memory import Memory
from radar_jax._support import checks


def warn(opt_state: optax.OptState) -> None:
    for state in wrappers.find_states(opt_state):
        warn_if_skipped(state.skipped)
        _warn_if_drifted(state)
    _warn_if_stuck(opt_state)


def warn_if_skipped(skipped: Any) -> None:
    count = 0 if checks.is_traced(skipped) else np.sum(jax.device_get(skipped))
    if count:
        message = f"{count} gradients were not finite and have been skipped."
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _warn_if_drifted(state: State) -> None:
    if not isinstance(state.memory, Memory) or checks.is_traced(state.memory.drift):
        return
    if np.any(drift.is_alarmed(jax.device_get(state.memory.drift))):
        message = (
            "auto_radar's gradients rose and stayed high, so the rows are not in random order or "
            "the problem has changed. The estimate may be far worse than a constant. Shuffle the "
            "rows, or use partial_fit of radar_jax.estimators."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _warn_if_stuck(opt_state: optax.OptState) -> None:
    held = jax.tree.leaves(wrappers.accumulators(opt_state))
    if not checks.is_traced(held) and not all(jax.device_get(jnp.isfinite(g).all()) for g in held):
        message = (
            "optax.MultiSteps holds a gradient that is not finite and never clears it, so learning "
            "has stopped. Give it should_skip_update_fn=optax.skip_not_finite."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
