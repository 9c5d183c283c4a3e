"""The scale of the parameters, measured by dithering the point where gradients are taken.

A dither of whitened length A along random signs shifts the whitened gradient along those signs by
A / temperature, in unit noise. That holds whether or not the iterate has converged.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto.noise import Cleaned, Noise
from radar_jax._rules.auto.tuning import Tuning
from radar_jax._support.arithmetic import divide

# The search runs in units of the loss. Up to `_SAFE` it may run a few steps ahead of the evidence.
# Past that, a loss with bounded gradients could be saturated with no surge to show it.
_FIRST, _SAFE, _LAST = 1e-16, 1e-2, 1e20
_GROWTH, _PATIENCE = 30, 24


class Curvature(NamedTuple):
    is_searching: jax.Array
    stalls: jax.Array  # evidence that the search is over, since it last made progress
    reading: jax.Array  # the lowest temperature that a clear response has shown since then
    temperature: jax.Array  # while searching, the largest fall in the loss seen
    amplitude: jax.Array
    response: jax.Array  # the two sums of a regression of the response on the amplitude
    exposure: jax.Array
    peak_level: jax.Array  # the highest noise level so far
    peak_temperature: jax.Array  # the temperature when the noise was last near that level


def init(centre: Tree) -> Curvature:
    zeros = (jnp.zeros((), pytrees.scalar_dtype(centre)) for _ in range(8))
    return Curvature(jnp.ones((), bool), *zeros)


def dither(curvature: Curvature, noise: Noise, count: jax.Array) -> Tree:
    size = curvature.amplitude * jax.lax.rsqrt(noise.width)
    return pytrees.scale(size, _pattern(noise.whitener, count))


def observe(
    curvature: Curvature, before: Noise, grads: Tree, cleaned: Cleaned, count: jax.Array
) -> Curvature:
    """Record the response of a gradient to the dither of step `count`."""
    # The search argues from convexity, which holds only for the gradient as it came.
    gradient = pytrees.select(
        curvature.is_searching, pytrees.scale(before.unit, grads), cleaned.gradient
    )
    along = pytrees.sum_of(jnp.multiply, gradient, _pattern(before.whitener, count))
    response = along * jax.lax.rsqrt(before.width)
    # The regression is kept in units of the temperature, whose square may not fit float32.
    amplitude = divide(curvature.amplitude, curvature.temperature)
    weighted = amplitude / jnp.maximum(before.energy, 1)
    tracked = curvature._replace(
        response=curvature.response + weighted * response,
        exposure=curvature.exposure + weighted * amplitude,
    )
    searched = _search(curvature, response, divide(along, cleaned.length), cleaned)
    return pytrees.select(curvature.is_searching, searched, tracked)


def _search(
    curvature: Curvature, response: jax.Array, alignment: jax.Array, cleaned: Cleaned
) -> Curvature:
    """Grow the dither from far below, by many orders of magnitude if need be.

    By convexity, a negative response shows that the loss is at least that large. Growth that is
    tied to it cannot run away, and it stalls near the temperature. `alignment` is the response over
    the gradient's own length: while the dither is too small to matter it has Gaussian tails,
    however heavy those of the data are.
    """
    amplitude, record, unit = curvature.amplitude, curvature.temperature, _loss_unit(cleaned.noise)
    fall = -response * amplitude
    is_progress, is_clear, is_stalled = fall > 2 * record, alignment > 3, curvature.stalls >= 3
    is_suspect = (cleaned.surge > 6) | (is_stalled & (amplitude > _GROWTH * record))
    is_too_far = is_clear | (is_suspect & (alignment > 0))

    is_free = (amplitude < _SAFE * unit) & ~is_stalled
    grown = jnp.maximum(amplitude, _GROWTH * jnp.where(is_free, amplitude, fall))
    shrunk = jnp.maximum(amplitude / jnp.maximum(2, jnp.sqrt(cleaned.surge) / 2), record)
    has_begun = (amplitude > 0) & (cleaned.surge > 0)
    moved = jnp.where(is_too_far, shrunk, jnp.where(has_begun, grown, amplitude))

    evidence = jnp.minimum((1 + alignment**2) / 2, 0.6 * _PATIENCE)  # one step never suffices
    reading = jnp.where(is_clear, divide(amplitude, response), curvature.reading)
    reading = jnp.where(curvature.reading > 0, jnp.minimum(curvature.reading, reading), reading)
    return curvature._replace(
        stalls=jnp.where(is_progress, 0, curvature.stalls + has_begun * evidence),
        reading=jnp.where(is_progress, 0, reading),
        temperature=jnp.maximum(record, fall),
        amplitude=jnp.minimum(moved, _LAST * unit),
    )


def conclude(curvature: Curvature, noise: Noise, age: jax.Array, tuning: Tuning) -> Curvature:
    """At the end of an epoch: start or end the search, or else read off the temperature."""
    one = jnp.ones_like(curvature.response)
    guess = jnp.maximum(3 * curvature.temperature, curvature.amplitude / _GROWTH)
    guess = jnp.where(
        curvature.reading > 0, jnp.maximum(curvature.reading, curvature.temperature), guess
    )
    is_known = (tuning.first_temperature > 0) & (age >= 6)
    guess = jnp.where(is_known, tuning.first_temperature * noise.unit, guess)
    found = curvature._replace(
        is_searching=jnp.zeros((), bool), temperature=guess, response=one, exposure=one
    )
    is_due = (curvature.amplitude == 0) & (age >= 3)
    going = curvature._replace(
        amplitude=jnp.where(is_due, _FIRST * _loss_unit(noise), curvature.amplitude)
    )
    # A response lost in the noise bounds the temperature from below, which raises the dither.
    ratio = divide(
        curvature.exposure, jnp.maximum(curvature.response, jnp.sqrt(curvature.exposure))
    )
    ratio = jnp.clip(ratio, 0.1, 10)
    measured = curvature._replace(
        temperature=curvature.temperature * ratio,
        response=curvature.response / ratio,
        exposure=curvature.exposure / ratio**2,
    )
    searched = pytrees.select(
        is_known
        | (curvature.stalls >= _PATIENCE)
        | (curvature.amplitude >= _LAST * _loss_unit(noise)),
        found,
        going,
    )
    return pytrees.select(curvature.is_searching, searched, measured)


def restart(
    curvature: Curvature,
    noise: Noise,
    age: jax.Array,
    length: jax.Array,
    level: jax.Array,
    change: jax.Array,
    resolution: jax.Array,
    tuning: Tuning,
) -> Curvature:
    """Follow a `change` in the noise level at constant curvature, and set the next dither."""
    # Noise that leaps may come from a steeper loss. A longer dither would then feed it.
    change = jnp.minimum(change, 1.3 * jnp.sqrt(change))
    temperature = jnp.minimum(curvature.temperature * change, _LAST * _loss_unit(noise))
    # On separable classes both noise and curvature vanish. This ceiling keeps the moves bounded.
    peak_level = jnp.maximum(curvature.peak_level, level)
    is_loud = (level >= 0.1 * peak_level) | (curvature.peak_temperature == 0)
    peak_temperature = jnp.where(is_loud, temperature, curvature.peak_temperature)
    quiet = divide(level, peak_level)
    ceiling = peak_temperature * jnp.minimum(5 * quiet**0.5, 20 * quiet**0.75)
    temperature = jnp.where(is_loud, temperature, jnp.minimum(temperature, ceiling))
    kept = jnp.exp(-tuning.curvature_decay * length / age)
    share = jnp.minimum(tuning.dither_limit / (noise.burstiness + 0.01), tuning.dither / age)
    tracked = curvature._replace(
        temperature=temperature,
        amplitude=jnp.maximum(temperature * jnp.sqrt(share), resolution),
        response=kept * curvature.response,
        exposure=kept * curvature.exposure,
        peak_level=peak_level,
        peak_temperature=peak_temperature,
    )
    return pytrees.select(curvature.is_searching, curvature, tracked)


def _loss_unit(noise: Noise) -> jax.Array:
    """The floor keeps the search's range within float32 when gradients are huge."""
    return jnp.maximum(noise.unit, 1e-14)


def _pattern(whitener: Tree, count: jax.Array) -> Tree:
    """The whitener with signs that depend on the step and the position alone.

    They come from an integer hash, which costs a hundredth of a draw from `jax.random`.
    """
    leaves, structure = jax.tree.flatten(whitener)
    start, signed = count.astype(jnp.uint32) * np.uint32(0x9E3779B9), []
    for leaf in leaves:
        bits = start
        for axis in range(leaf.ndim):
            stride = np.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
            bits = bits + stride * jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
        bits = bits * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 15)) * np.uint32(0xC2B2AE35)
        bits = (bits ^ (bits >> 13)) * np.uint32(0x27D4EB2F)
        signed.append(leaf * jnp.where(bits >> 31 == 0, 1, -1).astype(leaf.dtype))
        start = start + np.uint32(leaf.size % 2**32)
    return jax.tree.unflatten(structure, signed)
