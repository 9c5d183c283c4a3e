"""The parts, composed. Gradients gather in a pool, and the iterate moves when that is full."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._adaptive import constants as k
from radar_jax._adaptive import (
    factor,
    level,
    moments,
    monitor,
    proximal,
    selection,
    structure,
    temperature,
)
from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import Method, State, Sum
from radar_jax._engine.loops import when
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, affordable, divide, mean_weight, root


class Memory(NamedTuple):
    mean: Tree  # of the iterates
    momentum: Tree
    penalty: Tree  # at the latest step
    dither: Tree  # its direction
    level: level.Level
    factor: factor.Factor
    moments: moments.Moments
    temperature: temperature.Temperature
    monitor: monitor.Monitor
    age: jax.Array  # gradients, without the pools that were all zero
    search_age: jax.Array  # the age when the search for the scale last went on
    active: jax.Array  # how many coordinates are, at the latest epoch's end
    threshold: jax.Array  # on the dual sums, in deviations
    pool: jax.Array  # gradients in a step
    epoch_length: jax.Array

    FORMAT_VERSION = 3  # type: ignore[misc]

    @property
    def steps(self) -> jax.Array:
        """The age, in pools of today's size."""
        return self.age / self.pool

    @property
    def pace(self) -> jax.Array:
        """While the iterates travel, steps are long and the mean is short, unless noise forbids."""
        batch, early = self.temperature.batch, k.EARLY_PACE / (1 + (self.age / k.YOUTH) ** 2)
        return k.LATE_PACE + batch * early / (batch + early)

    @property
    def heat(self) -> jax.Array:
        """The temperature, at today's level. Until it is known, steps only settle the dual sum."""
        least = jnp.finfo(jnp.float32).eps * self.temperature.probe
        return jnp.maximum(self.temperature.value, least) * self.level.loss_scale


def first_memory(centre: Tree) -> Memory:
    def scalars(*values: float) -> list[jax.Array]:
        return [jnp.full((), value, pytrees.scalar_dtype(centre)) for value in values]

    def zeros(count: int) -> list[Tree]:
        return [pytrees.zeros_like(centre) for _ in range(count)]

    return Memory._make([
        jax.tree.map(jnp.copy, centre),
        *zeros(3),
        level.Level(*scalars(0, 0)),
        factor.Factor(*zeros(1), *scalars(0)),
        moments.Moments(*zeros(2), *scalars(0, 1)),
        temperature.Temperature(*scalars(0, 0, 0, 0, 0, 0)),
        monitor.Monitor(*scalars(0, 0, 0, 0)),
        *scalars(0, 0, 0, k.FIRST_THRESHOLD, 1, 0),
    ])  # fmt: skip


