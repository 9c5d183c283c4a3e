"""The driver and the pure functions."""

import dataclasses
import functools
import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import COMPOSITIONS, small_schedule, train

import radar_jax

pytestmark = pytest.mark.filterwarnings("ignore:auto_radar has had too few steps")
KEY, START = jax.random.key(3), jnp.zeros(5)
METHODS = {
    "radar": radar_jax.radar(small_schedule()),
    "auto": radar_jax.auto_radar(),
    "variant": COMPOSITIONS["variant"],
}


def gradient(w, key):
    return w - jnp.eye(5)[0] + 0.1 * jax.random.normal(key, (5,))


run = functools.partial(radar_jax.run, gradient=gradient)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_driver_transform_and_epoch_steps_agree(method):
    def epoch(state, _):
        return radar_jax.epoch_step(method, state, gradient, KEY), None

    by_epochs, _ = jax.lax.scan(epoch, radar_jax.init_state(method, START), length=3)
    steps = int(by_epochs.count)
    _, by_updates = train(
        method, START, lambda w, t: gradient(w, jax.random.fold_in(KEY, t)), jnp.arange(steps)
    )
    by_driver = run(method, START, KEY, steps).state.opt_state
    assert by_epochs.epoch == 3
    chex.assert_trees_all_close(by_epochs, by_updates, by_driver, atol=1e-4, rtol=1e-4)


def test_dual_steps_leave_the_centre_to_epoch_step():
    method = METHODS["radar"]

    def step(state, t):
        return radar_jax.dual_step(
            method, state, lambda w: gradient(w, jax.random.fold_in(KEY, t))
        ), t

    state, _ = jax.lax.scan(step, radar_jax.init_state(method, START), jnp.arange(7))
    np.testing.assert_array_equal(state.centre, 0)
    closed = radar_jax.epoch_step(method, state, gradient, KEY)
    np.testing.assert_allclose(closed.centre, run(method, START, KEY, 7).estimate, atol=1e-6)


def test_epoch_step_returns_when_gradients_are_not_finite():
    method = METHODS["radar"]
    state = radar_jax.init_state(method, START)
    state = radar_jax.epoch_step(method, state, lambda w, _: w * jnp.nan, KEY)
    assert (state.skipped, state.epoch) == (1, 0)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_resuming_repeats_one_long_run(method):
    resumed = run(method, run(method, START, KEY, 37).state, KEY, 63)
    chex.assert_trees_all_equal(resumed.state, run(method, START, KEY, 100).state)


def test_trace_is_thinned_and_ends_at_the_last_step():
    result = run(METHODS["radar"], START, KEY, 40, metrics=lambda e, s: (e, s.step), trace_points=3)
    assert result.trace_steps.tolist() == result.trace[1].tolist() == [13, 26, 40]
    np.testing.assert_array_equal(result.trace[0][-1], result.estimate)


def test_vmaps_over_keys_and_hyperparameters():
    def estimate(key, radius, penalty, length):
        schedule = small_schedule(
            radius=radius, penalties=[penalty, 0.1, 0.0], epoch_lengths=[length, 5, 9]
        )
        return run(radar_jax.radar(schedule), START, key, 30).estimate

    args = jax.random.split(KEY), jnp.array([1.0, 2.0]), jnp.array([0.1, 0.3]), jnp.array([4, 11])
    separate = [estimate(*(arg[i] for arg in args)) for i in range(2)]
    np.testing.assert_allclose(jax.vmap(estimate)(*args), separate, atol=1e-5)


def test_program_and_memory_do_not_grow_with_steps_or_epochs():
    def compiled(epochs, length):
        schedule = small_schedule(epoch_lengths=[length] * epochs, penalties=0.1, step_sizes=1.0)
        program = jax.jit(lambda key: run(radar_jax.radar(schedule), START, key, epochs * length))
        lowered = program.lower(KEY)
        assert "callback" not in lowered.as_text()
        return lowered.as_text().count("\n"), lowered.compile().memory_analysis().temp_size_in_bytes

    assert compiled(2, 10) == compiled(50, 10**6)


def test_runs_any_optax_optimizer():
    np.testing.assert_allclose(
        run(optax.sgd(0.05), START, KEY, 300).estimate, np.eye(5)[0], atol=0.1
    )


def test_an_optimizer_that_needs_the_loss_is_given_it():
    options = {"loss": lambda w, _: jnp.sum((w - 1) ** 2), "sampler": lambda key: key}
    result = radar_jax.run(optax.lbfgs(), START, KEY, 3, **options)
    np.testing.assert_allclose(result.estimate, 1, atol=1e-5)


@dataclasses.dataclass
class Pull:  # mutable, and so not hashable
    target: jax.Array

    def __call__(self, w, key):
        return w - self.target


def test_a_call_reads_its_functions_afresh_and_keeps_nothing():
    def estimate(gradient):
        return radar_jax.run(METHODS["radar"], START, KEY, 40, gradient=gradient).estimate

    pull = Pull(jnp.ones(5))
    first, data = estimate(pull), weakref.ref(pull.target)
    pull.target = -pull.target
    gc.collect()
    assert data() is None
    assert np.all(first > 0)
    np.testing.assert_array_equal(estimate(pull), -first)


def test_a_jitted_caller_traces_once_and_leaks_no_tracer(request):
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(1)
    def fit(target, penalty):
        method = radar_jax.baselines.rda(penalty=penalty, step_size=1.0)
        return radar_jax.run(method, START, KEY, 5, gradient=Pull(target)).estimate

    gc.freeze()  # or each of the check's collections would visit all that earlier tests left
    request.addfinalizer(gc.unfreeze)
    with jax.checking_leaks():
        up, down = (fit(sign * jnp.ones(2), jnp.array([0.1, 2.0])) for sign in (1, -1))
    np.testing.assert_array_equal(np.sign(up[:, 0]), [1, 0])
    np.testing.assert_array_equal(up, -down)


def test_reports_skipped_gradients():
    with pytest.warns(RuntimeWarning, match="4 gradients"):
        result = radar_jax.run(METHODS["radar"], START, KEY, 4, gradient=lambda w, _: w / 0)
    assert result.skipped == 4


def test_invalid_calls():
    with pytest.raises(ValueError, match="either gradient"):
        radar_jax.run(METHODS["radar"], START, KEY, 5, loss=jnp.sum)
    with pytest.raises(ValueError, match="steps"):
        run(METHODS["radar"], START, KEY, 0)
    with pytest.raises(TypeError, match="wrappers"):
        radar_jax.init_state(optax.chain(METHODS["radar"]), START)
    endless = radar_jax.baselines.rda(penalty=0.1, step_size=1.0)
    with pytest.raises(ValueError, match="no epochs"):
        radar_jax.epoch_step(endless, endless.init(START), gradient, KEY)
