"""Dual averaging and mirror descent, with the prox function ‖θ − y‖ₚ² / (2(p − 1)R²)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import norms, pytrees, wrappers
from radar_jax._engine.core import Sum
from radar_jax._engine.optimizer import required
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide
from radar_jax.transforms import _ball, _composite
from radar_jax.transforms._arguments import check_number


class MirrorState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    centre: Tree
    dual: Any  # dual averaging's `Sum` of gradients, or mirror descent's dual point
    to_zero: Tree = None  # with a penalty; kept since its fractional powers cost several steps


def dual_averaging(
    step_size: optax.ScalarOrSchedule,
    radius: Scalar | None,
    q: Scalar | None = None,
    *,
    geometry: norms.Geometries = None,
    penalty: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's dual averaging in a p-norm ball, centred on the initial parameters y.

    With μ the sum of the gradients and 1/p + 1/q = 1, step t moves to the θ that minimises::

        (α/√t) (⟨μ, θ⟩ + t λ ‖θ‖₁) + ‖θ − y‖ₚ² / (2(p − 1)R²)   over   ‖θ − y‖ₚ ≤ R

    The updates lead to that point, so this goes last in a chain.

    Args:
        step_size: The multiplier α. An optax schedule replaces α/√t as a whole.
        radius: The radius R. None drops the constraint, and sets R = 1 in the prox function.
        q: The dual exponent, at least 2. The default is the integer nearest 2 ln d, and 2 is
            Euclidean. A float is several times slower than an integer.
        geometry: From `radar_jax.geometry`, or a pytree of them. The default is l1.
        penalty: The weight λ of the composite step, which takes the l1 penalty exactly and so
            gives exact zeros. Other geometries need `add_penalty`.

    Example:
        >>> import jax.numpy as jnp
        >>> step, params = dual_averaging(1.0, 1.0, penalty=0.5), jnp.array([0.0, 0.1])
        >>> updates, _ = step.update(jnp.array([-1.0, 0.2]), step.init(params), params)
        >>> print((params + updates).round(2))
        [0.5 0. ]
    """
    mirror = _Mirror.checked(step_size, radius, q, geometry, penalty)

    def init(params: Tree) -> MirrorState:
        state = mirror.init(params)
        return state._replace(dual=Sum.empty(state.centre))

    def update(
        grads: Tree, state: MirrorState, params: Tree = None, **_: Any
    ) -> tuple[Tree, MirrorState]:
        grads, params, size, state = mirror.begin(grads, state, params)
        total = state.dual.add(grads)
        point, _ = mirror.solve(state, total, size, state.count.astype(size.dtype))
        return _towards(point, params), state._replace(dual=total)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def mirror_descent(
    step_size: optax.ScalarOrSchedule,
    radius: Scalar | None,
    q: Scalar | None = None,
    *,
    geometry: norms.Geometries = None,
    penalty: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirror descent in a p-norm ball, centred on the initial parameters y.

    With V the Bregman divergence of ‖θ − y‖ₚ² / (2(p − 1)R²), step t moves from θₜ to the θ that
    minimises::

        (α/√t) (⟨g, θ⟩ + λ ‖θ‖₁) + V(θ, θₜ)   over   ‖θ − y‖ₚ ≤ R

    Unlike `dual_averaging`, it forgets what pushed it against the ball. The arguments are the same.
    """
    mirror = _Mirror.checked(step_size, radius, q, geometry, penalty)

    def update(
        grads: Tree, state: MirrorState, params: Tree = None, **_: Any
    ) -> tuple[Tree, MirrorState]:
        grads, params, size, state = mirror.begin(grads, state, params)
        dual = pytrees.add(state.dual, pytrees.scale(size, grads))
        point, dual = mirror.solve(state, dual, 1, size)
        return _towards(point, params), state._replace(dual=pytrees.cast_like(dual, state.dual))

    return optax.GradientTransformationExtraArgs(mirror.init, update)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _Mirror:
    """What the two methods share: all but the way in which gradients make the dual point."""

    step_size: optax.ScalarOrSchedule
    radius: Scalar | None
    q: Scalar | None
    geometry: norms.Geometries
    penalty: Scalar | None

    @classmethod
    def checked(cls, step_size: Any, radius: Any, q: Any, geometry: Any, penalty: Any) -> "_Mirror":
        geometry = norms.checked_geometry(geometry)
        if not callable(step_size):
            check_number("step_size", step_size, strict=True)
        if radius is not None:
            check_number("radius", radius, strict=True)
        if penalty is not None:
            check_number("penalty", penalty, strict=False)
            if not norms.is_l1(geometry):
                raise ValueError(
                    "penalty needs the l1 geometry, the only one in which this step is exact. "
                    "Chain add_penalty(weight, geometry=...) before the step instead."
                )
        return cls(step_size, radius, norms.checked_exponent(q), geometry, penalty)

    def init(self, params: Tree) -> MirrorState:
        centre, to_zero = pytrees.widened(params), None
        norms.check_shapes(self.geometry, centre)
        if self.penalty is not None:
            to_zero = _composite.zero_direction(centre, self._exponent(centre))
            to_zero = pytrees.cast_like(to_zero, centre)
        return MirrorState(jnp.zeros((), jnp.int32), centre, pytrees.zeros_like(centre), to_zero)

    def begin(
        self, grads: Tree, state: MirrorState, params: Tree
    ) -> tuple[Tree, Tree, jax.Array, MirrorState]:
        """The checked gradients and parameters, this step's size, and the state that counts it."""
        params = wrappers.trained(required(params), state.centre)
        pytrees.check_like("gradients", grads, state.centre)
        pytrees.check_like("params", params, state.centre)
        dtype, count = pytrees.scalar_dtype(state.centre), optax.safe_increment(state.count)
        if callable(self.step_size):
            size = jnp.asarray(self.step_size(state.count), dtype)
        else:
            size = jnp.asarray(self.step_size, dtype) / jnp.sqrt(jnp.asarray(count, dtype))
        return pytrees.cast_like(grads, state.centre), params, size, state._replace(count=count)

    def solve(
        self, state: MirrorState, dual: Tree | Sum, size: Scalar, copies: Scalar
    ) -> tuple[Tree, Tree]:
        """The point for ν = `size` · `dual` and κ = `size` · `copies` · λ, and its dual point."""
        q, is_zero, twin = self._exponent(state.centre), None, dual
        if isinstance(dual, Sum):  # the barrier keeps XLA from merging the two additions
            dual, twin = dual.value(), jax.lax.optimization_barrier(dual).value()
        if self.penalty is not None:
            scaled, level = pytrees.scale(size, dual), size * copies * self.penalty
            problem = _composite.Composite(scaled, level, state.to_zero, self.radius)
            dual, is_zero = _composite.penalised(problem, q)
            size, twin = 1, dual
        norm, direction, length = _ball.steepest(self.geometry, dual, twin, q)
        stride = divide(_ball.distance(size * norm, self.radius, q), length)
        point = optax.tree.add_scale(state.centre, -stride, direction)
        if is_zero is not None:
            point = jax.tree.map(lambda x, zero: jnp.where(zero, 0, x), point, is_zero)
        return point, pytrees.scale(size / _ball.overshoot(size * norm, self.radius, q), dual)

    def _exponent(self, centre: Tree) -> Scalar:
        return norms.exponent(self.q, self.geometry, centre)


def _towards(point: Tree, params: Tree) -> Tree:
    """The updates that lead from `params` to `point`, and keep its signs.

    Entries of the point span many orders of magnitude. One below the rounding of its last value
    would arrive as zero, and the penalty's subgradient would miss it.
    """

    def update(new: jax.Array, old: jax.Array) -> jax.Array:
        least = jnp.finfo(new.dtype).eps * jnp.abs(old)
        return (
            jnp.where(
                new > 0, jnp.maximum(new, least), jnp.where(new < 0, jnp.minimum(new, -least), new)
            )
            - old
        )

    return jax.tree.map(update, pytrees.cast_like(point, params), params)