@dataclasses.dataclass(frozen=True)
class AutoRadar(Method):
    geometry: norms.Geometries
    strictness: Scalar
    steps_per_pass: Scalar | None

    format_version = Memory.FORMAT_VERSION

    def start(self, state: State) -> State:
        norms.check_shapes(self.geometry, state.centre)
        if jax.tree.leaves(state.centre):
            kinds = jax.tree.broadcast(self.geometry, state.centre)
            jax.tree.map(structure.warn_if_too_tall, kinds, state.centre)
        return state._replace(dual=Sum.empty(state.centre), memory=first_memory(state.centre))

    def query(self, state: State) -> Tree:
        memory = state.memory
        amplitude = memory.temperature.amplitude * memory.level.loss_scale
        trees = state.iterate, memory.mean, memory.dither
        return jax.tree.map(lambda x, mean, d: x + k.MOMENTUM * (mean - x) + amplitude * d, *trees)

    def step(self, state: State, grads: Tree, **_: Any) -> State:
        memory, length = state.memory, pytrees.sum_of(jnp.abs, grads)
        age = memory.age - memory.search_age
        watched = monitor.watch_drift(memory.monitor, length, age, memory.pool)
        dual = state.dual._replace(recent=pytrees.compiled(pytrees.add(state.dual.recent, grads)))
        return state._replace(dual=dual, memory=memory._replace(monitor=watched))

    def is_unsettled(self, state: State) -> jax.Array:
        return state.epoch_count % jnp.round(state.memory.pool).astype(jnp.int32) == 0

    def settle(self, state: State) -> State:
        """One step on the pool. Zero, as from padding, is no evidence."""
        length = pytrees.sum_of(jnp.abs, state.dual.recent) / jnp.sqrt(state.memory.pool)
        is_evidence = (length > 0) & jnp.isfinite(length)
        state = when(is_evidence, lambda now: self._descend(*self._observe(now, length)), state)
        return state._replace(dual=state.dual._replace(recent=pytrees.zeros_like(state.centre)))

    def _observe(self, state: State, length: jax.Array) -> tuple[State, Tree, jax.Array]:
        """Take the pool into the statistics and the dual sum. Also gives its noise and damping."""
        old, pool, was = state.memory, state.dual.recent, state.memory.temperature
        age = jnp.minimum(old.age + old.pool, k.OLDEST)
        steps = age / old.pool
        fall = -pytrees.sum_of(lambda g, x: g * (1 / length) * x, pool, self.query(state))
        # A probe that is too long says nothing of the level.
        may_rise = (was.amplitude <= was.loss) | (fall >= 0)
        size, divisor, retention = level.update(old.level, length, steps, may_rise)
        fall *= length / divisor / old.pool
        deviations = pytrees.scale(1 / (self.strictness * old.threshold), old.penalty)
        grads = level.normalised(pool, divisor, deviations)

        momentum, raw = moments.split(old.momentum, grads, old.age == 0)
        trust = jax.tree.map(lambda v, weight: v * weight**2, old.moments.squares, old.dither)
        shared = factor.update(old.factor, raw, old.dither, trust, steps)
        damping = factor.damping(shared, old.active, age * was.batch)
        signal, noise = factor.deflated(old.factor, (momentum, raw), old.dither, damping)

        slope, response = (pytrees.sum_of(jnp.multiply, x, old.dither) for x in (grads, noise))
        spread = root(factor.inner(raw, raw, old.dither))
        readings = response / moments.SURPRISE, spread / moments.SURPRISE
        now = temperature.track(was, *readings, fall / old.level.loss_scale)
        now = temperature.search(now, slope, size.first, shared.share)

        weight = ~was.is_searching * mean_weight(k.SLOW, steps)
        memory = old._replace(
            momentum=momentum,
            penalty=pytrees.scale(retention, old.penalty),
            level=size,
            factor=shared,
            moments=moments.update(old.moments, noise, retention),
            temperature=now,
            monitor=monitor.watch_loss(old.monitor, fall * (size.now / size.first), weight),
            age=age,
            search_age=jnp.where(now.is_searching, age, old.search_age),
        )
        dual = Sum(pytrees.add(pytrees.scale(retention, state.dual.settled), signal), pool)
        return state._replace(dual=dual, memory=memory), noise, damping

    def _descend(self, state: State, noise: Tree, damping: jax.Array) -> State:
        """Move the iterate and its mean, and draw the next dither."""
        memory, (frame, strictness), copies = state.memory, self._frame(state), self._copies(state)
        sums, steps, heat, pace = memory.moments, memory.steps, memory.heat, memory.pace

        scores = selection.standardised(frame, memory.mean, heat)
        relief = selection.relief(frame, scores, memory.threshold, strictness)
        penalty = pytrees.scale(strictness * memory.threshold, frame.deviations)
        trees = state.dual.settled, relief, penalty, memory.penalty
        dual = jax.tree.map(lambda u, share, new, old: u - share * (new - old), *trees)

        base = k.STEP * heat * jnp.sqrt(memory.pool)
        radii = proximal.radii(frame, sums, memory.mean, base, pace / steps, heat * steps)
        load = proximal.load(
            frame, state.iterate, dual, radii, pytrees.scale(1 / steps, sums.squares)
        )
        # The step must be stable along the factor, and must not add more than the loss itself.
        loss = pace * memory.pool * memory.temperature.batch
        cost = load / copies * (memory.factor.share / damping + divide(1, loss))
        radii = pytrees.scale(affordable(k.MARGIN * heat, cost) / copies, radii)
        iterate, dual = proximal.step(frame, state.iterate, dual, radii)

        mean = proximal.averaged(memory.mean, iterate, noise, sums, pace, steps)
        dither = temperature.with_random_signs(memory.dither, state.count)
        memory = memory._replace(mean=mean, penalty=penalty, dither=dither)
        return state._replace(iterate=iterate, dual=Sum(dual, state.dual.recent), memory=memory)

    def is_epoch_over(self, state: State) -> jax.Array:
        return self.is_unsettled(state) & (state.epoch_count >= state.memory.epoch_length)

    def next_epoch(self, state: State) -> State:
        """Select the model, and set the next epoch's dither, threshold, pool and length."""
        memory: Memory = state.memory
        frame, copies = self._frame(state)[0], self._copies(state)
        scores = selection.standardised(frame, memory.mean, memory.heat)
        model = selection.model(frame, scores, memory.threshold, memory.heat)

        def magnitudes(entries: jax.Array, kind: Any) -> jax.Array:
            return entries * (kind.count(entries.shape) / max(entries.size, 1))

        free = jax.tree.map(structure.freedom, frame.kinds, state.iterate)
        free = jax.tree.map(jnp.multiply, free, memory.moments.familiarity(k.SEEN))
        trust = memory.moments.familiarity(k.WELL_SEEN)
        active, seen = (pytrees.sum_of(magnitudes, x, frame.kinds) for x in (free, trust))
        candidates = seen * (1 + divide(k.UNEQUAL, memory.steps))
        threshold = selection.threshold(memory.threshold, active, candidates)
        memory = memory._replace(
            dither=temperature.with_random_signs(
                memory.moments.whitener(memory.steps), state.count
            ),
            moments=moments.with_units_judged(memory.moments, memory.steps),
            active=active,
            threshold=jnp.where(memory.age > 0, threshold, memory.threshold),
            pool=jnp.clip(jnp.ceil(memory.age / copies / k.STEPS_PER_AGE), 1, k.LARGEST_POOL),
            epoch_length=memory.age / k.EPOCHS_PER_AGE,
        )

        def chosen(new: jax.Array, old: jax.Array, sizes: jax.Array) -> jax.Array:
            return jnp.where((memory.temperature.value > 0) & jnp.any(sizes > 0), new, old)

        centre = jax.tree.map(chosen, model, state.centre, memory.moments.sizes)
        return state._replace(centre=centre, memory=memory)

    def _frame(self, state: State) -> tuple[proximal.Frame, jax.Array]:
        """The frame, and the strictness that repeated rows call for.

        Their noise adds up as t, not √t, and so must the threshold, while the sums can reach it.
        """
        memory, copies = state.memory, self._copies(state)
        reach = divide((self.strictness * memory.threshold) ** 2, memory.steps)
        strictness = self.strictness * jnp.sqrt(copies / (1 + (copies - 1) * reach))
        kinds = jax.tree.broadcast(self.geometry, state.centre)
        variances = jax.tree.map(structure.tied, kinds, memory.moments.variances(k.PRIOR * copies))

        def noise_level(kind: Any, squares: jax.Array, full: jax.Array) -> jax.Array:
            return structure.noise_level(kind, divide(squares, full), strictness * memory.threshold)

        levels = jax.tree.map(noise_level, kinds, memory.moments.squares, variances)
        return proximal.Frame(kinds, jax.tree.map(root, variances), levels), strictness

    def _copies(self, state: State) -> Scalar:
        """About how many times over the sums hold each row."""
        if self.steps_per_pass is None:
            return 1.0
        passes = state.count.astype(state.memory.age.dtype) / self.steps_per_pass
        return jnp.maximum((1 + passes) / 2, 1)
