"""Dual averaging, centred anew at every step, whose step and penalty follow the gradients."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import Method, State, Sum
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import columns, drift, factor, observation, radius, selection
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto import dither as dithers
from radar_jax._rules.auto.memory import Memory
from radar_jax._support.arithmetic import Scalar, affordable, divide
from radar_jax.geometry import Geometry


@dataclasses.dataclass(frozen=True)
class AutoRule(Method):
    """Gradients gather in the dual sum's recent part, and the iterate moves when it is settled."""

    geometry: Geometry
    strictness: Scalar
    steps_per_pass: Scalar | None

    format_version = 2

    def start(self, state: State) -> State:
        norms.check_shapes(self.geometry, state.centre)
        return state._replace(dual=Sum.empty(state.centre), memory=Memory.first(state.centre))

    def query(self, state: State) -> Tree:
        memory: Memory = state.memory
        return pytrees.add(state.iterate, pytrees.scale(memory.dither.amplitude, memory.direction))

    def step(self, state: State, grads: Tree, **extras: Any) -> State:
        memory, length = state.memory, pytrees.sum_of(jnp.abs, grads)
        watched = drift.watch(memory.drift, length, memory.dither.readings, memory.pool)
        return state._replace(dual=state.dual.add(grads), memory=memory._replace(drift=watched))

    def is_unsettled(self, state: State) -> jax.Array:
        return state.epoch_count % jnp.round(state.memory.pool).astype(jnp.int32) == 0

    def settle(self, state: State) -> State:
        """Take one proximal step on the pooled gradients."""
        is_searching = dithers.is_searching(state.memory.dither)
        tightening = self._tightening(state)
        memory, grads = observation.observe(self.geometry, state)
        duals = pytrees.add(pytrees.scale(memory.retention, state.dual.settled), grads)
        deviations, levels = columns.deviations(memory), self._levels(memory, tightening)
        radii = radius.proposed(self.geometry, memory, state.iterate, deviations)
        radii = pytrees.scale(self._copies(state) ** -0.5, radii)

        def fall(*leaves: jax.Array) -> jax.Array:
            x, g, dual, deviation, r, level = leaves
            backlog = self.geometry.shrink(divide(dual, deviation), level)
            noise = self.geometry.freedom(x) * divide(g, deviation) ** 2
            return r * deviation * jnp.maximum(noise, backlog**2)

        load = pytrees.sum_of(fall, state.iterate, grads, duals, deviations, radii, levels)
        share, load = radius.share(memory, jnp.where(is_searching, 0, load))

        def descend(*leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, dual, deviation, withheld, earlier, r, level, relief = leaves
            dual -= relief * (withheld - memory.retention * earlier)
            refund = relief * (1 - divide(withheld, deviation))
            # While the iterate is held, the dual settles where it will balance the penalty.
            r = jnp.where(is_searching, self.geometry.typical(x) / k.WELL_SEEN, share * r)
            point = divide(dual, deviation) - divide(x, r)
            excess = self.geometry.shrink(point - refund, level)
            return jnp.where(is_searching | (r == 0), x, -r * excess), deviation * (point - excess)

        relief = selection.relief(self.geometry, memory, levels, tightening)
        earlier = state.memory._replace(common_unit=memory.stepped_unit)
        withheld = selection.withheld(memory), selection.withheld(earlier)
        iterate, duals = pytrees.unzip(
            descend, state.iterate, duals, deviations, *withheld, radii, levels, relief
        )
        weight = ~is_searching * memory.weight
        mean = jax.tree.map(lambda old, x: old + weight * (x - old), memory.mean, iterate)
        return state._replace(
            iterate=iterate,
            dual=Sum(duals, pytrees.zeros_like(duals)),
            memory=memory._replace(mean=mean, load=load, stepped_unit=memory.common_unit),
        )

    def is_epoch_over(self, state: State) -> jax.Array:
        return self.is_unsettled(state) & (state.epoch_count >= state.memory.epoch_length)

    def next_epoch(self, state: State) -> State:
        """Select the model, and set the next epoch's threshold, pool and length."""
        memory = selection.recounted(self.geometry, state.memory, state.iterate)
        levels = self._levels(memory, self._tightening(state))
        model = selection.model(self.geometry, memory, levels)
        is_searching = dithers.is_searching(memory.dither)
        age = jnp.where(is_searching, 0, memory.age)
        pool = jnp.minimum(age / self._copies(state) / k.STEPS_PER_AGE, k.LARGEST_POOL)
        stiffness = factor.stiffness(memory.factor, memory.candidates)
        pool *= affordable(k.POOLED_STIFFNESS, pool * stiffness)
        memory = memory._replace(
            pool=jnp.maximum(jnp.ceil(pool), 1),
            epoch_length=age / k.EPOCHS_PER_AGE,
        )
        centre = pytrees.select(is_searching, state.centre, model)
        return state._replace(centre=centre, memory=memory)

    def _levels(self, memory: Memory, tightening: Scalar) -> Tree:
        """The threshold on each leaf's magnitudes."""
        threshold = tightening * memory.threshold
        return jax.tree.map(lambda x: self.geometry.noise_level(x.shape, threshold), memory.mean)

    def _tightening(self, state: State) -> Scalar:
        """Over repeated rows a sum of noise grows as t, not √t, and so must the threshold.

        The variance includes the signal, so no sum gets past √τ deviations: nor may the threshold.
        """
        if self.steps_per_pass is None:
            return self.strictness
        copies, memory = self._copies(state), state.memory
        reach = divide((self.strictness * memory.threshold) ** 2, memory.steps)
        return self.strictness * jnp.sqrt(copies / (1 + (copies - 1) * reach))

    def _copies(self, state: State) -> Scalar:
        """About how many times over the sums hold each row."""
        if self.steps_per_pass is None:
            return 1.0
        passes = state.count.astype(state.memory.age.dtype) / self.steps_per_pass
        return jnp.maximum((1 + passes) / 2, 1)
