"""The engine's steps as pure functions, for users who write their own loops."""

from collections.abc import Callable

import jax
import optax

from radar_jax._engine import core
from radar_jax._engine.core import State
from radar_jax._engine.optimizer import check_version, method_of
from radar_jax._engine.pytrees import Tree


def init_state(method: optax.GradientTransformation, params: Tree) -> State:
    """The state before the first step, centred on `params`.

    Args:
        method: From `radar`, `auto_radar`, `transforms.in_epochs`, `recipes` or `baselines`, not
            wrapped in anything.
        params: Any pytree of floating-point arrays.
    """
    return core.init(method_of(method), params)


def dual_step(
    method: optax.GradientTransformation, state: State, gradient: Callable[[Tree], Tree]
) -> State:
    """One iteration: take a gradient and the method's inner step.

    This is the body of a `lax.scan` over iterations. It never moves the centre; `epoch_step` does.

    Args:
        method: As for `init_state`.
        state: The current state.
        gradient: Maps parameters to a stochastic gradient there. It is called once.
    """
    parts = method_of(method)
    check_version(state, parts)
    return core.dual_step(parts, state, gradient(parts.query(state)))


def epoch_step(
    method: optax.GradientTransformation,
    state: State,
    gradient: Callable[[Tree, jax.Array], Tree],
    key: jax.Array,
) -> State:
    """Run what is left of the current epoch, then move the centre.

    This is the body of a `lax.scan` over epochs, whose lengths may differ. A gradient that is not
    finite ends the call early, with `State.skipped` raised and the epoch still open.

    Args:
        method: As for `init_state`, but one that has epochs.
        state: The current state.
        gradient: Maps parameters and a key to a stochastic gradient.
        key: The key of the whole run. Each step folds its number into it, as in `run`.

    Example:
        >>> import jax, jax.numpy as jnp, radar_jax
        >>> method = radar_jax.radar(radar_jax.schedules.explicit(
        ...     epoch_lengths=[100, 200], penalties=0.01, step_sizes=0.5, radius=2.0
        ... ))
        >>> def gradient(params, key):
        ...     return params - jnp.array([1.0, 0.0]) + 0.1 * jax.random.normal(key, (2,))
        >>> def epoch(state, _):
        ...     state = radar_jax.epoch_step(method, state, gradient, jax.random.key(0))
        ...     return state, state.centre
        >>> start = radar_jax.init_state(method, jnp.zeros(2))
        >>> state, centres = jax.lax.scan(epoch, start, length=2)
        >>> int(state.count), centres.shape
        (300, (2, 2))
    """
    parts = method_of(method)
    if type(parts).is_epoch_over is core.Method.is_epoch_over:
        raise ValueError("method has no epochs, so epoch_step would never return. Use run.")
    check_version(state, parts)

    def sample(now: State) -> Tree:
        return gradient(parts.query(now), jax.random.fold_in(key, now.count + now.skipped))

    return core.epoch_step(parts, state, sample)
