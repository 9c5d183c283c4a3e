"""The methods that the paper compares RADAR with. All work with `run` and `eval_params`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax._engine import core, norms, pytrees
from radar_jax._engine.core import State, Sum
from radar_jax._engine.optimizer import from_method
from radar_jax._engine.pytrees import Tree
from radar_jax._radar import radar
from radar_jax._support import checks, placement
from radar_jax._support.arithmetic import Scalar
from radar_jax.geometry import l1
from radar_jax.schedules import Schedule
from radar_jax.transforms import dual_averaging
from radar_jax.transforms._mirror import MirrorState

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
    return from_method(_Rda(penalty, step_size, norms.checked_exponent(q)))


def projected_sgd(*, radius: Scalar, convexity: Scalar) -> optax.GradientTransformationExtraArgs:
    """SGD with step 1/(`convexity`·t), projected on the l1 ball of the given radius around zero.

    The estimate is the latest iterate.
    """
    checks.check_positive("radius", radius)
    checks.check_positive("convexity", convexity)
    return from_method(_ProjectedSgd(radius, convexity))


def eda(
    schedule: Schedule, *, penalty: Scalar, q: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Epoch dual averaging: `radar` on the same schedule, but with one penalty throughout."""
    checks.check_at_least("penalty", penalty, 0)
    penalties = penalty * np.ones(np.shape(schedule.penalties))
    return radar(schedule._replace(penalties=penalties), q)


class _SingleEpoch(core.Method):
    def start(self, state: State) -> State:
        # Released checkpoints hold both sums, though neither method reads `moves`.
        dual, moves = Sum.empty(state.centre), Sum.empty(state.centre)
        return state._replace(dual=dual, moves=moves, memory=core.IterateIsEstimate())


@dataclasses.dataclass(frozen=True, eq=False)
class _Rda(_SingleEpoch):
    """Composite dual averaging with no ball, centred on zero."""

    penalty: Scalar
    step_size: Scalar
    q: Scalar | None

    def step(self, state: State, grads: Tree, **extras: Any) -> State:
        step = dual_averaging(self.step_size, None, self.q, penalty=self.penalty)
        zero = pytrees.zeros_like(grads)
        iterate, inner = step.update(grads, MirrorState(state.epoch_count, zero, state.dual), zero)
        return state._replace(iterate=iterate, dual=inner.dual)  # type: ignore[union-attr]


@dataclasses.dataclass(frozen=True, eq=False)
class _ProjectedSgd(_SingleEpoch):
    radius: Scalar
    convexity: Scalar

    def step(self, state: State, grads: Tree, **extras: Any) -> State:
        size = 1 / (self.convexity * (state.epoch_count + 1).astype(pytrees.scalar_dtype(grads)))
        moved = norms.split(l1(), optax.tree.add_scale(state.iterate, -size, grads))
        level = _projection_level(moved.magnitudes, self.radius)
        return state._replace(iterate=moved.rebuild(lambda m: jnp.maximum(m - level, 0)))


def _projection_level(magnitudes: Tree, radius: Scalar) -> jax.Array:
    """The soft threshold that leaves an l1 norm of `radius`, by Newton's method from below.

    `optax.projections` sorts instead, which takes twenty times as long at d = 20,000.
    """
    dtype = pytrees.scalar_dtype(magnitudes)

    def newton(level: jax.Array, magnitudes: Tree, radius: Scalar) -> jax.Array:
        excess = pytrees.sum_of(lambda m: jnp.maximum(m - level, 0), magnitudes) - radius
        above = pytrees.sum_of(lambda m: (m > level).astype(dtype), magnitudes)
        return level + excess.astype(dtype) / jnp.maximum(above, 1)

    fixed = jax.lax.stop_gradient((magnitudes, radius))
    start = placement.varying_with((jnp.array(-1, dtype), jnp.array(0, dtype)), fixed)
    level, _ = jax.lax.while_loop(
        lambda levels: levels[1] > levels[0], lambda x: (x[1], newton(x[1], *fixed)), start
    )
    return jnp.maximum(newton(level, magnitudes, radius), 0)  # this last step has the derivative
