"""The methods that the paper compares RADAR with. All work with `run` and `eval_params`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax import _transform, geometry
from radar_jax._engine import core, norms, pytrees
from radar_jax._engine.core import State, Step
from radar_jax._engine.pytrees import Tree
from radar_jax._support import checks, placement
from radar_jax._support.arithmetic import Scalar
from radar_jax.schedules import Schedule

__all__ = ["eda", "projected_sgd", "rda"]


def rda(
    *, penalty: Scalar, step_size: Scalar, q: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Xiao's regularised dual averaging, with the prox function ‖θ‖ₚ² / (2(p - 1)).

    Step t soft-thresholds the sum of the gradients at t·`penalty` and takes a mirror step of size
    `step_size`/√t from zero. The estimate is the latest iterate. `q` is as in `radar`.
    """
    checks.check_at_least("penalty", penalty, 0)
    checks.check_positive("step_size", step_size)
    return _transform.from_rule(_Rda(penalty, step_size, _transform.checked_exponent(q)))


def projected_sgd(*, radius: Scalar, convexity: Scalar) -> optax.GradientTransformationExtraArgs:
    """SGD with step 1/(`convexity`·t), projected on the l1 ball of the given radius around zero.

    The estimate is the latest iterate.
    """
    checks.check_positive("radius", radius)
    checks.check_positive("convexity", convexity)
    return _transform.from_rule(_ProjectedSgd(radius, convexity))


def eda(
    schedule: Schedule, *, penalty: Scalar, q: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Epoch dual averaging: `radar` on the same schedule, but with one penalty throughout."""
    checks.check_at_least("penalty", penalty, 0)
    penalties = penalty * np.ones(np.shape(schedule.penalties))
    return _transform.radar(schedule._replace(penalties=penalties), q)


class _SingleEpoch(core.Rule):
    geometry = geometry.l1()

    def init(self, centre: Tree, params: Tree) -> core.IterateIsEstimate:
        return core.IterateIsEstimate()


@dataclasses.dataclass(frozen=True, eq=False)
class _Rda(_SingleEpoch):
    penalty: Scalar
    step_size: Scalar
    q: Scalar | None

    def step(self, state: State, grads: Tree) -> Step:
        count = state.epoch_count.astype(pytrees.scalar_dtype(grads))
        q = norms.exponent(self.q, self.geometry, grads)
        dual = state.dual.add(grads)
        shrunk = jax.tree.map(
            lambda mu: self.geometry.shrink(mu, count * self.penalty), dual.value()
        )
        parts = norms.split(self.geometry, shrunk)
        norm = norms.power_norm(parts.magnitudes, q)
        distance = self.step_size / jnp.sqrt(count) * norm / (q - 1)
        iterate = pytrees.scale(-distance, norms.steepest(parts, norm, q))
        return Step(dual, state.memory, jnp.isfinite(distance), lambda _: iterate)


@dataclasses.dataclass(frozen=True, eq=False)
class _ProjectedSgd(_SingleEpoch):
    radius: Scalar
    convexity: Scalar

    def step(self, state: State, grads: Tree) -> Step:
        size = 1 / (self.convexity * state.epoch_count.astype(pytrees.scalar_dtype(grads)))
        moved = jax.tree.map(lambda x, g: x - size * g, state.iterate, grads)
        level = _projection_level(moved, self.radius)
        iterate = jax.tree.map(lambda x: self.geometry.shrink(x, level), moved)
        return Step(state.dual, state.memory, jnp.isfinite(level), lambda _: iterate)


def _projection_level(point: Tree, radius: Scalar) -> jax.Array:
    """The soft threshold that leaves an l1 norm of `radius`, by Newton's method from below.

    `optax.projections` sorts instead, which takes twenty times as long at d = 20,000.
    """
    dtype = pytrees.scalar_dtype(point)

    def improve(levels: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        level = levels[1]
        excess = pytrees.sum_of(lambda x: jnp.maximum(jnp.abs(x) - level, 0), point) - radius
        above = pytrees.sum_of(lambda x: (jnp.abs(x) > level).astype(dtype), point)
        return level, level + jnp.maximum(excess, 0).astype(dtype) / jnp.maximum(above, 1)

    start = jnp.array(-1, dtype), jnp.array(0, dtype)
    start = placement.varying_with(start, point, radius)
    return jax.lax.while_loop(lambda levels: levels[1] > levels[0], improve, start)[1]
