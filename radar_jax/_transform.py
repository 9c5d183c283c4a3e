"""The optax face of the engine."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax import _wrappers
from radar_jax import geometry as geometries
from radar_jax._engine import core, pytrees
from radar_jax._engine.core import State
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import drift
from radar_jax._rules.auto.memory import Memory
from radar_jax._rules.auto.rule import AutoRule
from radar_jax._rules.paper import HalvingRule, PaperRule
from radar_jax._support import checks
from radar_jax._support.arithmetic import Scalar
from radar_jax.geometry import Geometry
from radar_jax.schedules import Schedule


class _Optimizer:
    """The owner of a transform's two functions, through which either leads back to the rule."""

    def __init__(self, rule: core.Rule) -> None:
        self.rule = rule
        self._with_constants = jax.jit(functools.partial(_update, rule))
        self._form, self._numbers = _take_apart(rule)
        self._on_device: dict[Any, dict[int, jax.Array]] = {}

    def __reduce__(self) -> tuple[type, tuple[core.Rule]]:
        return _Optimizer, (self.rule,)

    def init(self, params: Tree) -> State:
        return core.init(self.rule, params)

    def update(
        self, grads: Tree, state: State, params: Tree = None, **_: Any
    ) -> tuple[Tree, State]:
        if params is None:
            raise ValueError("This optimizer needs params: call update(grads, state, params).")
        check_version(state, self.rule)
        params = _wrappers.trained(params, state.centre)
        if checks.is_traced(self._numbers):
            return _with_arguments(self._form, self._numbers, grads, state, params)
        if checks.is_traced((state.count, grads)):
            return self._with_constants(grads, state, params)  # which XLA can fold
        return _with_arguments(self._form, self._device_numbers(), grads, state, params)

    def _device_numbers(self) -> dict[int, jax.Array]:
        """The rule's numbers, transferred once for each precision rather than at every step."""
        precision = jax.dtypes.canonicalize_dtype(float)
        if precision not in self._on_device:
            with jax.ensure_compile_time_eval():
                self._on_device[precision] = jax.device_put(self._numbers)
        return self._on_device[precision]


def from_rule(rule: core.Rule) -> optax.GradientTransformationExtraArgs:
    optimizer = _Optimizer(rule)
    return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # type: ignore[arg-type]


def rule_of(method: optax.GradientTransformation) -> core.Rule:
    owner = getattr(getattr(method, "update", None), "__self__", None)
    if not isinstance(owner, _Optimizer):
        raise TypeError(
            "method must come straight from radar, auto_radar or radar_jax.baselines, without "
            f"optax wrappers; got {type(method).__name__}."
        )
    return owner.rule


def _take_apart(rule: core.Rule) -> tuple[Any, dict[int, Any]]:
    """A rule's hashable form, and its floats and arrays by their position among its settings."""
    leaves, structure = jax.tree.flatten(vars(rule))
    kinds = float, np.floating, np.ndarray, jax.Array
    numbers = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, kinds)}
    fixed = tuple(None if i in numbers else leaf for i, leaf in enumerate(leaves))
    return (type(rule), structure, fixed), numbers


# Rules of one form share a program, so `inject_hyperparams` may build a new one at every step.
@functools.partial(jax.jit, static_argnums=0)
def _with_arguments(
    form: Any, numbers: dict[int, Any], grads: Tree, state: State, params: Tree
) -> tuple[Tree, State]:
    kind, structure, fixed = form
    rule = kind(**structure.unflatten(numbers.get(i, leaf) for i, leaf in enumerate(fixed)))
    return _update(rule, grads, state, params)


def _update(rule: core.Rule, grads: Tree, state: State, params: Tree) -> tuple[Tree, State]:
    core.check_like("params", params, state.centre)
    state = core.step(rule, state, grads)
    target = pytrees.cast_like(rule.query(state), params)
    return jax.tree.map(jnp.subtract, target, params), state


def radar(
    schedule: Schedule, q: Scalar | None = None, *, geometry: Geometry | None = None
) -> optax.GradientTransformationExtraArgs:
    """RADAR, the paper's Algorithm 1: dual averaging in epochs with an annealed penalty.

    Each epoch sums gradients and the penalty's subgradients, takes mirror steps within a p-norm
    ball around its centre, and then moves the centre to the mean of its iterates and divides the
    radius by √2. The first centre is the initial `params`. After the last epoch the parameters
    stay at the answer.

    The updates move the parameters to the next iterate, so this goes last in an `optax.chain`.
    A gradient that is not finite is ignored and counted in `State.skipped`.

    Args:
        schedule: Epoch lengths, penalties, step sizes and radius, from `radar_jax.schedules`.
        q: The dual exponent, at least 2. The default is the integer nearest 2 ln d. The paper's
            exact `2 * math.log(d)` also works, but a float is several times slower.
        geometry: From `radar_jax.geometry`. The default is l1.

    Example:
        >>> import jax.numpy as jnp, optax, radar_jax
        >>> schedule = radar_jax.schedules.explicit(
        ...     epoch_lengths=[50, 50], penalties=[0.1, 0.01], step_sizes=[0.5, 1.0], radius=2.0
        ... )
        >>> optimizer = radar_jax.radar(schedule)
        >>> params, target = jnp.zeros(3), jnp.array([1.0, 0.0, 0.0])
        >>> state = optimizer.init(params)
        >>> for _ in range(100):
        ...     updates, state = optimizer.update(params - target, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(radar_jax.eval_params(state, params).round(1))
        [1. 0. 0.]
    """
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must come from radar_jax.schedules, got {schedule!r}.")
    rule = PaperRule if schedule.optimum is None else HalvingRule
    return from_rule(rule(schedule, checked_exponent(q), _checked_geometry(geometry)))


