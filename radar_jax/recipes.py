"""RADAR's successors, each a few lines of `radar_jax.transforms`, set from `schedules.Constants`.

All run mirror descent in stages, at a constant rate within each, and aim to halve the squared
error in every stage. `docs/recipes.md` compares them, and says where they depart from their papers.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from radar_jax import schedules
from radar_jax._support import checks
from radar_jax._support.arithmetic import Scalar
from radar_jax.schedules import Constants, Schedule
from radar_jax.schedules._schedule import MOST_EPOCHS, radius_at, stretch
from radar_jax.transforms import (
    Epoch,
    accelerate,
    add_penalty,
    in_epochs,
    keep_largest,
    mirror_descent,
)

__all__ = ["accelerated_smd_sr", "csmd_sr", "multistep_mirror_descent", "smd_sr"]


def smd_sr(
    constants: Constants,
    steps: int,
    *,
    batch_size: int = 1,
    step_scale: Scalar = 1.0,
    support_weight: Scalar = 4.0,
) -> optax.GradientTransformationExtraArgs:
    """SMD-SR (Juditsky, Kulunchakov, Tsyntseus): no penalty, and each restart keeps s entries.

    Args:
        constants: Of the problem, for a single row. The model has `sparsity` nonzeros.
        steps: The budget of gradients.
        batch_size: The rows that each gradient averages.
        step_scale: Multiplies every step. It may be traced.
        support_weight: Multiplies the gradients of the entries that the last restart kept, which
            then move on less evidence than a newcomer needs. 1 gives the paper's method.

    Example:
        >>> import jax, jax.numpy as jnp, radar_jax
        >>> problem = radar_jax.problems.regression(jax.random.key(0), dim=1000, sparsity=3)
        >>> constants = radar_jax.schedules.least_squares_constants(
        ...     dim=1000, sparsity=3, radius=3.0, noise_std=0.7
        ... )
        >>> estimate = radar_jax.run(
        ...     smd_sr(constants, 4000), jnp.zeros(1000), jax.random.key(1), 4000,
        ...     loss=problem.loss, sampler=problem.sample,
        ... ).estimate
        >>> bool(problem.error(estimate) < 0.02), int(jnp.count_nonzero(estimate))
        (True, 3)
    """
    favour = _weigh_support(support_weight)

    def inner(epoch: Epoch) -> optax.GradientTransformation:
        return optax.chain(favour, _steady(epoch, 2 * constants.radius))

    stages = _stages(constants, steps, batch_size, step_scale, _CUT)
    return in_epochs(inner, stages, restart=keep_largest(math.ceil(constants.sparsity)))


def accelerated_smd_sr(
    constants: Constants,
    steps: int,
    *,
    batch_size: int = 1,
    step_scale: Scalar = 1.0,
    support_weight: Scalar = 4.0,
) -> optax.GradientTransformationExtraArgs:
    """`smd_sr` with Nesterov's acceleration in each stage, for few steps on large batches."""
    favour = _weigh_support(support_weight)

    def inner(epoch: Epoch) -> optax.GradientTransformation:
        return optax.chain(favour, accelerate(_steady(epoch, 2 * constants.radius)))

    stages = _stages(constants, steps, batch_size, step_scale, _ACCELERATED)
    return in_epochs(inner, stages, restart=keep_largest(math.ceil(constants.sparsity)))


def csmd_sr(
    constants: Constants, steps: int, *, batch_size: int = 1, step_scale: Scalar = 1.0
) -> optax.GradientTransformationExtraArgs:
    """CSMD-SR (Ilandarideva, Bekri, Juditsky, Perchet): composite steps under a falling penalty.

    Nothing is cut. The arguments are as in `smd_sr`.
    """

    def inner(epoch: Epoch) -> optax.GradientTransformation:
        return _steady(epoch, epoch.radius, penalty=epoch.penalty)

    return in_epochs(inner, _stages(constants, steps, batch_size, step_scale, _PENALISED))


