"""The two pieces that auto_radar is made of, against NumPy loops and a conic solver."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import train
from hypothesis import given
from hypothesis import strategies as st

import radar_jax
from radar_jax import geometry
from radar_jax.transforms import average, ftrl

TARGETS = np.r_[1.0, -1.0, 0.5, np.zeros(9)] + np.random.default_rng(0).normal(0, 0.3, (40, 12))
SCALES = np.geomspace(0.3, 1.5, 12)


def follow(optimizer):
    return train(optimizer, jnp.zeros(12), jnp.subtract, TARGETS)


def test_ftrl_is_mcmahans_algorithm(dtype):
    """As published, it keeps z = Σ g − Σ (1/ηₜ − 1/ηₜ₋₁) θₜ."""
    theta, z, inverse = np.zeros((3, 12))
    for t, target in enumerate(TARGETS, 1):
        z += theta - target - (t**0.5 / SCALES - inverse) * theta
        inverse = t**0.5 / SCALES
        theta = -np.sign(z) * np.maximum(np.abs(z) - 0.6 * t**0.5, 0) / inverse
    found, _ = follow(ftrl(lambda n: SCALES / jnp.sqrt(n + 1.0), lambda n: 0.6 * (n + 1.0) ** 0.5))
    np.testing.assert_allclose(found, theta, atol=1e-9 if dtype == "float64" else 1e-5)
    np.testing.assert_array_equal(found == 0, theta == 0)
    assert 3 <= np.count_nonzero(theta) < 8


@pytest.mark.parametrize(
    ("kind", "norm"),
    [
        (geometry.rows(), lambda x: cp.sum(cp.norm(x, axis=1))),
        (geometry.low_rank(), cp.normNuc),
    ],
    ids=["rows", "low_rank"],
)
@pytest.mark.parametrize("penalty", [0.0, 1.5])
def test_the_step_minimises_its_objective_in_other_geometries(kind, norm, penalty, x64):
    start, grads = np.random.default_rng(1).standard_normal((2, 4, 3)) / 2
    rows = np.geomspace(0.5, 2, 4)[:, None]  # ηΛ² is the same everywhere
    size, weights, w = 0.7 / rows**2, penalty * rows, cp.Variable((4, 3))
    distance = cp.sum(cp.multiply(0.5 / size, cp.square(w - start)))
    objective = cp.sum(cp.multiply(grads, w)) + norm(cp.multiply(weights, w)) + distance
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    step = ftrl(size, weights, geometry=kind)
    updates, state = step.update(grads, step.init(start), start)
    np.testing.assert_allclose(start + updates, w.value, atol=1e-4)
    np.testing.assert_allclose(state.dual, grads + updates / size, atol=1e-9)


@given(st.integers(0, 2**31))
def test_without_a_penalty_ftrl_is_sgd_and_a_step_of_zero_freezes(seed):
    start, grads, size = np.random.default_rng(seed).standard_normal((3, 8), np.float32)
    size = np.maximum(size, 0)
    step = ftrl(size, 0.0)
    updates, _ = step.update(grads, step.init(start), start)
    np.testing.assert_allclose(updates, -size * grads, rtol=1e-6)


def test_average_agrees_with_a_numpy_loop(dtype):
    z, mean, theta = np.zeros((3, 12))
    for t, target in enumerate(TARGETS, 1):
        z = z - 0.3 * (theta - target)
        mean = mean + SCALES / (t + 1) * (z - mean)
        theta = z + 0.4 * (mean - z)
    params, state = follow(average(optax.sgd(0.3), lambda n: SCALES / (n + 2), interpolation=0.4))
    found = params, radar_jax.eval_params(state, params)
    np.testing.assert_allclose(found, [theta, mean], atol=1e-9 if dtype == "float64" else 1e-5)


def test_by_default_each_iterate_has_the_weight_of_its_number():
    params, state = follow(average(optax.sgd(1.0)))  # whose iterates are the targets
    expected = np.average(TARGETS, axis=0, weights=np.arange(1, 41))
    np.testing.assert_allclose(radar_jax.eval_params(state, params), expected, atol=1e-5)


def test_a_setting_may_be_a_prefix_or_a_callable_model():
    params = [eqx.nn.Linear(2, 2, key=jax.random.key(0)), {"a": jnp.ones(2), "b": jnp.ones(())}]
    ones = jax.tree.map(jnp.ones_like, params)
    for given_params, grads, size in ((params, ones, [1.0, 1.0]), (params[0], ones[0], ones[0])):
        step = ftrl(size, 0.0)
        updates, _ = step.update(grads, step.init(given_params), given_params)
        assert all(np.all(leaf == -1) for leaf in jax.tree.leaves(updates))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ftrl(-1.0, 0.0), ValueError, "step_size"),
        (lambda: ftrl(1.0, np.full(12, np.nan)), ValueError, "penalty"),
        (lambda: ftrl(1.0, None), TypeError, "penalty"),
        (lambda: ftrl(np.ones((2, 12)), 0.0), ValueError, r"shape \(2, 12\)"),
        (lambda: ftrl(1.0, np.ones(5)), ValueError, r"\(5,\)"),
        (lambda: average(optax.sgd(1.0), 1.5), ValueError, "weight must be at most 1"),
        (lambda: average(optax.sgd(1.0), interpolation=-1), ValueError, "interpolation"),
        (lambda: average(optax.sgd), TypeError, "inner"),
    ],
)
def test_bad_settings_are_refused_by_name(make, error, message):
    with pytest.raises(error, match=message):
        follow(make())
