"""Few steps, gradients of zero, and what auto_radar says of a run that went wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import linear_data, small_schedule, squared_error, train

import radar_jax

DIM, STEPS, AUTO = 100, 1200, radar_jax.auto_radar()
X, Y, TRUTH = linear_data(STEPS * 64, DIM)


@jax.jit
def _loop(x, y, gates, start):
    def gradient(params, batch):
        x, y, gate = batch
        grads = ((x @ jnp.concatenate(params) - y) @ x).reshape(2, -1)
        return tuple(grads * gate[:, None] / len(y))

    return train(AUTO, tuple(start.reshape(2, -1)), gradient, (x, y, gates))


def learn(x, y, frozen=np.s_[:0], start=0.0):
    """Two leaves. Rows are padded with zeros to one shape, so that this compiles once."""
    (steps, batch), gates = y.shape, np.ones((STEPS, 2), np.float32)
    gates[frozen] = 0
    padding = (0, STEPS - steps), (0, 64 - batch)
    x, y = np.pad(np.float32(x), (*padding, (0, 0))), np.pad(np.float32(y), padding)
    params, state = _loop(x, y, gates, np.full(DIM, start, np.float32))
    return state, params


def rows(steps, batch):
    return X[: steps * batch].reshape(steps, batch, DIM), Y[: steps * batch].reshape(steps, batch)


def estimate(*arguments, **options):
    return np.concatenate(radar_jax.eval_params(*learn(*arguments, **options)))


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_thirty_large_batches_learn_and_warn(unit):
    x, y = rows(30, 64)
    with pytest.warns(RuntimeWarning, match="too few steps"):
        assert squared_error(estimate(x, unit * y) / unit, TRUTH) < 0.05


def test_the_facts_are_values_under_jit():
    short, long = (jax.jit(radar_jax.diagnose)(learn(*rows(n, 8))[0]) for n in (99, 100))
    assert (short, long) == ((0, True, False, False), (0, False, False, False))


def test_diagnose_covers_every_state_and_refuses_none():
    both = optax.partition({0: AUTO, 1: radar_jax.radar(small_schedule())}, [0, 1])
    state = both.init([jnp.ones(2)] * 2)
    assert radar_jax.diagnose(state) == (0, False, False, False)
    state = optax.tree.set(state, skipped=jnp.int32(2), age=jnp.float32(5))
    assert radar_jax.diagnose(state) == (4, True, False, False)
    with pytest.raises(ValueError, match=r"no radar_jax\.State"):
        radar_jax.diagnose(optax.adam(1.0).init(jnp.ones(2)))


@pytest.mark.parametrize("batch", [2, 8])
def test_short_collinear_streams_end_no_worse_than_zero(batch):
    losses = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        baseline = rng.standard_t(8, (3000, 1))
        x = baseline + 0.1 * rng.standard_normal((3000, 3)) @ rng.standard_normal((3, DIM))
        y = 0.5 * baseline[:, 0] + rng.standard_normal(3000)
        state, _ = learn(x[:176].reshape(-1, batch, DIM), y[:176].reshape(-1, batch))
        losses.append(np.mean((x @ np.concatenate(state.centre) - y) ** 2) / np.mean(y**2))
    assert max(losses) < 1.05
    assert min(losses) < 0.9 or batch == 8  # 22 steps may end at zero


def test_iterates_that_are_worse_than_zero_say_so():
    state, params = learn(*rows(110, 1), start=1e3)
    assert squared_error(np.concatenate(params), TRUTH) > squared_error(0, TRUTH)
    with pytest.warns(RuntimeWarning, match="diverged"):
        radar_jax.eval_params(state, params)


@pytest.mark.parametrize(
    "frozen", [np.s_[:400, 0], np.s_[200:600, 0], np.s_[:400], np.s_[200:600], np.s_[800:]], ids=str
)
def test_a_spell_of_zero_gradients_costs_only_its_rows(frozen):
    state, _ = learn(*rows(STEPS, 8), frozen)
    unbroken = squared_error(estimate(*rows(800, 8)), TRUTH)
    assert squared_error(np.concatenate(state.centre), TRUTH) < 4 * unbroken + 1e-3


def test_a_leaf_that_is_always_frozen_keeps_its_values():
    state, params = learn(*rows(STEPS, 8), np.s_[:, 1], start=0.01)
    found = radar_jax.eval_params(state, params)
    np.testing.assert_array_equal([found[1], params[1]], np.float32(0.01))
    assert squared_error(found[0], TRUTH[:50]) < 0.005


def test_the_first_gradients_neither_fling_nor_drop_initial_values():
    """One entry's first gradient is tiny, which must not pass for the unit of its column."""
    optimizer, start = radar_jax.auto_radar(geometry=radar_jax.geometry.rows()), np.ones((20, 4))
    noise = np.random.default_rng(0).standard_normal((3, 20, 4))
    noise[0, 0, 0] = 1e-5 - 1
    params, state = train(optimizer, jnp.asarray(start), jnp.add, noise)
    assert np.abs(state.centre).max() < 3
    assert np.all(state.centre != 0)
    assert np.abs(params).max() < 30


def test_both_derivatives_of_a_run_are_right():
    def fitted(target):
        def gradient(w, key):
            return w.at[0].add(-target) + 0.1 * jax.random.normal(key, (5,))

        key = jax.random.key(0)
        return radar_jax.run(AUTO, jnp.zeros(5), key, 150, gradient=gradient).estimate[0]

    # Reverse mode is the transpose of forward mode, so this differentiates every part in both.
    np.testing.assert_allclose(jax.grad(fitted)(2.0), 1, atol=0.1)
