"""Dual averaging, centred anew at every step, whose step and penalty follow the gradients."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import Restart, Rule, State, Step
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto import columns, gradients
from radar_jax._rules.auto import constants as k
from radar_jax._rules.auto import dither as dithers
from radar_jax._support.arithmetic import Scalar, divide, mean_weight
from radar_jax.geometry import Geometry

_GAUSSIAN_DENSITY = 2 / jnp.pi  # the sightings that one normal gradient adds


class Memory(NamedTuple):
    """Gradients are divided by their level before anything else sees them."""

    mean: Tree  # of the iterates
    squares: Tree  # the sum of the gradients' squares
    sizes: Tree  # and of their absolute values
    relief: Tree  # the part of the penalty that is lifted, in deviations
    direction: Tree  # of the dither
    level: gradients.Level
    dither: dithers.Dither
    age: jax.Array  # steps since the first gradient that was not zero
    mean_age: jax.Array  # steps in `mean`, of which the noisier count for less
    load: jax.Array  # the recent fall in a batch's loss from its own step
    bonus_load: jax.Array  # and from the longer step that frequent columns could take
    common_unit: jax.Array
    candidates: jax.Array  # how many coordinates are well seen
    threshold: jax.Array  # on the dual sum, in deviations


@dataclasses.dataclass(frozen=True)
class AutoRule(Rule):
    geometry: Geometry
    strictness: Scalar
    steps_per_pass: Scalar | None

    format_version = 2
    sums_epochs = False

    def init(self, centre: Tree, params: Tree) -> Memory:
        def zeros(count: int) -> list[jax.Array]:
            return [jnp.zeros((), pytrees.scalar_dtype(centre)) for _ in range(count)]

        arrays = [jax.tree.map(jnp.copy, centre), *(pytrees.zeros_like(centre) for _ in range(4))]
        parts = gradients.Level(*zeros(3)), dithers.Dither(*zeros(6))
        memory = Memory._make([*arrays, *parts, *zeros(7)])
        return memory._replace(threshold=memory.threshold + k.STRICT)

    def query(self, state: State) -> Tree:
        memory: Memory = state.memory
        return pytrees.add(state.iterate, pytrees.scale(memory.dither.amplitude, memory.direction))

    def step(self, state: State, grads: Tree) -> Step:
        length = pytrees.sum_of(jnp.abs, grads)
        memory, grads = self._observe(state, grads, length)
        deviations = _deviations(memory)
        memory, radii = self._radii(state, memory, grads, deviations)
        is_searching = dithers.is_searching(state.memory.dither)
        threshold, kept = self._tightening(state) * memory.threshold, _retention(memory.age)

        def descend(*leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, dual, g, radius, deviation, relief = leaves
            # While the iterate is held, the dual settles where it will balance the penalty.
            radius = jnp.where(is_searching, self.geometry.typical(x) / k.WELL_SEEN, radius)
            point = divide(kept * dual + g, deviation) - divide(x, radius)
            level = self.geometry.noise_level(x.shape, threshold)
            excess = self.geometry.shrink(point - relief, level)
            is_held = is_searching | (radius == 0)
            return jnp.where(is_held, x, -radius * excess), deviation * (point - excess)

        iterate, dual = pytrees.unzip(
            descend, state.iterate, state.dual, grads, radii, deviations, memory.relief
        )
        weight = ~is_searching * mean_weight(k.AVERAGING, memory.mean_age)
        mean = jax.tree.map(lambda old, x: old + weight * (x - old), memory.mean, iterate)
        return Step(dual, memory._replace(mean=mean), jnp.isfinite(length), lambda _: iterate)

    def _observe(self, state: State, grads: Tree, length: jax.Array) -> tuple[Memory, Tree]:
        """Divide the gradient by its level, read the dither's response, and add to the sums."""
        old: Memory = state.memory
        is_searching = dithers.is_searching(old.dither)
        length = jnp.where(jnp.isfinite(length), length, 0)
        age = jnp.minimum(old.age + (old.level.now + length > 0), k.OLDEST)
        level, divisor = gradients.follow(old.level, length, age, is_searching)
        grads = pytrees.scale(divide(1, divisor), grads)

        response = pytrees.sum_of(jnp.multiply, grads, old.direction)
        noise = jnp.sqrt(pytrees.sum_of(lambda g, d: (g * d) ** 2, grads, old.direction))
        fall = -pytrees.sum_of(jnp.multiply, grads, state.iterate)
        # Short of a record, the search's dither may be far too long to say anything of the level.
        is_blind = is_searching & (-response * old.dither.amplitude < old.dither.record)
        level = pytrees.select(is_blind, old.level, level)
        change = jnp.where(
            (old.level.now > 0) & (level.now > 0), divide(level.now, old.level.now), 1
        )
        dither = pytrees.select(
            is_searching,
            dithers.search(old.dither, response, noise, level.now, change),
            dithers.track(old.dither, response, noise, fall, divide(level.now, level.first)),
        )

        grads = jax.tree.map(
            lambda g, v: columns.clipped(g, v, old.common_unit), grads, old.squares
        )
        kept, pool = _retention(age) ** 2, self.geometry.pool
        squares = jax.tree.map(lambda total, g: kept * total + pool(g * g), old.squares, grads)
        sizes = jax.tree.map(lambda total, g: kept * total + pool(jnp.abs(g)), old.sizes, grads)
        spread, prior = divide(age, old.candidates), k.WELL_SEEN * old.common_unit**2
        lengths = jax.tree.map(lambda v: jnp.sqrt(divide(spread * (v > 0), v + prior)), squares)
        mean_age = jnp.minimum(old.mean_age * change**2 + 1, age)
        memory = old._replace(
            squares=squares,
            sizes=sizes,
            direction=dithers.with_random_signs(lengths, state.count),
            level=level,
            dither=dither,
            age=age,
            mean_age=jnp.where(is_searching, old.mean_age, mean_age),
        )
        return memory, grads

    def _radii(
        self, state: State, memory: Memory, grads: Tree, deviations: Tree
    ) -> tuple[Memory, Tree]:
        """How far each coordinate moves for one deviation of its dual sum."""
        temperature, age, typical = memory.dither.temperature, memory.age, self.geometry.typical
        threshold, per_step = self._tightening(state) * memory.threshold, divide(1, age)

        def propose(*leaves: jax.Array) -> tuple[jax.Array, jax.Array]:
            x, mean, deviation, squares, sizes = leaves
            own, inverse = divide(squares, sizes), divide(1, deviation)
            unit = jnp.clip(memory.common_unit, own, k.LARGEST_UNIT * own)
            size = k.GROWTH * per_step * divide(sizes, own) * typical(mean * deviation)
            radius = divide(k.BASE_RADIUS * temperature, unit)
            radius += (size + typical((x - mean) * deviation)) * inverse
            longest = k.LONGEST_STEP * temperature * age * inverse
            density = jnp.minimum(divide(squares, unit**2) * per_step / _GAUSSIAN_DENSITY, 1)
            radius = jnp.minimum(radius, longest)
            return radius, jnp.maximum(longest * density**4 - radius, 0)

        def load(radii: Tree, earlier: jax.Array) -> tuple[jax.Array, jax.Array]:
            def fall(*leaves: jax.Array) -> jax.Array:
                radius, x, dual, g, deviation = leaves
                is_moving = (x != 0) | (jnp.abs(dual + g) > threshold * deviation)
                return is_moving * radius * divide(g * g, deviation)

            latest = pytrees.sum_of(fall, radii, state.iterate, state.dual, grads, deviations)
            latest *= ~dithers.is_searching(state.memory.dither)
            steps = jnp.minimum(age, memory.dither.readings + 2 * k.TRACKING)
            recent = earlier + mean_weight(k.TRACKING, steps) * (latest - earlier)
            return recent, jnp.maximum(recent, latest / k.CLIP)

        radii, bonuses = pytrees.unzip(
            propose, state.iterate, memory.mean, deviations, memory.squares, memory.sizes
        )
        recent, needed = load(radii, memory.load)
        recent_bonus, wanted = load(bonuses, memory.bonus_load)
        loss = dithers.loss(memory.dither.record, divide(memory.level.now, memory.level.first))
        budget = (
            k.STEADY_LOAD * temperature + jnp.maximum(loss, temperature) * k.TRAVEL_STEPS * per_step
        )
        spare = k.SPARE_LOAD * loss * _sparseness(memory.threshold) / (1 + age / k.TRAVEL_STEPS)
        share, bonus = _affordable(budget, needed), _affordable(spare - needed, wanted)
        radii = jax.tree.map(lambda r, extra: share * r + bonus * extra, radii, bonuses)
        return memory._replace(load=recent, bonus_load=recent_bonus), radii

    def is_epoch_over(self, state: State) -> jax.Array:
        is_long = state.epoch_count >= state.memory.age / k.EPOCHS_PER_AGE
        return is_long | dithers.is_searching(state.memory.dither)

    def restart(self, state: State, mean: Tree) -> Restart:
        """Set the next epoch's threshold and relief, and select the model."""
        memory, tightening = self._recounted(state), self._tightening(state)
        threshold = tightening * memory.threshold
        levels = jax.tree.map(lambda x: self.geometry.noise_level(x.shape, threshold), memory.mean)

        def in_standard_errors(deviations: Tree) -> tuple[Tree, norms.Split]:
            precision = pytrees.scale(divide(1, memory.dither.temperature), deviations)
            standardised = jax.tree.map(jnp.multiply, memory.mean, precision)
            return precision, norms.split(self.geometry, standardised)

        def lifted(magnitude: jax.Array, level: jax.Array) -> jax.Array:
            evidence = magnitude / jnp.maximum(tightening * k.RELIEF, level)
            return level - level / (1 + jnp.minimum(evidence, k.WELL_SEEN) ** 4)

        # The prior variance is no evidence: a column that separates the classes keeps its penalty.
        _, parts = in_standard_errors(jax.tree.map(jnp.sqrt, memory.squares))
        relief = parts.rebuild(lifted, levels)

        precision, parts = in_standard_errors(_deviations(memory))
        scores = pytrees.scale(memory.threshold, jax.tree.map(jnp.divide, parts.magnitudes, levels))
        demand = _demand(scores, memory.threshold)
        selected = parts.rebuild(lambda magnitude, score: magnitude * (score > demand), scores)
        model = jax.tree.map(divide, selected, precision)
        centre = pytrees.select(dithers.is_searching(memory.dither), state.centre, model)
        return Restart(centre, state.iterate, state.dual, memory._replace(relief=relief))

    def _recounted(self, state: State) -> Memory:
        """The threshold is that of the k-th largest of n normals, for k active of n candidates."""
        old, geometry = state.memory, self.geometry
        unit = columns.common_unit(old.squares, old.sizes)
        seen = jax.tree.map(lambda v: jnp.sum(columns.well_seen(v, unit)), old.squares)
        # Groups and singular values are fewer than the entries.
        choices = pytrees.sum_of(
            lambda n, x: n * (geometry.count(x.shape) / max(x.size, 1)), seen, old.mean
        )
        active = pytrees.sum_of(jnp.sign, norms.split(geometry, state.iterate).magnitudes)
        odds = jnp.maximum((2 + choices) / jnp.maximum(active, 1), k.LEAST_ODDS)
        threshold = old.threshold + (jnp.sqrt(2 * jnp.log(odds)) - old.threshold) / k.AVERAGING
        candidates = pytrees.sum_of(lambda n: n, seen)
        return old._replace(common_unit=unit, candidates=candidates, threshold=threshold)

    def _tightening(self, state: State) -> Scalar:
        """Over repeated rows a sum of noise grows as t, not √t, and so must the threshold."""
        if self.steps_per_pass is None:
            return self.strictness
        passes = state.count.astype(state.memory.age.dtype) / self.steps_per_pass
        return self.strictness * jnp.sqrt(jnp.maximum((1 + passes) / 2, 1))


