"""The pieces' arguments."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax._engine.pytrees import Tree
from radar_jax._support import checks

Setting: TypeAlias = Any  # a number, a pytree like the parameters, or a schedule of either


def check_number(name: str, value: Any, *, strict: bool) -> None:
    checks.check_scalar(name, value)
    checks.check_at_least(name, value, 0, strict=strict)


def checked_transform(name: str, value: Any) -> optax.GradientTransformationExtraArgs:
    if not all(callable(getattr(value, part, None)) for part in ("init", "update")):
        raise TypeError(f"{name} must be an optax transform, got {value!r}.")
    if isinstance(value, optax.MultiSteps):  # which passes extra arguments on, unless wrapped
        return optax.GradientTransformationExtraArgs(value.init, value.update)  # type: ignore[arg-type]
    return optax.with_extra_args_support(value)


def check_setting(name: str, setting: Setting, *, most: float = np.inf) -> None:
    leaves = [] if _is_schedule(setting) else jax.tree.leaves(setting)
    if setting is None:
        raise TypeError(f"{name} must be a number, a pytree of arrays or a schedule, got None.")
    for leaf in leaves:
        checks.check_at_least(name, leaf, 0)
        if not checks.is_traced(leaf) and np.any(jax.device_get(leaf) > most):
            raise ValueError(f"{name} must be at most {most:g}, got {leaf!r}.")


def setting_at(setting: Setting, count: jax.Array, params: Tree) -> Tree:
    """The setting at this step, as an array for each leaf of `params` and in its dtype."""

    def fitted(value: Any, leaf: jax.Array) -> jax.Array:
        if jnp.broadcast_shapes(jnp.shape(value), leaf.shape) != leaf.shape:
            raise ValueError(f"A setting of shape {jnp.shape(value)} does not fit {leaf.shape}.")
        return jnp.asarray(value, leaf.dtype)

    now = setting(count) if _is_schedule(setting) else setting
    return jax.tree.map(fitted, jax.tree.broadcast(now, params), params)


def _is_schedule(setting: Setting) -> bool:
    """An Equinox model is callable too, but holds arrays."""
    return callable(setting) and not any(
        isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(setting)
    )
