"""The methods that the paper compares RADAR with. All work with `run` and `eval_params`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax import _checks, _core, _norms, _transform, _tree, geometry
from radar_jax._core import State, Step
from radar_jax._paper import Schedule
from radar_jax._tree import Scalar, Tree

__all__ = ["eda", "projected_sgd", "rda"]


def rda(
    *, penalty: Scalar, step_size: Scalar, q: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Xiao's regularised dual averaging, with the prox function ‖θ‖ₚ² / (2(p - 1)).

    Step t soft-thresholds the sum of the gradients at t·`penalty` and takes a mirror step of size
    `step_size`/√t from zero. The estimate is the latest iterate. `q` is as in `radar`.
    """
    _checks.check_at_least("penalty", penalty, 0)
    _checks.check_positive("step_size", step_size)
    return _transform.from_rule(_Rda(penalty, step_size, _transform.checked_exponent(q)))


def projected_sgd(*, radius: Scalar, convexity: Scalar) -> optax.GradientTransformationExtraArgs:
    """SGD with step 1/(`convexity`·t), projected on the l1 ball of the given radius around zero.

    The estimate is the latest iterate.
    """
    _checks.check_positive("radius", radius)
    _checks.check_positive("convexity", convexity)
    return _transform.from_rule(_ProjectedSgd(radius, convexity))


def eda(
    schedule: Schedule, *, penalty: Scalar, q: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Epoch dual averaging: `radar` on the same schedule, but with one penalty throughout."""
    _checks.check_at_least("penalty", penalty, 0)
    penalties = penalty * jnp.ones(np.shape(schedule.penalties))
    return _transform.radar(schedule._replace(penalties=penalties), q)


class _SingleEpoch(_core.Rule):
    geometry = geometry.l1()

    def init(self, centre: Tree, params: Tree) -> _core.IterateIsEstimate:
        return _core.IterateIsEstimate()


@dataclasses.dataclass(frozen=True, eq=False)
class _Rda(_SingleEpoch):
    penalty: Scalar
    step_size: Scalar
    q: Scalar | None

    def step(self, state: State, grads: Tree) -> Step:
        count = state.epoch_count.astype(_tree.scalar_dtype(grads))
        q = _norms.exponent(self.q, self.geometry, grads)
        dual = state.dual.add(grads)
        shrunk = jax.tree.map(
            lambda mu: self.geometry.shrink(mu, count * self.penalty), dual.value()
        )
        direction, norm = _norms.steepest(_norms.split(self.geometry, shrunk), q)
        distance = self.step_size / jnp.sqrt(count) * norm / (q - 1)
        iterate = _tree.scale(-distance, direction)
        return Step(dual, state.memory, jnp.isfinite(distance), lambda _: iterate)


@dataclasses.dataclass(frozen=True, eq=False)
class _ProjectedSgd(_SingleEpoch):
    radius: Scalar
    convexity: Scalar

    def step(self, state: State, grads: Tree) -> Step:
        size = 1 / (self.convexity * state.epoch_count.astype(_tree.scalar_dtype(grads)))
        moved = jax.tree.map(lambda x, g: x - size * g, state.iterate, grads)
        level = _projection_level(moved, self.radius)
        iterate = jax.tree.map(lambda x: self.geometry.shrink(x, level), moved)
        return Step(state.dual, state.memory, jnp.isfinite(level), lambda _: iterate)


def _projection_level(point: Tree, radius: Scalar) -> jax.Array:
    """The soft threshold that leaves an l1 norm of `radius`, by Newton's method from below.

    `optax.projections` sorts instead, which takes twenty times as long at d = 20,000.
    """
    dtype = _tree.scalar_dtype(point)

    def improve(levels: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        level = levels[1]
        excess = _tree.sum_of(lambda x: jnp.maximum(jnp.abs(x) - level, 0), point) - radius
        above = _tree.sum_of(lambda x: (jnp.abs(x) > level).astype(dtype), point)
        return level, level + jnp.maximum(excess, 0).astype(dtype) / jnp.maximum(above, 1)

    start = jnp.array(-1, dtype), jnp.array(0, dtype)
    return jax.lax.while_loop(lambda levels: levels[1] > levels[0], improve, start)[1]
