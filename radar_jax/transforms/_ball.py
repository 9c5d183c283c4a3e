"""The p-norm ball around a centre y, and the step from a dual point ν to the θ that minimises

    ⟨ν, θ⟩ + ‖θ − y‖ₚ² / (2(p − 1)R²)   over   ‖θ − y‖ₚ ≤ R,   with 1/p + 1/q = 1.

A radius of None stands for R = 1 and no constraint.
"""

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide, root


def overshoot(norm: jax.Array, radius: Scalar | None, q: Scalar) -> jax.Array:
    """How many times too long a dual point of this q-norm is for the ball, or else one."""
    return jnp.ones_like(norm) if radius is None else jnp.maximum(radius * norm / (q - 1), 1)


def distance(norm: jax.Array, radius: Scalar | None, q: Scalar) -> jax.Array:
    """‖θ − y‖ₚ, for a dual point of this q-norm. Note that p − 1 = 1/(q − 1)."""
    if radius is None:
        return norm / (q - 1)
    return radius * jnp.minimum(radius * norm / (q - 1), 1)


def steepest(
    geometry: norms.Geometries, dual: Tree, twin: Tree, q: Scalar
) -> tuple[jax.Array, Tree, jax.Array]:
    """A dual point's q-norm, the direction best aligned with it, and that direction's p-norm.

    `twin` equals `dual`. Forming it a second time can be cheaper than storing it.
    """
    parts = norms.split(geometry, dual)
    magnitudes = pytrees.compiled(parts.magnitudes)
    peak = jax.lax.stop_gradient(pytrees.largest(magnitudes))  # 80 ** 20 overflows float32
    inverse = divide(1, peak)
    if norms.is_l1(geometry) and isinstance(q, int) and q % 2 == 0:  # odd powers keep their sign
        direction = pytrees.compiled(jax.tree.map(lambda x: (x * inverse) ** (q - 1), twin))
        powers = jax.tree.map(jnp.abs, direction)
    else:
        powers = pytrees.compiled(jax.tree.map(lambda m: (m * inverse) ** (q - 1), magnitudes))
        direction = parts.rebuild(lambda _, power: power, powers)
    total = inverse * pytrees.sum_of(jnp.multiply, powers, magnitudes)
    relative = root(total, q)
    return peak * relative, direction, divide(total, relative)
