"""The penalty, taken by its subgradient."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import norms, pytrees, wrappers
from radar_jax._engine.optimizer import required
from radar_jax._engine.pytrees import Tree
from radar_jax.transforms._arguments import check_number


def add_penalty(
    weight: optax.ScalarOrSchedule, *, geometry: norms.Geometries = None
) -> optax.GradientTransformationExtraArgs:
    """Add a norm's subgradient to the gradients: for l1, g + `weight` · sign(θ).

    Like `optax.add_decayed_weights`, it goes before the step in a chain. Entries hover around zero
    rather than reach it; for exact zeros, give the step a `penalty` instead.

    Args:
        weight: The penalty λ, or an optax schedule for it.
        geometry: From `radar_jax.geometry`, or a pytree of them. The default is l1.

    Example:
        >>> import jax.numpy as jnp
        >>> penalty, params = add_penalty(0.5), jnp.array([2.0, 0.0, -3.0])
        >>> print(penalty.update(jnp.ones(3), penalty.init(params), params)[0])
        [1.5 1.  0.5]
    """
    geometry = norms.checked_geometry(geometry)
    if not callable(weight):
        check_number("weight", weight, strict=False)

    def init(params: Tree) -> optax.OptState:
        norms.check_shapes(geometry, params)
        if callable(weight):
            return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))
        return optax.EmptyState()

    def update(grads: Tree, state: Any, params: Tree = None, **_: Any) -> tuple[Tree, Any]:
        params, now = wrappers.trained(required(params), grads), weight
        if callable(weight):
            now, state = weight(state.count), type(state)(optax.safe_increment(state.count))
        signs = norms.split(geometry, pytrees.widened(params)).rebuild(jnp.ones_like)
        pytrees.check_like("gradients", grads, signs)
        penalised = jax.tree.map(lambda g, sign: g + now * sign, grads, signs)
        return pytrees.cast_like(penalised, grads), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
