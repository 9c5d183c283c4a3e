"""A `Method` as an optax transform, and the way back."""

import functools
from typing import Any

import jax
import numpy as np
import optax

from radar_jax._engine import core, pytrees, wrappers
from radar_jax._engine.core import Method, State
from radar_jax._engine.pytrees import Tree
from radar_jax._support import checks


class _Optimizer:
    """The owner of a transform's two functions, through which either leads back to the method."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self._with_constants = jax.jit(functools.partial(_update, method))
        self._form, self._numbers = _take_apart(method)
        self._on_device: dict[Any, dict[int, jax.Array]] = {}
        self._is_kept = False  # `inject_hyperparams` builds one for each step, and never inits it

    def __reduce__(self) -> tuple[type, tuple[Method]]:
        return _Optimizer, (self.method,)

    def init(self, params: Tree) -> State:
        self._is_kept = True
        return core.init(self.method, params)

    def update(
        self, grads: Tree, state: State, params: Tree = None, **extras: Any
    ) -> tuple[Tree, State]:
        params = required(params)
        check_version(state, self.method)
        params = wrappers.trained(params, state.centre)
        if self._form is None:
            if self._is_kept and not (extras or checks.is_traced((state.count, grads))):
                return self._with_constants(grads, state, params)
            with jax.transfer_guard_host_to_device("allow"):  # for scalars, outside jit
                return _update(self.method, grads, state, params, **extras)
        if checks.is_traced(self._numbers):
            return _with_arguments(self._form, self._numbers, grads, state, params)
        if checks.is_traced((state.count, grads)):
            return self._with_constants(grads, state, params)  # which XLA can fold
        return _with_arguments(self._form, self._device_numbers(), grads, state, params)

    def _device_numbers(self) -> dict[int, jax.Array]:
        """The method's numbers, transferred once for each precision rather than at every step."""
        precision = jax.dtypes.canonicalize_dtype(float)
        if precision not in self._on_device:
            with jax.ensure_compile_time_eval():
                self._on_device[precision] = jax.device_put(self._numbers)
        return self._on_device[precision]


def from_method(method: Method) -> optax.GradientTransformationExtraArgs:
    optimizer = _Optimizer(method)
    return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # type: ignore[arg-type]


def method_of(optimizer: optax.GradientTransformation) -> Method:
    owner = getattr(getattr(optimizer, "update", None), "__self__", None)
    if not isinstance(owner, _Optimizer):
        raise TypeError(
            "method must come straight from radar, auto_radar, transforms.in_epochs, a recipe or a "
            f"baseline, without optax wrappers around it; got {type(optimizer).__name__}."
        )
    return owner.method


def required(params: Tree) -> Tree:
    if params is None:
        raise ValueError("This optimizer needs params: call update(grads, state, params).")
    return params


def check_version(state: State, method: Method | None = None) -> None:
    """A memory's class names its format as `FORMAT_VERSION`, unless that is the first."""
    version, layout = state.format_version, getattr(state.memory, "FORMAT_VERSION", 1)
    expected = layout if method is None else method.format_version
    if layout < expected:
        raise ValueError(
            f"This state has format version {layout}, or is another optimizer's: pass it through "
            "radar_jax.migrate."
        )
    if not checks.is_traced(version) and np.any(jax.device_get(version) != expected):
        raise ValueError(
            f"This state has format version {version}, but this release of radar_jax reads "
            f"version {expected}. Upgrade radar_jax to open it."
        )


def _take_apart(method: Method) -> tuple[Any, dict[int, Any]]:
    """A method's hashable form, if it has one, and its floats and arrays by their position."""
    leaves, structure = jax.tree.flatten(vars(method))
    kinds = float, np.floating, np.ndarray, jax.Array
    numbers = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, kinds)}
    fixed = tuple(None if i in numbers else leaf for i, leaf in enumerate(leaves))
    try:
        hash(fixed)
    except TypeError:  # a user's geometry
        return None, numbers
    return (type(method), structure, fixed) if method.is_plain_data else None, numbers


# Methods of one form share a program, so `inject_hyperparams` may build a new one at every step.
@functools.partial(jax.jit, static_argnums=0)
def _with_arguments(
    form: Any, numbers: dict[int, Any], grads: Tree, state: State, params: Tree
) -> tuple[Tree, State]:
    kind, structure, fixed = form
    method = kind(**structure.unflatten(numbers.get(i, leaf) for i, leaf in enumerate(fixed)))
    return _update(method, grads, state, params)


def _update(
    method: Method, grads: Tree, state: State, params: Tree, **extras: Any
) -> tuple[Tree, State]:
    pytrees.check_like("params", params, state.centre)
    state = core.step(method, state, grads, **extras)
    target = pytrees.cast_like(method.query(state), params)
    return pytrees.compiled(pytrees.subtract(target, params)), state