def auto_radar(
    *,
    strictness: Scalar = 1.0,
    geometry: Geometry | None = None,
    steps_per_pass: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """RADAR with nothing to tune: it reads its step and penalty off the gradients.

    It needs no horizon and no knowledge of the data's units. The parameters that it steers are
    where gradients are taken, and carry a small dither that measures the curvature: read the
    model, with exact zeros, from `eval_params`. The first twenty steps or so find the scale of the
    problem, and the estimate stays at the initial parameters until they have.

    Rows should come in random order, in batches of one size, and the loss must not be negative.
    This goes last in an `optax.chain`. A gradient that is not finite is ignored and counted in
    `State.skipped`.

    Args:
        strictness: Multiplies the evidence that a coordinate needs to enter the model. Above 1
            there are fewer false positives, and below 1 fewer misses.
        geometry: From `radar_jax.geometry`. The default is l1.
        steps_per_pass: If rows repeat, their number over the batch size. The penalty then stops
            falling after one pass. By default every gradient counts as new evidence.

    Example:
        >>> import jax, jax.numpy as jnp, radar_jax
        >>> problem = radar_jax.problems.regression(jax.random.key(0), dim=1000, sparsity=3)
        >>> result = radar_jax.run(
        ...     radar_jax.auto_radar(), jnp.zeros(1000), jax.random.key(1), steps=3000,
        ...     loss=problem.loss, sampler=problem.sample,
        ... )
        >>> bool(problem.error(result.estimate) < 0.02)
        True
    """
    checks.check_positive("strictness", strictness)
    if steps_per_pass is not None:
        checks.check_scalar("steps_per_pass", steps_per_pass)
        checks.check_at_least("steps_per_pass", steps_per_pass, 1)
    return from_rule(AutoRule(_checked_geometry(geometry), strictness, steps_per_pass))


def eval_params(opt_state: optax.OptState, params: Tree) -> Tree:
    """The estimate to evaluate or deploy, in the structure and dtypes of `params`.

    For `radar` it is the last completed centre, and for `auto_radar` the selected model. The state
    is found inside wrappers such as `chain`, `partition`, `masked`, `MultiSteps`, `flatten` and
    `apply_if_finite`, and in a Flax NNX optimizer's `opt_state`. Leaves that another optimizer
    trains, or none, are returned as they are in `params`.

    Outside `jit`, this warns if any gradient was skipped for not being finite, or if `auto_radar`
    has found that the rows are not in random order.

    Raises:
        ValueError: If `opt_state` holds no state of this library, or one of an unknown format.
    """
    states = _wrappers.find_states(opt_state)
    if not states:
        raise ValueError("opt_state holds no radar_jax state.")
    for state in states:
        check_version(state)
        warn_if_skipped(state.skipped)
        warn_if_drifted(state)
        params = _wrappers.overlay(core.estimate(state), params)
    _warn_if_stuck(opt_state)
    return params


def warn_if_skipped(skipped: Any) -> None:
    count = 0 if checks.is_traced(skipped) else np.sum(jax.device_get(skipped))
    if count:
        message = f"{count} gradients were not finite and have been skipped."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def warn_if_drifted(state: State) -> None:
    if not isinstance(state.memory, Memory) or checks.is_traced(state.memory.drift):
        return
    if np.any(drift.is_alarmed(jax.device_get(state.memory.drift))):
        message = (
            "auto_radar's gradients rose and stayed high, so the rows are not in random order or "
            "the problem has changed. The estimate may be far worse than a constant. Shuffle the "
            "rows, or use partial_fit of radar_jax.estimators."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _warn_if_stuck(opt_state: optax.OptState) -> None:
    held = jax.tree.leaves(_wrappers.accumulators(opt_state))
    if not checks.is_traced(held) and not all(jax.device_get(jnp.isfinite(g).all()) for g in held):
        message = (
            "optax.MultiSteps holds a gradient that is not finite and never clears it, so learning "
            "has stopped. Give it should_skip_update_fn=optax.skip_not_finite."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def check_version(state: State, rule: core.Rule | None = None) -> None:
    version = state.format_version
    expected = (
        rule or (AutoRule if isinstance(state.memory, Memory) else core.Rule)
    ).format_version
    if hasattr(state.memory, "estimate") and rule is not None:
        raise ValueError("This state has format version 1: pass it through radar_jax.migrate.")
    if not checks.is_traced(version) and np.any(jax.device_get(version) != expected):
        raise ValueError(
            f"This state has format version {version}, but this release of radar_jax reads "
            f"version {expected}. Upgrade radar_jax to open it."
        )


def checked_exponent(q: Scalar | None) -> Scalar | None:
    if q is not None:
        checks.check_scalar("q", q)
        checks.check_at_least("q", q, 2)
    return q.item() if isinstance(q, np.generic) else q


def _checked_geometry(geometry: Geometry | None) -> Geometry:
    if geometry is not None and not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be made by radar_jax.geometry, got {geometry!r}.")
    return geometries.l1() if geometry is None else geometry
