"""The scalars that set the step, the length of the memory and the stride."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto.noise import Noise
from radar_jax._rules.auto.tuning import Tuning
from radar_jax._support.arithmetic import divide


class Pace(NamedTuple):
    age: jax.Array  # gradients since the first nonzero one
    stride: jax.Array  # gradients averaged into one step
    window: jax.Array  # the effective number of steps in the long sums
    calm: jax.Array  # steps since the last sign of progress
    rate: jax.Array  # the share of a coordinate's error that one step removes
    relaxed: jax.Array  # the sum of the epoch's rates
    first_window: jax.Array  # at the start of the epoch
    first_level: jax.Array  # total variance per step, at the start of the epoch
    trend: jax.Array  # recent variance per step, over the window's
    freedom: jax.Array  # of the iterate
    threshold: jax.Array  # on the dual, in standard deviations
    precision: jax.Array  # of the parameters' own dtype


def init(centre: Tree, params: Tree) -> Pace:
    epsilons = [float(jnp.finfo(jnp.result_type(x)).eps) for x in jax.tree.leaves(params)]
    starts = {"stride": 1.0, "trend": 1.0, "threshold": 1.0, "precision": max(epsilons, default=0)}
    dtype = pytrees.scalar_dtype(centre)
    return Pace(*(jnp.array(starts.get(name, 0), dtype) for name in Pace._fields))


def observe(pace: Pace, has_begun: jax.Array, burstiness: jax.Array, tuning: Tuning) -> Pace:
    # The step falls as 1/t at rest, and a batch cannot steer more coordinates than it has rows.
    crowded = tuning.crowding * pace.freedom * burstiness
    rate = 1 / (tuning.fastest + jnp.maximum(pace.calm / tuning.relaxations, crowded))
    return pace._replace(
        age=pace.age + has_begun * pace.stride,
        window=pace.window + has_begun,
        calm=pace.calm + has_begun,
        rate=rate,
        relaxed=pace.relaxed + rate,
    )


def restart(
    pace: Pace,
    noise: Noise,
    was_searching: jax.Array,
    length: jax.Array,
    drift: jax.Array,
    tuning: Tuning,
) -> tuple[Pace, jax.Array]:
    """Shorten the window when old gradients were noisier or the estimate has moved on.

    Returns:
        The new pace, and the factor to apply to the variance per step.
    """
    total = pytrees.sum_of(lambda v: v, noise.variance)
    level = total / pace.window
    recent = divide(total - pace.first_level * pace.first_window, length * level)
    trust = 0.9 * length / (length + 10 * noise.burstiness)
    trend = jnp.where(was_searching, 1, pace.trend + trust * (recent - pace.trend))
    fall = jnp.clip(trend * tuning.noise_margin, 0.1, 1)
    progress = fall * jnp.clip(tuning.drift_allowed / (drift + 1e-9), 0.5, 1)

    # A longer stride is a fall in the noise that is known in advance.
    doublings = jnp.floor(jnp.log2(pace.calm * progress * pace.stride / tuning.calm_per_stride))
    stride = jnp.round(2 ** jnp.clip(doublings, 0, tuning.stride_doublings))
    stride = jnp.where(was_searching, 1, jnp.clip(stride, pace.stride / 2, 2 * pace.stride))
    pooling = pace.stride / stride

    eps = jnp.finfo(total.dtype).eps
    shortest = jnp.minimum(pace.window, tuning.shortest_window)
    longest = 0.5 / eps  # beyond this, sums would stop growing
    window = jnp.clip(pace.window * progress * pooling, shortest, longest)
    # The floor keeps variances clear of underflow when the gradients vanish.
    scaling = jnp.where(level > 0, jnp.maximum(fall * pooling, divide(eps**2, level)), 1)
    restarted = pace._replace(
        stride=stride,
        window=window,
        calm=jnp.minimum(pace.calm * progress * pooling, longest),
        relaxed=jnp.zeros_like(pace.relaxed),
        first_window=window,
        first_level=level * scaling,
        trend=trend / fall,
    )
    return restarted, scaling
