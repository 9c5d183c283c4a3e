"""What the rule keeps beside the engine's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto.dither import Dither, is_searching
from radar_jax._rules.auto.drift import Drift
from radar_jax._rules.auto.factor import Factor
from radar_jax._rules.auto.gradients import Level
from radar_jax._support.arithmetic import affordable, mean_weight


class Memory(NamedTuple):
    """Gradients are pooled and divided by their level before anything else sees them."""

    mean: Tree  # of the iterates
    squares: Tree  # the sum of the gradients' squares
    sizes: Tree  # and of their absolute values
    direction: Tree  # of the dither
    factor: Factor
    level: Level
    dither: Dither
    drift: Drift
    age: jax.Array  # gradients since the first that was not zero
    mean_age: jax.Array  # those since the search, of which the noisier count for less
    load: jax.Array  # the recent fall in a pool's loss from its own step
    stepped_unit: jax.Array  # the common unit at the latest step
    # Set for each epoch:
    pool: jax.Array  # gradients in a step
    epoch_length: jax.Array  # in gradients
    common_unit: jax.Array
    candidates: jax.Array  # how many coordinates are well seen
    threshold: jax.Array  # on the dual sum, in deviations

    FORMAT_VERSION = 2  # type: ignore[misc]

    @classmethod
    def first(cls, centre: Tree) -> "Memory":
        def zeros(count: int) -> list[jax.Array]:
            return [jnp.zeros((), pytrees.scalar_dtype(centre)) for _ in range(count)]

        arrays = [jax.tree.map(jnp.copy, centre), *(pytrees.zeros_like(centre) for _ in range(3))]
        factor = Factor(pytrees.zeros_like(centre), *zeros(2))
        parts = factor, Level(*zeros(3)), Dither(*zeros(6)), Drift(*zeros(2))
        memory = cls._make([*arrays, *parts, *zeros(9)])
        return memory._replace(pool=memory.pool + 1, threshold=memory.threshold + k.STRICT)

    @property
    def steps(self) -> jax.Array:
        """The age, in pools of today's size."""
        return self.age / self.pool

    @property
    def trust(self) -> jax.Array:
        """One, unless the model is far older than its temperature, as after a migration."""
        readings = self.dither.readings + 2 * k.TRACKING
        return jnp.where(is_searching(self.dither), 1, affordable(readings, self.steps))

    @property
    def counted_age(self) -> jax.Array:
        """Falling noise outdates the past. A wait for the first rare event thus stays young."""
        return jnp.where(is_searching(self.dither), self.age, self.mean_age)

    @property
    def retention(self) -> jax.Array:
        """What a sum keeps of itself at each step."""
        steps = jnp.maximum(self.counted_age / self.pool, 1)
        return steps / (steps + k.FORGETTING)

    @property
    def weight(self) -> jax.Array:
        """Of the latest iterate in `mean`, whose memory is short while the iterates travel."""
        memory = k.SETTLED + k.TRAVELLING / (1 + self.mean_age / k.TRAVEL_AGE)
        return mean_weight(memory, self.mean_age / self.pool)
