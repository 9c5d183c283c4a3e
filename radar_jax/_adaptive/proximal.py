"""FTRL-Proximal with a radius for each coordinate, and the mean of its iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive import structure
from radar_jax._adaptive.moments import Moments
from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import divide
from radar_jax.geometry import Geometry


class Frame(NamedTuple):
    """The units in which a dual sum is a test statistic."""

    kinds: Tree  # each leaf's geometry
    deviations: Tree  # of the dual sums
    levels: Tree  # the thresholds on their magnitudes, in deviations


def radii(
    frame: Frame, moments: Moments, mean: Tree, base: jax.Array, pace: jax.Array, most: jax.Array
) -> Tree:
    """How far each coordinate would move, alone, for one deviation of its dual sum.

    AdaGrad's rate grows with the coefficient, as in DoG, up to `most` times a standard error.
    """

    def radius(kind: Geometry, *leaves: jax.Array) -> jax.Array:
        x, sizes, unit, deviation = leaves
        wanted = divide(base + k.DISTANCE * pace * sizes * jnp.abs(x), unit)
        return structure.tied(kind, jnp.minimum(wanted, divide(most * (sizes > 0), deviation)))

    units = moments.units(1 / k.UNEQUAL)
    return jax.tree.map(radius, frame.kinds, mean, moments.sizes, units, frame.deviations)


def load(frame: Frame, iterate: Tree, dual: Tree, radii: Tree, variances: Tree) -> jax.Array:
    """What a step would take off its own pool's loss: the trace of step size times curvature."""

    def fall(kind: Geometry, *leaves: jax.Array) -> jax.Array:
        deviation, level, x, u, radius, variance = leaves
        _, excess = structure.cut(kind, divide(u, deviation), level)
        free = jnp.maximum(structure.freedom(kind, x), structure.freedom(kind, excess))
        return radius * (free * divide(variance, deviation) + deviation * excess**2 / 2)

    return pytrees.sum_of(fall, *frame, iterate, dual, radii, variances)


def step(frame: Frame, iterate: Tree, dual: Tree, radii: Tree) -> tuple[Tree, Tree]:
    """The next iterate, and what is left of the dual sum when that is the centre."""

    def descend(x: jax.Array, kind: Geometry, *leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
        deviation, level, u, radius = leaves
        within, excess = structure.cut(kind, divide(u, deviation) - divide(x, radius), level)
        return jnp.where(radius > 0, -radius * excess, x), deviation * within

    return pytrees.unzip(descend, iterate, *frame, dual, radii)


def averaged(
    mean: Tree, iterate: Tree, noise: Tree, moments: Moments, memory: jax.Array, steps: jax.Array
) -> Tree:
    """Polynomial-decay averaging. A rare column counts sightings, not steps, and zero is none."""

    def average(old: jax.Array, x: jax.Array, *leaves: jax.Array) -> jax.Array:
        noise, sizes, unit = leaves
        tick = jnp.maximum(k.LATE_PACE / memory * unit, 1 / steps * sizes)
        tick = jnp.minimum(tick, k.OUTLIER * jnp.abs(noise))
        return old + divide(memory * tick, sizes + (memory - 1) * tick) * (x - old)

    return jax.tree.map(average, mean, iterate, noise, moments.sizes, moments.units(0))
