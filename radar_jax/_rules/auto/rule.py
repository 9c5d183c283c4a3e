"""Thresholded dual averaging whose step, penalty and epochs follow the gradients."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import FORMAT_VERSION, Restart, Rule, State, Step
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import curvature as curvatures
from radar_jax._rules.auto import noise as noises
from radar_jax._rules.auto import pace as paces
from radar_jax._rules.auto import selection as selections
from radar_jax._rules.auto.tuning import Tuning
from radar_jax._support.arithmetic import divide


class Memory(NamedTuple):
    estimate: Tree
    relief: Tree  # cancels the threshold's growth on established coordinates
    last_mean: Tree
    long_mean: Tree
    released: Tree  # the window's gradient sum, less the dual
    pending: Tree  # the mean of this step's gradients, so far
    pending_count: jax.Array
    noise: noises.Noise
    curvature: curvatures.Curvature
    pace: paces.Pace


@dataclasses.dataclass(frozen=True)
class AutoRule(Rule):
    geometry: norms.Geometries
    tuning: Tuning

    def init(self, centre: Tree, params: Tree) -> Memory:
        return Memory(
            estimate=jax.tree.map(jnp.copy, centre),
            relief=pytrees.zeros_like(centre),
            last_mean=jax.tree.map(jnp.copy, centre),
            long_mean=jax.tree.map(jnp.copy, centre),
            released=pytrees.zeros_like(centre),
            pending=pytrees.zeros_like(centre),
            pending_count=jnp.zeros((), jnp.int32),
            noise=noises.init(centre),
            curvature=curvatures.init(centre),
            pace=paces.init(centre, params),
        )

    def query(self, state: State) -> Tree:
        memory = state.memory
        return pytrees.add(
            state.iterate, curvatures.dither(memory.curvature, memory.noise, _tick(state) + 1)
        )

    def feed(self, state: State, grads: Tree, advance: Callable[[State, Tree], State]) -> State:
        """Once the iterate moves slowly, average several gradients into each step, to save time."""
        if not self.tuning.stride_doublings:
            return advance(state, grads)
        memory: Memory = state.memory
        is_usable = jnp.isfinite(pytrees.sum_of(lambda g: 0 * g, grads))
        is_usable &= state.format_version == FORMAT_VERSION
        pending = jax.tree.map(
            lambda held, g: (
                jnp.where(memory.pending_count > 0, held, 0)
                + jnp.where(is_usable, g * (1 / memory.pace.stride).astype(g.dtype), 0)
            ),
            memory.pending,
            grads,
        )
        held = memory.pending_count + is_usable
        is_full = held >= memory.pace.stride
        state = state._replace(
            count=state.count + (is_usable & ~is_full & (state.count < 2**31 - 1)),
            skipped=state.skipped + ~is_usable,
            memory=memory._replace(pending=pending, pending_count=jnp.where(is_full, 0, held)),
        )
        return pytrees.when(is_full, lambda now: advance(now, now.memory.pending), state)

    def step(self, state: State, grads: Tree) -> Step:
        old: Memory = state.memory
        is_searching = old.curvature.is_searching
        cleaned = noises.observe(
            old.noise,
            grads,
            old.pace.age + 1,
            old.pace.window,
            is_searching,
            self.geometry,
            self.tuning,
        )
        memory = old._replace(
            noise=cleaned.noise,
            curvature=curvatures.observe(old.curvature, old.noise, grads, cleaned, _tick(state)),
            pace=paces.observe(old.pace, old.noise.unit > 0, cleaned.noise.burstiness, self.tuning),
        )
        return Step(
            state.dual.add(cleaned.gradient), memory, jnp.isfinite(cleaned.length), self._mirror
        )

    def _mirror(self, state: State) -> Tree:
        """Soft thresholding, in coordinates where the dual has unit noise."""
        memory: Memory = state.memory

        def mirrored(g: norms.Geometry, z: jax.Array, step: jax.Array, y: jax.Array) -> jax.Array:
            shrunk = g.shrink(z, g.noise_level(z.shape, memory.pace.threshold))
            return jnp.where(memory.curvature.is_searching | (step == 0), y, step * shrunk)

        point, steps = self._unthresholded(state.centre, state.dual.value(), memory)
        geometries = norms.per_leaf(self.geometry, point)
        return jax.tree.map(mirrored, geometries, point, steps, state.centre)

    def _unthresholded(self, centre: Tree, dual: Tree, memory: Memory) -> tuple[Tree, Tree]:
        """The next iterate before thresholding, and the step that maps it back to parameters."""
        gain = memory.curvature.temperature * memory.pace.rate * memory.pace.first_window
        inverse_gain, variance = divide(1, gain), noises.floored_variance(memory.noise)
        inverse = jax.tree.map(lambda v: jnp.where(v > 0, jax.lax.rsqrt(v), 0), variance)
        point = jax.tree.map(
            lambda y, mu, v, inv, relief: (y * v * inverse_gain - mu) * inv + relief,
            centre,
            dual,
            variance,
            inverse,
            memory.relief,
        )
        return point, pytrees.scale(gain, inverse)

    def is_epoch_over(self, state: State) -> jax.Array:
        pace, length = state.memory.pace, state.epoch_count
        is_relaxed = (pace.relaxed >= self.tuning.epoch_relaxations) | (
            4 * length * pace.stride >= pace.age
        )
        return (pace.age > 0) & jnp.where(
            state.memory.curvature.is_searching,
            (length >= jnp.maximum(3, pace.age / 12)) | (pace.age <= 3),
            is_relaxed & (length >= self.tuning.shortest_epoch),
        )

    def restart(self, state: State, mean: Tree) -> Restart:
        old: Memory = state.memory
        pace, tuning, geometry = old.pace, self.tuning, self.geometry
        was_searching = old.curvature.is_searching
        curvature = curvatures.conclude(old.curvature, old.noise, pace.age, tuning)
        length = jnp.minimum(state.epoch_count.astype(pace.age.dtype), pace.window)

        dual = state.dual.value()
        gradient_sum = pytrees.add(old.released, dual)
        long_mean = jax.tree.map(
            lambda long, new: long + length / pace.window * (new - long), old.long_mean, mean
        )
        deviation = jax.tree.map(jnp.sqrt, noises.floored_variance(old.noise))
        # The shortest whitened move that the parameters' dtype can show.
        extent = pytrees.largest(jax.tree.map(jnp.multiply, mean, deviation))
        resolution = pace.precision * extent * jax.lax.rsqrt(pace.window)
        selection = selections.select(
            mean=mean,
            long_mean=long_mean,
            gradient_sum=gradient_sum,
            deviation=deviation,
            temperature=curvature.temperature,
            window=pace.window,
            resolution=resolution,
            geometry=geometry,
            tuning=tuning,
        )
        # At rest, each coordinate wanders by rate * window / 2 squared standard errors.
        at_rest = (selection.freedom + 4) * pace.relaxed / length * pace.first_window / 2
        drift = jnp.where(was_searching, 0, divide(selection.wander, at_rest))

        new_pace, fall = paces.restart(pace, old.noise, was_searching, length, drift, tuning)
        kept = new_pace.window / pace.window
        change = jnp.where(pace.first_level > 0, new_pace.first_level / pace.first_level, 1)
        centre = self._next_centre(state, mean, drift, curvature, deviation)
        noise = noises.restart(
            old.noise,
            centre,
            new_pace.window,
            kept,
            fall,
            change,
            pace.stride / new_pace.stride,
            tuning,
        )
        carried, relief, freedom = self._carried(state, dual, selection)
        carried = jax.tree.map(lambda z, s: z * s * jnp.sqrt(kept * fall), carried, deviation)
        carried = pytrees.select(curvature.is_searching, dual, carried)
        memory = old._replace(
            estimate=pytrees.select(curvature.is_searching, old.estimate, selection.estimate),
            relief=relief,
            last_mean=mean,
            long_mean=long_mean,
            released=jax.tree.map(lambda total, mu: kept * total - mu, gradient_sum, carried),
            noise=noise,
            curvature=curvatures.restart(
                curvature,
                noise,
                pace.age / new_pace.stride,
                length,
                new_pace.first_level,
                change,
                resolution,
                tuning,
            ),
            pace=new_pace._replace(freedom=freedom, threshold=selection.next_threshold),
        )
        return Restart(centre, state.iterate, carried, memory)

    def _next_centre(
        self,
        state: State,
        mean: Tree,
        drift: jax.Array,
        curvature: curvatures.Curvature,
        deviation: Tree,
    ) -> Tree:
        """The last iterate, pushed on along the epochs' means while they drift."""
        old, tuning = state.memory, self.tuning
        # Over less than a relaxation, momentum would only lengthen the step past its limit.
        relaxed = jnp.minimum(old.pace.relaxed / tuning.epoch_relaxations, 1)
        momentum = tuning.momentum * relaxed * (1 - 1 / (1 + (drift / tuning.momentum_drift) ** 2))
        # Starting values that the data cannot tell from zero would only crowd the iterate.
        has_found_scale = old.curvature.is_searching & ~curvature.is_searching
        smallest = has_found_scale * curvature.temperature

        def pushed(g: norms.Geometry, *leaves: jax.Array) -> jax.Array:
            x, new, last, spread = leaves
            y = x + momentum * (new - last)
            is_kept = jnp.sqrt(g.block_sum((x * spread) ** 2)) >= smallest * jnp.max(
                g.noise_level(x.shape, 1.0)
            )
            return jnp.where((g.block_sum(jnp.sign(x) * y) > 0) & is_kept, y, 0)

        geometries = norms.per_leaf(self.geometry, mean)
        return jax.tree.map(pushed, geometries, state.iterate, mean, old.last_mean, deviation)

    def _carried(
        self, state: State, dual: Tree, selection: selections.Selection
    ) -> tuple[Tree, Tree, jax.Array]:
        """The whitened dual that keeps the iterate where it is under the new threshold."""
        old, geometry = state.memory, self.geometry
        was_searching = old.curvature.is_searching
        parts = norms.split(geometry, self._unthresholded(state.centre, dual, old)[0])
        before = selections.noise_levels(geometry, dual, old.pace.threshold)
        after = selections.noise_levels(geometry, dual, selection.next_threshold)
        universal = selections.universal_threshold(geometry, dual)
        relief = selection.established.rebuild(
            lambda m, level, new: (
                self.tuning.relief
                * new
                * jnp.clip(divide(m, level * self.tuning.relief_start) - 1, 0, 1)
            ),
            selections.noise_levels(geometry, dual, universal),
            after,
        )
        # The evidence gathered during the search is released strongest first, not all at once.
        excess = jax.tree.map(divide, parts.magnitudes, after)
        held_back = 1 / jnp.maximum(pytrees.largest(excess), 1)

        def inside(m: jax.Array, level: jax.Array, new: jax.Array) -> jax.Array:
            ordinary = jnp.where(m > level, new, m * jnp.minimum(1, divide(new, level)))
            return jnp.where(was_searching, jnp.minimum(m * held_back, new), ordinary)

        carried = jax.tree.map(jnp.subtract, relief, parts.rebuild(inside, before, after))
        freedom = selections.freedom(geometry, dual, parts.magnitudes, before)
        return carried, relief, jnp.where(was_searching, selection.freedom, freedom)


def _tick(state: State) -> jax.Array:
    """A number that differs from step to step."""
    return state.epoch * 40_503 + state.epoch_count
