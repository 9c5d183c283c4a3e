"""The step that takes the l1 penalty exactly: the θ that minimises

    ⟨ν, θ⟩ + κ‖θ‖₁ + ‖θ − y‖ₚ² / (2(p − 1)R²)   over   ‖θ − y‖ₚ ≤ R.

It is the plain step from ν + κs, where s is the norm's subgradient at θ. That point is
c · sign(y) |y|^(p − 1) clipped to ν ± κ, for one number c, and θ is zero where nothing is clipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support import placement
from radar_jax._support.arithmetic import Scalar, divide, root
from radar_jax.transforms import _ball

_NEWTON_STEPS = 16  # two or three are usual
_BISECTIONS = 64  # enough for float64's range and digits, should Newton's method have failed
_ROUNDINGS = 16  # the tolerance
_FLATTEST = 1 / 64  # the least slope that Newton's method divides by


class Composite(NamedTuple):
    dual: Tree  # ν
    level: Scalar  # κ
    to_zero: Tree  # sign(y) |y|^(p − 1), or None for y = 0
    radius: Scalar | None


def zero_direction(centre: Tree, q: Scalar) -> Tree:
    """A dual point along which the plain step leads from the centre to zero."""
    return jax.tree.map(lambda y: jnp.sign(y) * root(jnp.abs(y), q - 1), centre)


def penalised(problem: Composite, q: Scalar) -> tuple[Tree, Tree]:
    """ν + κs, and where θ is zero."""
    if problem.to_zero is None:
        return _clipped(problem, pytrees.zeros_like(problem.dual))
    solve = _solve_for_integer if isinstance(q, int) else _solve_for_float
    return _at_norm(problem, q, solve(problem, q))


def _clipped(problem: Composite, wanted: Tree) -> tuple[Tree, Tree]:
    def clip(w: jax.Array, nu: jax.Array, is_zero: jax.Array) -> jax.Array:
        return jnp.where(is_zero, w, jnp.where(w > nu, nu + problem.level, nu - problem.level))

    is_zero = jax.tree.map(lambda w, nu: jnp.abs(w - nu) < problem.level, wanted, problem.dual)
    return jax.tree.map(clip, wanted, problem.dual, is_zero), is_zero


def _at_norm(problem: Composite, q: Scalar, norm: jax.Array) -> tuple[Tree, Tree]:
    """The clipped point, with the c that would be right if its q-norm were `norm`."""
    c = divide(norm, root(_ball.distance(norm, problem.radius, q), q - 1))
    return _clipped(problem, pytrees.scale(c, problem.to_zero))


def _image(problem: Composite, q: Scalar, norm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """G(N), the q-norm of the point for N, and the slope of ln G in ln N, which is at most one."""
    point, is_zero = _at_norm(problem, q, norm)
    found = norms.power_norm(point, q)
    inverse = divide(1, found)
    share = pytrees.sum_of(lambda x, zero: jnp.abs(zero * x * inverse) ** q, point, is_zero)
    is_on_ball = _ball.overshoot(norm, problem.radius, q) > 1
    return found, share * jnp.where(is_on_ball, 1, (q - 2) / (q - 1))


def _solve(problem: Composite, q: Scalar) -> jax.Array:
    """The N with G(N) = N, by Newton's method on the logarithms, within a shrinking bracket."""
    fixed = jax.lax.stop_gradient(problem)
    fixed_q = q if isinstance(q, int) else jax.lax.stop_gradient(q)
    widest = jax.tree.map(lambda nu: jnp.abs(nu) + fixed.level, fixed.dual)
    top = norms.power_norm(widest, fixed_q)
    tiny, slack = jnp.finfo(top.dtype).tiny, _ROUNDINGS * jnp.finfo(top.dtype).eps

    def improve(carry: tuple) -> tuple:
        left, norm, low, high = carry
        found, slope = _image(fixed, fixed_q, norm)
        # G rises with N, so the solution lies on the far side of G(N) from N.
        low, high = jnp.where(found > norm, found, low), jnp.where(found > norm, high, found)
        ratio = divide(found, norm)
        newton = norm * root(ratio, jnp.maximum(1 - slope, _FLATTEST))
        is_inside = (newton > low * (1 - slack)) & (newton < high * (1 + slack))
        middle = jnp.sqrt(jnp.maximum(low, tiny)) * jnp.sqrt(high)
        guess = jnp.where(is_inside & (left > _BISECTIONS), newton, middle)
        is_done = (jnp.abs(ratio - 1) <= slack) | ~(high > low)
        return jnp.where(is_done, 0, left - 1), jnp.where(is_done, found, guess), low, high

    start = jnp.int32(_NEWTON_STEPS + _BISECTIONS), top, jnp.zeros_like(top), top
    start = placement.varying_with(start, problem, q)
    norm = jax.lax.while_loop(lambda carry: carry[0] > 0, improve, start)[1]
    return _fixed_point(norm, *_image(problem, q, norm))


_solve_for_integer, _solve_for_float = jax.jit(_solve, static_argnums=1), jax.jit(_solve)


@jax.custom_jvp
def _fixed_point(solution: jax.Array, image: jax.Array, slope: jax.Array) -> jax.Array:
    """`solution`, with a fixed point's derivative. Without one, XLA drops the other arguments."""
    return solution


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    solution, _, slope = primals
    return solution, divide(tangents[1], jnp.maximum(1 - slope, 0))
