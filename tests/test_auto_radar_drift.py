"""The warning about rows that are not in random order. Any other warning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_data, one_pass, train

import radar_jax
from radar_jax import losses

FEATURES, Y, TRUTH = linear_data(4096, 50)
X, LABELS = np.c_[FEATURES, np.ones(len(Y))], np.sign(Y)
BY_CLASS = np.argsort(LABELS, kind="stable")
RNG = np.random.default_rng(1)


def trained(order):
    gradient = jax.grad(lambda w, rows: losses.logistic(rows[0] @ w, rows[1]).mean())
    batches = tuple(jnp.asarray(a)[order.reshape(-1, 8)] for a in (X, LABELS))
    return train(radar_jax.auto_radar(), jnp.zeros(X.shape[1]), gradient, batches)


@pytest.mark.parametrize("batch", [1, 8])
def test_rows_sorted_by_class_warn(dtype, batch):
    with pytest.warns(RuntimeWarning, match="not in random order.*Shuffle"):
        one_pass(X[BY_CLASS], LABELS[BY_CLASS], losses.logistic, batch)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_jump_in_the_target_warns_in_any_units(unit):
    with pytest.warns(RuntimeWarning, match="problem has changed"):
        one_pass(X, unit * (Y + 20 * (np.arange(len(Y)) > 3000)))


@pytest.mark.parametrize("batch", [1, 8])
@pytest.mark.parametrize(
    ("y", "loss"),
    [
        pytest.param(LABELS, losses.logistic, id="classes"),
        pytest.param(np.where(Y > 5.5, 1.0, -1.0), losses.logistic, id="rare events"),
        pytest.param(Y + 1e4, losses.least_squares, id="large offset"),
        pytest.param(Y + RNG.standard_t(2.5, len(Y)), losses.least_squares, id="heavy tails"),
        pytest.param(Y + 1e3 * (np.arange(len(Y)) == 3000), losses.least_squares, id="outlier"),
    ],
)
def test_rows_in_random_order_do_not_warn(y, loss, batch):
    assert np.isfinite(one_pass(X, y, loss, batch)).all()


def test_the_warning_outlasts_its_cause():
    params, state = trained(np.r_[BY_CLASS, np.tile(np.arange(len(Y)), 4)])
    with pytest.warns(RuntimeWarning, match="not in random order"):
        radar_jax.eval_params(state, params)


def test_one_sorted_trial_in_a_vmap_warns_once_outside_it():
    params, state = jax.vmap(trained)(jnp.stack([np.arange(len(Y)), BY_CLASS]))
    inside = jax.jit(jax.vmap(radar_jax.eval_params))(state, params)
    with pytest.warns(RuntimeWarning, match="not in random order") as caught:
        outside = radar_jax.eval_params(state, params)
    assert len(caught) == 1
    np.testing.assert_array_equal(inside, outside)


def test_run_warns_when_the_problem_changes():
    def run(start, optimum):
        def gradient(w, key):
            return w - optimum + 0.1 * jax.random.normal(key, w.shape)

        key = jax.random.key(0)
        return radar_jax.run(radar_jax.auto_radar(), start, key, 400, gradient=gradient)

    first = run(jnp.zeros(5), jnp.ones(5))
    with pytest.warns(RuntimeWarning, match="problem has changed"):
        run(first.state, -10 * jnp.ones(5))
