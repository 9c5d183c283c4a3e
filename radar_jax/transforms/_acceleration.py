"""Nesterov's acceleration, around any step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import pytrees, wrappers
from radar_jax._engine.optimizer import required
from radar_jax._engine.pytrees import Tree
from radar_jax.transforms._arguments import checked_transform


class AcceleratedState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    estimate: Tree
    point: Tree  # the inner transform's own
    inner_state: optax.OptState


def accelerate(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Nesterov's acceleration. Around `mirror_descent` it is Lan's AC-SA.

    At step t, `inner` moves a point z of its own on t times the gradient. Then::

        x ← x + 2 (z − x) / (t + 1)      the estimate, which `eval_params` and `in_epochs` read
        θ ← x + 2 (z − x) / (t + 2)      the parameters, where the next gradient is taken

    It pays when curvature limits the step rather than noise: correlated columns, large batches.
    For a loss of curvature L, a constant inner rate up to 1/(2L) is stable. Noise builds up as the
    steps lengthen, so restart it with `in_epochs`. A penalty goes before it in the chain, so that
    it too is multiplied by t.

    Example:
        >>> import jax, jax.numpy as jnp, optax, radar_jax
        >>> curvatures = jnp.array([1.0, 0.001])
        >>> result = radar_jax.run(
        ...     accelerate(optax.sgd(0.5)), jnp.ones(2), jax.random.key(0), 500,
        ...     gradient=lambda params, _: curvatures * params,
        ... )
        >>> bool(jnp.abs(result.estimate).max() < 0.05)
        True
    """
    inner = checked_transform("inner", inner)

    def init(params: Tree) -> AcceleratedState:
        estimate, point, start = (pytrees.widened(params) for _ in range(3))
        return AcceleratedState(jnp.zeros((), jnp.int32), estimate, point, inner.init(start))

    def update(
        grads: Tree, state: AcceleratedState, params: Tree = None, **extras: Any
    ) -> tuple[Tree, AcceleratedState]:
        params = wrappers.trained(required(params), state.point)
        pytrees.check_like("gradients", grads, state.point)
        count = jnp.asarray(optax.safe_increment(state.count))
        t = count.astype(pytrees.scalar_dtype(state.point))
        weighted = pytrees.cast_like(pytrees.scale(t, grads), state.point)
        updates, inner_state = inner.update(weighted, state.inner_state, state.point, **extras)
        point = optax.apply_updates(state.point, updates)

        def blend(x: Tree, weight: jax.Array) -> Tree:
            return pytrees.cast_like(optax.incremental_update(point, x, weight), x)

        estimate = blend(state.estimate, 2 / (t + 1))
        updates = pytrees.subtract(pytrees.cast_like(blend(estimate, 2 / (t + 2)), params), params)
        return updates, AcceleratedState(count, estimate, point, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
