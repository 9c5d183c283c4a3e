"""Dual averaging around the latest iterate, with a step and a penalty for each entry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import norms, pytrees, wrappers
from radar_jax._engine.optimizer import required
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import divide
from radar_jax.geometry import Geometry
from radar_jax.transforms._arguments import Setting, check_setting, setting_at


class FtrlState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    dual: Tree


def ftrl(
    step_size: Setting, penalty: Setting, *, geometry: norms.Geometries = None
) -> optax.GradientTransformationExtraArgs:
    """McMahan's FTRL-Proximal: gradient descent whose entries stay at zero until they prove useful.

    It keeps the part u of the gradients' sum that no step has yet acted on. From θₜ it moves to the
    θ that minimises::

        ⟨u + g, θ⟩ + ‖Λθ‖ + Σ (θ − θₜ)² / (2η),   and then   u ← u + g + (θ − θₜ)/η

    So an entry leaves zero only when its gradients add up to more than Λ. In geometries other than
    l1 the step is exact if ηΛ² is the same throughout a group or matrix.

    Args:
        step_size: η: a number, a pytree like the parameters, or a schedule of either. An entry
            whose step is zero stays where it is.
        penalty: Λ, likewise. It stands against the sum of all gradients so far: λt for a lasso
            with weight λ, or a few times their noise times √t for a weight that falls as RADAR's.
        geometry: From `radar_jax.geometry`, or a pytree of them. The default is l1.

    Example:
        >>> import jax.numpy as jnp
        >>> step, params = ftrl(0.5, lambda count: jnp.sqrt(count + 1.0)), jnp.zeros(2)
        >>> print(step.update(jnp.array([-3.0, 0.5]), step.init(params), params)[0])
        [1. 0.]
    """
    geometry = norms.checked_geometry(geometry)
    check_setting("step_size", step_size)
    check_setting("penalty", penalty)

    def init(params: Tree) -> FtrlState:
        norms.check_shapes(geometry, params)
        return FtrlState(jnp.zeros((), jnp.int32), pytrees.zeros_like(pytrees.widened(params)))

    def update(
        grads: Tree, state: FtrlState, params: Tree = None, **_: Any
    ) -> tuple[Tree, FtrlState]:
        params = wrappers.trained(required(params), state.dual)
        pytrees.check_like("gradients", grads, state.dual)
        pytrees.check_like("params", params, state.dual)
        dual = pytrees.add(state.dual, pytrees.cast_like(grads, state.dual))
        settings = (setting_at(each, state.count, dual) for each in (step_size, penalty))
        kinds, start = jax.tree.broadcast(geometry, dual), pytrees.cast_like(params, dual)
        updates, dual = pytrees.unzip(_step, start, kinds, dual, *settings)
        state = FtrlState(optax.safe_increment(state.count), pytrees.cast_like(dual, state.dual))
        return pytrees.cast_like(updates, params), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _step(
    x: jax.Array, kind: Geometry, dual: jax.Array, size: jax.Array, penalty: jax.Array
) -> tuple[jax.Array, jax.Array]:
    within, beyond = norms.cut(kind, dual - divide(x, size), penalty)
    # Both forms lead to −size · beyond. The first gives an exact zero, the second loses no digits.
    return jnp.where((beyond == 0) & (size > 0), 0 - x, size * (within - dual)), within
