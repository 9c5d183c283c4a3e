"""What went wrong in a run: as values, and outside `jit` as warnings."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax._adaptive import monitor
from radar_jax._adaptive.memory import Memory
from radar_jax._engine import wrappers
from radar_jax._engine.core import State
from radar_jax._support import checks

_MESSAGES = {
    "too_few_steps": (
        "auto_radar has had too few steps to settle, so its estimate may be rough or still the "
        f"initial parameters. Give it {monitor.FEWEST_STEPS} or more: use smaller batches, or "
        "several passes with steps_per_pass."
    ),
    "diverged": (
        "auto_radar's iterates have diverged, so the estimate may be worse than zero. Check that "
        "the loss is convex and the rows are shuffled, and scale the columns."
    ),
    "drifted": (
        "auto_radar's gradients rose and stayed high, so the rows are not in random order or "
        "the problem has changed. The estimate may be far worse than a constant. Shuffle the "
        "rows, or use partial_fit of radar_jax.estimators."
    ),
}


class Diagnosis(NamedTuple):
    """What `diagnose` found. Only `auto_radar` raises the three flags.

    Attributes:
        skipped: Gradients ignored because they were not finite.
        too_few_steps: The run has begun, but has had under 100 steps or has not found its scale.
        diverged: The recent iterates are worse than zero, by what their gradients show.
        drifted: The gradients rose and stayed high, as they do when rows are sorted.
    """

    skipped: jax.Array
    too_few_steps: jax.Array
    diverged: jax.Array
    drifted: jax.Array


def diagnose(opt_state: optax.OptState) -> Diagnosis:
    """The facts behind the warnings of `eval_params` and `run`, as arrays that survive `jit`.

    The result has the fields `skipped`, a count, and the flags `too_few_steps`, `diverged` and
    `drifted`. It covers every state inside `opt_state`, and keeps the axes of a `vmap`.

    Raises:
        ValueError: If `opt_state` holds no `State`.

    Example:
        >>> import jax, jax.numpy as jnp, radar_jax
        >>> optimizer, params = radar_jax.auto_radar(), jnp.zeros(3)
        >>> _, state = optimizer.update(jnp.ones(3), optimizer.init(params), params)
        >>> bool(jax.jit(radar_jax.diagnose)(state).too_few_steps)
        True
    """
    found = [_diagnosis(state) for state in wrappers.find_states(opt_state)]
    if not found:
        raise ValueError("opt_state holds no radar_jax.State.")
    return jax.tree.map(lambda first, *rest: sum(rest, first), *found)  # for flags, a logical or


def _diagnosis(state: State) -> Diagnosis:
    memory = state.memory
    if not isinstance(memory, Memory):
        never = state.skipped < 0
        return Diagnosis(state.skipped, never, never, never)
    found, is_young = memory.dispersion, memory.age < monitor.FEWEST_STEPS
    has_drifted = memory.monitor.evidence > monitor.DRIFTED
    # Iterates may also be worse than zero because they started away from it, or the problem moved.
    has_risen = ~is_young & ~has_drifted & ~(memory.monitor.rise <= monitor.DIVERGED)
    return Diagnosis(
        state.skipped,
        too_few_steps=(memory.age > 0) & is_young | (found.readings > 0) & (found.value == 0),
        diverged=has_risen | jnp.isnan(found.value),
        drifted=has_drifted,
    )


def warn(opt_state: optax.OptState) -> None:
    for state in wrappers.find_states(opt_state):
        warn_if_skipped(state.skipped)
        _warn_if_flagged(state)
    _warn_if_stuck(opt_state)


def warn_if_skipped(skipped: Any) -> None:
    count = 0 if checks.is_traced(skipped) else np.sum(jax.device_get(skipped))
    if count:
        message = f"{count} gradients were not finite and have been skipped."
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _warn_if_flagged(state: State) -> None:
    if not isinstance(state.memory, Memory) or checks.is_traced(state.memory):
        return
    with jax.transfer_guard("allow"), jax.ensure_compile_time_eval():
        found = jax.device_get(_diagnosis(state))
    for name, message in _MESSAGES.items():
        if np.any(getattr(found, name)):
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def _warn_if_stuck(opt_state: optax.OptState) -> None:
    held = jax.tree.leaves(wrappers.accumulators(opt_state))
    if not checks.is_traced(held) and not all(jax.device_get(jnp.isfinite(g).all()) for g in held):
        message = (
            "optax.MultiSteps holds a gradient that is not finite and never clears it, so learning "
            "has stopped. Give it should_skip_update_fn=optax.skip_not_finite."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
