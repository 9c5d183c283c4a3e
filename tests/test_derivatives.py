"""Derivatives of whole runs, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import composed_radar, small_schedule, train
from jax.experimental import io_callback

import radar_jax
from radar_jax import baselines, geometry
from radar_jax.transforms import accelerate, in_epochs, keep_largest, mirror_descent

KEY = jax.random.key(0)
TARGET = np.outer([1.0, -1.0, 0.5, 0], [1.0, 0, 0.3]).astype(np.float32)


def schedule(scale, **changes):
    return small_schedule(step_sizes=scale * np.array([0.2, 0.4, 0.5]), **changes)


def composite(scale):
    def inner(epoch):
        return mirror_descent(epoch.step_size, epoch.radius, penalty=scale * epoch.penalty)

    return in_epochs(inner, small_schedule())


METHODS = {
    "radar": lambda scale: radar_jax.radar(schedule(scale, radius=3 * scale)),
    "rows": lambda scale: composed_radar(schedule(scale), geometry=geometry.rows()),
    "low_rank": lambda scale: radar_jax.radar(schedule(scale), geometry=geometry.low_rank()),
    "composite": composite,
    "accelerated": lambda scale: in_epochs(
        lambda e: accelerate(optax.sgd(e.step_size / 9)), schedule(scale), restart=keep_largest(5)
    ),
    "rda": lambda scale: baselines.rda(penalty=0.1 * scale, step_size=scale),
    "projected_sgd": lambda scale: baselines.projected_sgd(radius=scale, convexity=scale),
}


def gradient(w, key):
    return w - TARGET + 0.3 * jax.random.normal(key, w.shape)


def final_error(optimizer, steps=37, **options):
    result = radar_jax.run(optimizer, jnp.zeros((4, 3)), KEY, steps, gradient=gradient, **options)
    return jnp.sum((result.estimate - TARGET) ** 2) if result.trace is None else result.trace.sum()


def slope(function, at=0.9, step=1e-7):
    function = jax.jit(function)
    return float(function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("name", METHODS)
def test_reverse_mode(name, x64):
    def error(scale):
        return final_error(METHODS[name](scale))

    assert float(jax.grad(error)(0.9)) == pytest.approx(slope(error), rel=1e-4)


def test_forward_mode_and_vmap_with_a_trace_of_uneven_stretches(x64):
    def error(scale):
        return final_error(composite(scale), metrics=lambda w, _: jnp.sum(w**2), trace_points=5)

    found = jax.vmap(lambda at: jax.jvp(error, (at,), (1.0,))[1])(jnp.array([0.9, 1.1]))
    assert float(found[0]) == pytest.approx(slope(error), rel=1e-4)


def test_float32_and_a_loop_of_the_users_own():
    def error(scale):
        keys = jax.random.split(KEY, 40)
        params, _ = train(METHODS["radar"](scale), jnp.zeros((4, 3)), gradient, keys)
        return jnp.sum((params - TARGET) ** 2)

    forward = float(jax.jvp(error, (0.9,), (1.0,))[1])
    assert 0 != forward == pytest.approx(float(jax.grad(error)(0.9)), rel=1e-3)


def test_reverse_mode_through_vmapped_trials_that_skip_different_steps(x64):
    def error(scale, bad):
        def spoilt(w, key):
            return jnp.where(key == jax.random.fold_in(KEY, bad), jnp.nan, gradient(w, key))

        start = jnp.zeros((4, 3))
        return radar_jax.run(METHODS["radar"](scale), start, KEY, 25, gradient=spoilt).estimate[
            0, 0
        ]

    def total(scale):
        return jax.vmap(error, (None, 0))(scale, jnp.array([0, 9, 99])).sum()

    assert float(jax.jit(jax.grad(total))(0.9)) == pytest.approx(slope(total), rel=1e-4)


def test_reverse_mode_memory_grows_as_the_root_of_the_steps():
    def memory(steps):
        def error(scale):
            method = radar_jax.radar(schedule(scale, epoch_lengths=[steps] * 3))
            start = jnp.zeros(1000)
            return radar_jax.run(method, start, KEY, steps, gradient=lambda w, _: w - 1).estimate[0]

        return jax.jit(jax.grad(error)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**6) <= 10.5 * memory(10**4)


def test_a_gradient_may_still_have_side_effects():
    calls, total = [], jax.new_ref(jnp.zeros(()))

    def logged(w, _):
        io_callback(lambda: calls.append(1), None, ordered=True)
        total[...] += 1
        return w - 1

    result = radar_jax.run(METHODS["radar"](1.0), jnp.zeros(2), KEY, 5, gradient=logged)
    jax.block_until_ready(result)
    jax.effects_barrier()
    assert len(calls) == total[...] == 5