def _deviations(memory: Memory) -> Tree:
    unit, threshold = memory.common_unit, memory.threshold
    return jax.tree.map(
        lambda v, a: jnp.sqrt(columns.variance(v, a, unit, threshold)),
        memory.squares,
        memory.sizes,
    )


def _demand(scores: Tree, threshold: jax.Array) -> jax.Array:
    """The standard errors that a coefficient needs to be in the estimate."""
    demand = k.SELECTION * _sparseness(threshold)
    dropped = pytrees.sum_of(lambda score: score * (score <= demand), scores)
    demand *= _affordable(k.MOST_DROPPED * pytrees.sum_of(lambda score: score, scores), dropped)
    # Without noise, standard errors shrink until rounding passes for evidence.
    return demand + k.TRACKING * jnp.finfo(demand.dtype).eps * pytrees.largest(scores)


def _retention(age: jax.Array) -> jax.Array:
    return age / (age + k.FORGETTING)


def _sparseness(threshold: jax.Array) -> jax.Array:
    """One if few coordinates stand out among many, and near zero if many are weak."""
    return jnp.minimum(threshold / k.STRICT, 1) ** k.SHARPNESS


def _affordable(budget: jax.Array, cost: jax.Array) -> jax.Array:
    """The share of `cost`, at most all, that `budget` covers."""
    budget = jnp.maximum(budget, 0)
    return divide(budget, jnp.maximum(budget, cost))
