"""A running mean of any optimizer's iterates, and Nesterov's acceleration as a case of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import pytrees, wrappers
from radar_jax._engine.optimizer import required
from radar_jax._engine.pytrees import Tree
from radar_jax.transforms._arguments import Setting, check_setting, checked_transform, setting_at


class AverageState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    estimate: Tree
    point: Tree  # the inner transform's own
    inner_state: optax.OptState


def average(
    inner: optax.GradientTransformation, weight: Setting = None, *, interpolation: Setting = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Polyak averaging, which takes the noise out of any optimizer's iterates.

    At step t, `inner` moves a point z of its own. Then::

        x ← x + weight · (z − x)          the estimate, which `eval_params` and `in_epochs` read
        θ ← z + interpolation · (x − z)   the parameters, where the next gradient is taken

    Args:
        inner: Any optax transform.
        weight: From 0 to 1: a number, a pytree like the parameters, or a schedule of either. The
            default, 2/(t + 1), weights each iterate by its t.
        interpolation: Likewise. Above zero it steadies long steps, as in schedule-free methods.

    Example:
        >>> import jax, jax.numpy as jnp, optax, radar_jax
        >>> result = radar_jax.run(
        ...     average(optax.sgd(0.5)), jnp.ones(3), jax.random.key(0), 2000,
        ...     gradient=lambda params, key: params + jax.random.normal(key, (3,)),
        ... )
        >>> bool(jnp.abs(result.estimate).max() < 0.1)
        True
    """
    inner = checked_transform("inner", inner)
    weight = (lambda count: 2 / (count + 2.0)) if weight is None else weight
    check_setting("weight", weight, most=1)
    check_setting("interpolation", interpolation, most=1)

    def init(params: Tree) -> AverageState:
        estimate, point, start = (pytrees.widened(params) for _ in range(3))
        return AverageState(jnp.zeros((), jnp.int32), estimate, point, inner.init(start))

    def update(
        grads: Tree, state: AverageState, params: Tree = None, **extras: Any
    ) -> tuple[Tree, AverageState]:
        def blend(start: Tree, end: Tree, share: Setting) -> Tree:
            shares = setting_at(share, state.count, start)
            return jax.tree.map(lambda a, b, part: a + part * (b - a), start, end, shares)

        params = wrappers.trained(required(params), state.point)
        pytrees.check_like("gradients", grads, state.point)
        grads = pytrees.cast_like(grads, state.point)
        updates, inner_state = inner.update(grads, state.inner_state, state.point, **extras)
        point = optax.apply_updates(state.point, updates)
        estimate = pytrees.cast_like(blend(state.estimate, point, weight), point)
        target = pytrees.cast_like(blend(point, estimate, interpolation), params)
        count = jnp.asarray(optax.safe_increment(state.count))
        return pytrees.subtract(target, params), AverageState(count, estimate, point, inner_state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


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
    times_t = optax.scale_by_schedule(lambda count: count + 1)
    weighted = optax.chain(times_t, checked_transform("inner", inner))
    return average(weighted, interpolation=lambda count: 1 - 2 / (count + 3.0))
