"""The composition: averaged FTRL, whose settings the other parts read off the gradients."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from radar_jax._adaptive import constants as k
from radar_jax._adaptive import dispersion, moments, monitor, steps, thresholds
from radar_jax._adaptive.memory import Memory, observe
from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import Method, State
from radar_jax._engine.loops import when
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide
from radar_jax.transforms import average, ftrl


@dataclasses.dataclass(frozen=True)
class AutoRadar(Method):
    """Gradients gather in `State.moves`, and the learner takes a step when that pool is full."""

    geometry: norms.Geometries
    strictness: Scalar
    steps_per_pass: Scalar | None

    format_version = Memory.FORMAT_VERSION

    def learner(self, step_size: Tree, penalty: Tree, weight: Tree) -> optax.GradientTransformation:
        step = ftrl(step_size, penalty, geometry=self.geometry)
        return average(step, weight, interpolation=k.MOMENTUM)

    def start(self, state: State) -> State:
        learner, pool = self.learner(0, 0, 0).init(state.centre), pytrees.zeros_like(state.centre)
        return state._replace(dual=learner, moves=pool, memory=Memory.first(state.centre))

    def query(self, state: State) -> Tree:
        memory = state.memory
        return optax.tree.add_scale(state.iterate, memory.dispersion.amplitude, memory.dither)

    def step(self, state: State, grads: Tree, **_: Any) -> State:
        memory, pool = state.memory, pytrees.compiled(pytrees.add(state.moves, grads))
        watched = monitor.watch_drift(memory.monitor, _length(grads), memory.pool)
        return state._replace(moves=pool, memory=memory._replace(monitor=watched))

    def is_unsettled(self, state: State) -> jax.Array:
        return state.epoch_count % jnp.round(state.memory.pool).astype(jnp.int32) == 0

    def settle(self, state: State) -> State:
        """Zero, as from padding, is no evidence."""
        length = _length(state.moves) / jnp.sqrt(state.memory.pool)
        state = when((length > 0) & jnp.isfinite(length), lambda x: self._learn(x, length), state)
        return state._replace(moves=pytrees.zeros_like(state.moves))

    def _learn(self, state: State, length: jax.Array) -> State:
        memory, signal, noise, retention = observe(state.memory, state.moves, length, state.iterate)
        _, mean, point, inner = state.dual
        dual, sums = pytrees.scale(retention, inner.dual), memory.moments

        bounds = self._bounds(memory, state.count)
        grads = thresholds.debiased(bounds, signal, mean, memory.dispersion.value, memory.penalty)
        rates = steps.rates(memory.dispersion, memory.factor.left, memory.age, memory.pool)
        sizes = steps.sizes(bounds, sums, mean, rates)
        sizes = steps.stabilised(bounds, sums, sizes, point, pytrees.add(dual, grads), rates)
        weights = steps.weights(bounds.kinds, sums, noise, rates)

        learned = state.dual._replace(inner_state=inner._replace(dual=dual))
        learner = self.learner(sizes, bounds.penalty, weights)
        updates, learned = learner.update(grads, learned, state.iterate)
        dither = dispersion.with_random_signs(memory.dither, state.count)
        memory = memory._replace(penalty=bounds.penalty, dither=dither)
        iterate = optax.apply_updates(state.iterate, updates)
        return state._replace(iterate=iterate, dual=learned, memory=memory)

    def is_epoch_over(self, state: State) -> jax.Array:
        return self.is_unsettled(state) & (state.epoch_count >= state.memory.epoch_length)

    def next_epoch(self, state: State) -> State:
        """Select the model, and set the next epoch's dither, threshold, pool and length."""
        old, (_, mean, point, inner) = state.memory, state.dual
        sums, size = moments.with_common_unit(old.moments, old.steps), old.dispersion.value
        bounds = self._bounds(old._replace(moments=sums), state.count)
        counts = thresholds.census(bounds, point, inner.dual)
        whitener, candidates = sums.whitener(old.steps)
        memory = old._replace(
            dither=dispersion.with_random_signs(whitener, state.count),
            moments=sums,
            active=counts[0],
            threshold=thresholds.threshold(old.threshold, candidates, *counts),
            pool=jnp.clip(jnp.ceil(old.age / bounds.copies / k.STEPS_PER_AGE), 1, k.LARGEST_POOL),
            epoch_length=old.age / k.EPOCHS_PER_AGE,
        )

        def chosen(new: jax.Array, kept: jax.Array, sizes: jax.Array) -> jax.Array:
            return jnp.where((size > 0) & (pytrees.dot(sizes) > 0), new, kept)  # or it is frozen

        # The first few gradients cannot tell initial values from zero, and drop none.
        model = thresholds.model(bounds, mean, size * (old.age > k.FAST))
        centre = jax.tree.map(chosen, model, state.centre, sums.sizes)
        return state._replace(centre=centre, memory=memory)

    def _bounds(self, memory: Memory, count: jax.Array) -> thresholds.Bounds:
        """Repeated noise adds up as t, not √t. So must the threshold, while sums can reach it."""
        kinds, strictness = jax.tree.broadcast(self.geometry, memory.penalty), self.strictness
        copies: Scalar = 1.0
        if self.steps_per_pass is not None:
            copies = jnp.maximum((1 + count.astype(memory.age.dtype) / self.steps_per_pass) / 2, 1)
            reach = divide((strictness * memory.threshold) ** 2, memory.steps)
            strictness = strictness * jnp.sqrt(copies / (1 + (copies - 1) * reach))
        return thresholds.Bounds.of(kinds, memory.moments, memory.threshold, strictness, copies)


def _length(grads: Tree) -> jax.Array:
    return pytrees.dot(jax.tree.map(jnp.abs, grads))
