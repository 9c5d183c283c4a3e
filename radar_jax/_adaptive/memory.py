"""What the rule keeps beside its learner, and how a pool of gradients enters that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive import deflation, dispersion, moments, monitor, normalisation
from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree


class Memory(NamedTuple):
    momentum: Tree
    penalty: Tree  # at the latest step
    dither: Tree  # its direction
    factor: deflation.Factor
    moments: moments.Moments
    dispersion: dispersion.Dispersion
    monitor: monitor.Monitor
    norm: jax.Array  # the root mean square of the gradients' l1 norms
    age: jax.Array  # gradients, without the pools that were all zero
    # Set for each epoch:
    active: jax.Array  # how many coordinates are
    threshold: jax.Array  # on the sums of the gradients, in deviations
    pool: jax.Array  # gradients in a step
    epoch_length: jax.Array

    FORMAT_VERSION = 3  # type: ignore[misc]

    @classmethod
    def first(cls, centre: Tree) -> "Memory":
        def scalars(*values: float) -> list[jax.Array]:
            return [jnp.full((), value, pytrees.scalar_dtype(centre)) for value in values]

        trees = [pytrees.zeros_like(centre) for _ in range(6)]
        return cls._make([
            *trees[:3],
            deflation.Factor(trees[3], *scalars(0, 0)),
            moments.Moments._make([*trees[4:], *scalars(0)]),
            dispersion.Dispersion(*scalars(0, 0, 0, 0)),
            monitor.Monitor(*scalars(0, 0, 0, 0, 0)),
            *scalars(0, 0, 0, k.OUTLIER, 1, 0),
        ])  # fmt: skip

    @property
    def steps(self) -> jax.Array:
        """The age, in pools of today's size."""
        return self.age / self.pool


def observe(
    old: Memory, pool: Tree, length: jax.Array, iterate: Tree
) -> tuple[Memory, Tree, Tree, jax.Array]:
    """The memory after a pool, the pool's signal and its noise, and what sums should keep."""
    age, batch = jnp.minimum(old.age + old.pool, k.OLDEST), old.dispersion.batch
    steps = age / old.pool
    norm, divisor, retention = normalisation.update(old.norm, length, steps, batch)
    grads = jax.tree.map(lambda g: g / divisor, pool)
    clipped = jax.tree.map(normalisation.clipped, grads, old.penalty)
    momentum, noise = moments.split(old.momentum, clipped, old.age == 0)
    trees, counts = (momentum, noise, old.dither), (steps, age * batch, old.active)
    factor, signal, noise, variance = deflation.deflate(old.factor, *trees, counts)

    products = pytrees.dot(grads, iterate), pytrees.dot(grads, old.dither)
    slopes = dispersion.Slopes(*products, old.pool)
    found = dispersion.update(old.dispersion, slopes, variance, old.norm, divisor)
    new = old._replace(
        momentum=momentum,
        penalty=pytrees.scale(retention, old.penalty),
        factor=factor,
        moments=moments.update(old.moments, noise, retention),
        dispersion=found,
        monitor=monitor.watch_loss(old.monitor, slopes, old.dispersion),
        norm=norm,
        age=age,
    )
    return new, signal, noise, retention
