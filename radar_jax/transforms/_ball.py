"""The p-norm ball around a centre y, and the step from a dual point ν to the θ that minimises

    ⟨ν, θ⟩ + κ‖θ‖₁ + ‖θ − y‖ₚ² / (2(p − 1)R²)   over   ‖θ − y‖ₚ ≤ R,   with 1/p + 1/q = 1.

A radius of None stands for R = 1 and no constraint.
"""

import functools

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support import placement
from radar_jax._support.arithmetic import Scalar, divide, root

_MOST_ITERATIONS = 100  # bisection alone spans float64's range and digits in 64
_TOLERANCE = 16  # in units of rounding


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


def zero_direction(centre: Tree, q: Scalar) -> Tree:
    """sign(y) |y|^(p − 1): a dual point along which `move` leads from the centre to zero."""
    return jax.tree.map(lambda y: jnp.sign(y) * root(jnp.abs(y), q - 1), centre)


def penalised(
    dual: Tree, level: Scalar, to_zero: Tree | None, radius: Scalar | None, q: Scalar
) -> tuple[Tree, Tree]:
    """ν + κ s, for the subgradient s at the solution, and where that solution is zero.

    The sum is c · `to_zero`, clipped to ν ± κ, for one number c, and θ is zero wherever nothing
    was clipped. `to_zero` is None for a centre at zero, where c does not matter.
    """
    if to_zero is None:
        return _clipped(pytrees.zeros_like(dual), dual, level)
    static, traced = (q, None) if isinstance(q, int) else (None, q)
    norm = _solved_norm(static, traced, dual, level, to_zero, radius)
    return _clipped(pytrees.scale(_multiplier(norm, radius, q), to_zero), dual, level)


def _clipped(wanted: Tree, dual: Tree, level: Scalar) -> tuple[Tree, Tree]:
    def clip(w: jax.Array, nu: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_zero = jnp.abs(w - nu) < level
        return jnp.where(is_zero, w, nu + level * jnp.sign(w - nu)), is_zero

    return pytrees.unzip(clip, wanted, dual)


def _multiplier(norm: jax.Array, radius: Scalar | None, q: Scalar) -> jax.Array:
    """The c for which `move` turns c · sign(y) |y|^(p − 1) into −y."""
    return divide(norm, root(distance(norm, radius, q), q - 1))


@functools.partial(jax.jit, static_argnums=0)
def _solved_norm(
    static_q: int | None, traced_q: Scalar, dual: Tree, level: Scalar, to_zero: Tree, radius: Scalar
) -> jax.Array:
    """The q-norm N of the clipped point, on which c itself depends: the fixed point of N ↦ G(N).

    ln G rises with ln N at a slope below one, so Newton's method on the logarithms, within a
    shrinking bracket, finds it in two or three passes.
    """
    given = dual, level, to_zero, radius, static_q or traced_q

    def image(norm: jax.Array, given: tuple) -> tuple[jax.Array, jax.Array]:
        """G(N), and that slope."""
        dual, level, to_zero, radius, q = given
        point, is_zero = _clipped(pytrees.scale(_multiplier(norm, radius, q), to_zero), dual, level)
        found = norms.power_norm(point, q)
        inverse = divide(1, found)
        share = pytrees.sum_of(lambda x, z: jnp.abs(z * x * inverse) ** q, point, is_zero)
        return found, share * jnp.where(overshoot(norm, radius, q) > 1, 1, (q - 2) / (q - 1))

    fixed = (*jax.lax.stop_gradient(given[:4]), static_q or jax.lax.stop_gradient(traced_q))
    high = norms.power_norm(jax.tree.map(lambda x: jnp.abs(x) + fixed[1], fixed[0]), fixed[4])
    tiny, eps = jnp.finfo(high.dtype).tiny, jnp.finfo(high.dtype).eps

    def improve(carry: tuple) -> tuple:
        left, norm, low, high = carry
        found, slope = image(norm, fixed)
        low, high = jnp.where(found > norm, found, low), jnp.where(found > norm, high, found)
        ratio = divide(found, norm)
        newton = norm * root(ratio, jnp.maximum(1 - slope, 1 / 64))
        middle = jnp.sqrt(jnp.maximum(low, tiny)) * jnp.sqrt(high)
        is_done = (jnp.abs(ratio - 1) <= _TOLERANCE * eps) | ~(high > low)
        inside = (newton >= low * (1 - _TOLERANCE * eps)) & (
            newton <= high * (1 + _TOLERANCE * eps)
        )
        norm = jnp.where(is_done, found, jnp.where(inside & (newton > 0), newton, middle))
        return jnp.where(is_done, 0, left - 1), norm, low, high

    start = jnp.int32(_MOST_ITERATIONS), high, jnp.zeros_like(high), high
    start = placement.varying_with(start, given)
    norm = jax.lax.while_loop(lambda carry: carry[0] > 0, improve, start)[1]
    # The value stays, and the derivative is the fixed point's. XLA drops this unless it is asked.
    return _implicit(norm, *image(norm, given))


@jax.custom_jvp
def _implicit(solution: jax.Array, image: jax.Array, slope: jax.Array) -> jax.Array:
    return solution


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    solution, _, slope = primals
    return solution, divide(tangents[1], jnp.maximum(1 - slope, 0))