def multistep_mirror_descent(
    constants: Constants, steps: int, *, batch_size: int = 1, step_scale: Scalar = 1.0
) -> optax.GradientTransformationExtraArgs:
    """RADAR with mirror descent for dual averaging, as its paper proposes. See `smd_sr`."""

    def inner(epoch: Epoch) -> optax.GradientTransformation:
        return optax.chain(add_penalty(epoch.penalty), _steady(epoch, epoch.radius))

    return in_epochs(inner, _stages(constants, steps, batch_size, step_scale, _PENALISED))


def _steady(
    epoch: Epoch, radius: Scalar, penalty: Scalar | None = None
) -> optax.GradientTransformation:
    """Mirror descent at the stage's constant rate, whatever the radius that bounds it."""
    rate = optax.constant_schedule(epoch.step_size / radius**2)
    return mirror_descent(rate, radius, penalty=penalty)


def _weigh_support(weight: Scalar) -> optax.GradientTransformation:
    """Scale the gradients of the entries that are not zero at the start."""
    checks.check_scalar("support_weight", weight)
    checks.check_positive("support_weight", weight)

    def init(params: optax.Params) -> optax.OptState:
        return jax.tree.map(lambda x: jnp.where(x == 0, 1, weight).astype(x.dtype), params)

    def update(grads: optax.Updates, weights: optax.OptState, params: Any = None) -> tuple:
        return optax.tree.mul(weights, grads), weights

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


class _Factors(NamedTuple):
    """Calibrated factors on the terms of `_stages`."""

    work: float
    growth: float
    noise: float
    is_accelerated: bool = False


_CUT = _Factors(work=4, growth=0.05, noise=0.008)
_PENALISED = _Factors(work=6, growth=0.05, noise=0.015)  # no cut removes its noise
_ACCELERATED = _Factors(work=12, growth=0.015, noise=0.003, is_accelerated=True)  # its mean lags
_SMOOTHNESS = 0.3  # the share of the l1 smoothness that limits a p-norm step
_PENALTY = 0.1  # times γR/s


def _stages(c: Constants, steps: int, batch_size: int, scale: Scalar, f: _Factors) -> Schedule:
    """The rates of a stage sum to a `work` of order s ln(d)/γ, and each is as long as is safe.

    Curvature and the noise that grows with the error allow one rate throughout, so the first stages
    have one length. The noise at the optimum asks for a rate that falls as R², so the rest double.
    """
    if not isinstance(c, Constants):
        raise TypeError(f"constants must be a radar_jax.schedules.Constants, got {c!r}.")
    checks.check_count("steps", steps)
    checks.check_count("batch_size", batch_size)
    checks.check_scalar("step_scale", scale)
    checks.check_positive("step_scale", scale)

    radius = radius_at(c.radius, np.arange(MOST_EPOCHS))
    work = f.work * c.sparsity * max(math.log(c.dim), 1) / c.convexity
    floor = (c.noise**2 + c.lipschitz**2) * c.sparsity / (c.convexity * radius**2)
    for_noise = work * (f.growth * c.noise_growth + f.noise * floor) / batch_size
    for_curvature = work * _SMOOTHNESS * c.lipschitz_growth
    needed = np.ceil(for_noise + (2 * for_curvature**0.5 if f.is_accelerated else for_curvature))

    count = max(int(np.sum(np.cumsum(needed) <= steps)), 1)
    lengths = stretch(needed[:count], steps)
    safe = np.maximum(lengths, needed[:count])  # a budget below one stage must not raise the rate
    return schedules.explicit(
        epoch_lengths=lengths,
        penalties=_PENALTY * c.convexity * radius[:count] / c.sparsity,
        step_sizes=scale * (2 * work / safe**2 if f.is_accelerated else work / safe),
        radius=c.radius,
    )
