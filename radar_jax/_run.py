"""The driver: a whole run as one XLA program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax import _diagnostics
from radar_jax._engine import loops, pytrees, wrappers
from radar_jax._engine.optimizer import check_version
from radar_jax._engine.pytrees import Tree
from radar_jax._support import checks, placement
from radar_jax.transforms import _estimate


class RunState(NamedTuple):
    """Where a run stands. Pass it to `run` to go on.

    Attributes:
        params: Where the next gradient will be taken.
        opt_state: The optimizer's state.
        step: Gradients drawn so far.
    """

    params: Tree
    opt_state: optax.OptState
    step: jax.Array


class RunResult(NamedTuple):
    """What `run` returns.

    Attributes:
        estimate: The model, as `eval_params` gives it.
        state: The state to resume from.
        trace: The metrics, stacked along a leading axis, or None.
        trace_steps: The step number of each entry of the trace.
        skipped: How many gradients were ignored for not being finite.
    """

    estimate: Tree
    state: RunState
    trace: Tree
    trace_steps: jax.Array
    skipped: jax.Array


def run(
    optimizer: optax.GradientTransformation,
    start: Tree | RunState,
    key: jax.Array,
    steps: int,
    *,
    gradient: Callable[[Tree, jax.Array], Tree] | None = None,
    loss: Callable[[Tree, Any], jax.Array] | None = None,
    sampler: Callable[[jax.Array], Any] | None = None,
    metrics: Callable[[Tree, RunState], Tree] | None = None,
    trace_points: int = 100,
) -> RunResult:
    """Optimise for `steps` stochastic gradients, in one compiled program.

    Memory and compile time do not grow with `steps`. The call can be jitted, and vmapped over keys
    and over the numbers from which the optimizer is built. Step t uses
    `jax.random.fold_in(key, t)`, so resuming with the same key repeats one longer run exactly.

    `jax.jvp` and `jax.grad` go through it. Reverse mode keeps about 2√`steps` states, and with
    `metrics` 2√(`steps` · `trace_points`), and computes the others again.

    Like `lax.scan` on a new function, each call compiles, and keeps nothing afterwards. To compile
    once for many calls, put it in a function of what varies and `jax.jit` that.

    Args:
        optimizer: An optax optimizer. One that needs the loss, such as `optax.lbfgs`, is given
            `value`, `grad` and `value_fn` for the step's batch when `loss` is.
        start: The initial parameters, or the `state` of an earlier result.
        key: The source of all randomness.
        steps: How many gradients to draw.
        gradient: Maps parameters and a key to a stochastic gradient.
        loss: Instead of `gradient`: maps parameters and a batch to a scalar.
        sampler: With `loss`: maps a key to a batch.
        metrics: Maps the estimate and the `RunState` to a pytree to record.
        trace_points: How many evenly spaced records to keep. The last is after the final step.

    Example:
        >>> import jax, jax.numpy as jnp, radar_jax
        >>> problem = radar_jax.problems.regression(jax.random.key(0), dim=200, sparsity=3)
        >>> def trial(key):
        ...     return radar_jax.run(
        ...         radar_jax.auto_radar(), jnp.zeros(200), key, steps=1000, trace_points=10,
        ...         loss=problem.loss, sampler=problem.sample,
        ...         metrics=lambda estimate, state: problem.error(estimate),
        ...     )
        >>> jax.vmap(trial)(jax.random.split(jax.random.key(1), 4)).trace.shape
        (4, 10)
    """
    checks.check_count("steps", steps)
    checks.check_count("trace_points", trace_points)
    if (gradient is None) == (loss is None) or (loss is None) != (sampler is None):
        raise ValueError("Pass either gradient, or both loss and sampler.")
    state = start if isinstance(start, RunState) else begin(optimizer, start)
    for inner in wrappers.find_states(state.opt_state):
        check_version(inner)
    stops = checkpoints(steps, trace_points if metrics else 1)

    def one_step(state: RunState, key: jax.Array) -> RunState:
        step_key = jax.random.fold_in(key, state.step)
        if loss is not None and sampler is not None:
            return descend(optimizer, state, loss, sampler(step_key))
        return _advance(optimizer, state, gradient(state.params, step_key))  # type: ignore[misc]

    # JAX holds a program as long as its function, so this one goes with the call.
    result = jax.jit(lambda state, key: _loop(one_step, metrics, stops, state, key))(state, key)
    _diagnostics.warn(result.state.opt_state)
    return result


def _loop(
    one_step: Callable[[RunState, jax.Array], RunState],
    metrics: Callable[[Tree, RunState], Tree] | None,
    stops: np.ndarray,
    start: RunState,
    key: jax.Array,
) -> RunResult:
    def stretch(state: RunState, length: jax.Array) -> tuple[RunState, Tree]:
        state = loops.repeat(lambda now: one_step(now, key), length, int(lengths.max()), state)
        return state, metrics(estimate(state), state) if metrics else None

    if placement.is_in_shard_map():
        # The state varies with the key, and with whatever else a step reads.
        start = placement.varying_with(start, key)
        start = placement.varying_with(start, one_step(start, key))
    lengths = np.diff(stops, prepend=np.int32(0))
    state, trace = jax.lax.scan(stretch, start, jnp.asarray(lengths))
    return RunResult(estimate(state), state, trace, start.step + stops, skipped(state))


def begin(optimizer: optax.GradientTransformation, params: Tree) -> RunState:
    with jax.transfer_guard_host_to_device("allow"):  # for the fill values of jnp.zeros
        params = pytrees.cast_like(params, params)
        return RunState(params, optimizer.init(params), jnp.zeros((), jnp.int32))


def descend(
    optimizer: optax.GradientTransformation,
    state: RunState,
    loss: Callable[[Tree, Any], jax.Array],
    batch: Any,
) -> RunState:
    def value_fn(params: Tree) -> jax.Array:
        return loss(params, batch)

    value, grads = jax.value_and_grad(value_fn)(state.params)
    return _advance(optimizer, state, grads, value=value, grad=grads, value_fn=value_fn)


def _advance(
    optimizer: optax.GradientTransformation, state: RunState, grads: Tree, **extras: Any
) -> RunState:
    update = optax.with_extra_args_support(optimizer).update
    updates, opt_state = update(grads, state.opt_state, state.params, **extras)
    params = optax.apply_updates(state.params, updates)
    return RunState(params, wrappers.clear_accumulators(opt_state), state.step + 1)


def estimate(state: RunState) -> Tree:
    return _estimate.estimate(state.opt_state, state.params)


def skipped(state: RunState) -> jax.Array:
    counts = [inner.skipped for inner in wrappers.find_states(state.opt_state)]
    return sum(counts, jnp.zeros((), jnp.int32))


def checkpoints(steps: int, count: int) -> np.ndarray:
    """Up to `count` evenly spaced step numbers that end at `steps`."""
    count = min(count, steps)
    return (np.arange(1, count + 1, dtype=np.int64) * steps // count).astype(np.int32)
