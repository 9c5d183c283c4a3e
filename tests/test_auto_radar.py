import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_data, one_pass, squared_error, train
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.linear_model import lasso_path

import radar_jax
from radar_jax import losses

X, Y, TRUTH = linear_data(8192)
NOISE = Y - X @ TRUTH


@functools.partial(jax.jit, static_argnums=(2, 3))
def _stream(x, y, loss, batch):
    rows = x.reshape(-1, batch, x.shape[1]), y.reshape(-1, batch)
    gradient = jax.grad(lambda w, rows: loss(rows[0] @ w, rows[1]).mean())
    return train(radar_jax.auto_radar(), jnp.zeros(x.shape[1]), gradient, rows)


def stream(x, y, loss=losses.least_squares, batch=8):
    """Like `one_pass`, but compiled once for all the tests of one shape."""
    params, state = _stream(x, y, loss, batch)
    return np.asarray(radar_jax.eval_params(state, params), float)


DESIGNS = {
    "independent": X,
    "autoregressive": lfilter([0.19**0.5], [1, -0.9], X, axis=1)[:, np.arange(200) * 37 % 200],
    "equicorrelated": 0.6 * X + 0.8 * np.random.default_rng(1).standard_normal((len(X), 1)),
    "heavy": X / np.sqrt(np.random.default_rng(2).chisquare(5, (len(X), 1)) / 3),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("batch", [1, 8, 32])
def test_one_pass_is_level_with_the_best_lasso_even_in_few_dimensions(design, batch):
    x = DESIGNS[design]
    y = x @ TRUTH + NOISE
    path = lasso_path(x, y, alphas=np.geomspace(0.05, 0.002, 15))[1]
    best = min(squared_error(c, TRUTH) for c in path.T)
    margin = 1.5 if batch == 32 else 1  # of 256 steps, the travel takes a fifth
    assert squared_error(stream(x, y, batch=batch), TRUTH) < margin * best


def test_is_close_to_least_squares_on_the_true_support(dtype):
    estimate = stream(X, Y)
    assert np.count_nonzero(estimate) <= 6
    np.testing.assert_allclose(estimate[:5], np.linalg.lstsq(X[:, :5], Y)[0], atol=0.01)


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(0, 3))
@example(0, 0, 0.86)  # the most unequal columns that are still taken to share a unit
def test_units_do_not_matter(feature_unit, target_unit, inequality):
    units = 10 ** (feature_unit + inequality * np.cos(np.arange(200)))
    estimate = stream(X * units, Y * 10**target_unit) * units / 10**target_unit
    assert squared_error(estimate, TRUTH) < 0.003
    assert np.count_nonzero(estimate) <= 8


def test_no_signal_gives_zero():
    assert squared_error(stream(X, NOISE), 0) < 1e-3


def test_no_noise_gives_the_exact_answer(dtype):
    estimate = stream(X, X @ TRUTH)
    np.testing.assert_allclose(estimate, TRUTH, atol=1e-5)
    assert np.count_nonzero(estimate) == 5


def test_dense_optimum():
    truth = np.random.default_rng(0).standard_normal(200)
    assert squared_error(stream(X, X @ truth + NOISE), truth) < 0.05


# With a margin, the hinge loss gives under a hundred gradients that are not zero.
@pytest.mark.filterwarnings("ignore:auto_radar has had too few steps")
@pytest.mark.parametrize("loss", [losses.logistic, losses.hinge, losses.exponential])
@pytest.mark.parametrize("batch", [1, 32])
def test_separable_classes_with_and_without_a_margin(loss, batch):
    labels = np.sign(X @ TRUTH)
    for x in (X, X + 0.4 * np.outer(labels, TRUTH)):
        estimate = stream(x, labels, loss, batch)
        assert np.mean(np.sign(x @ estimate) == labels) > 0.97
        assert np.abs(estimate).max() < 100


@pytest.mark.parametrize("batch", [1, 32])
def test_no_trial_misjudges_the_scale(batch):
    """Heavy tails can end the search for the scale early, and a common factor can prolong it."""
    truth = jnp.asarray(TRUTH[:30], jnp.float32)

    def gradient(w, key, is_logistic, unit):
        keys = jax.random.split(key, 4)
        x = 0.6 * jax.random.normal(keys[0], (batch, 30)) + jax.random.normal(keys[1], (batch, 1))
        x *= 1 + ~is_logistic * jax.random.exponential(keys[2], (batch, 1))
        y = x @ truth + jax.random.logistic(keys[3], (batch,))
        slopes = jnp.where(is_logistic, jax.nn.sigmoid(x @ w) - (y > 0), unit * (x @ w - y))
        return slopes @ x / batch

    def error(key, is_logistic, unit):
        draw = functools.partial(gradient, is_logistic=is_logistic, unit=unit)
        steps = 6000 if batch == 1 else 300
        result = radar_jax.run(radar_jax.auto_radar(), jnp.zeros(30), key, steps, gradient=draw)
        return jnp.sum((result.estimate - truth) ** 2)

    keys, units = jax.random.split(jax.random.key(0), 60), jnp.geomspace(1e-8, 1e8, 60)
    assert jax.vmap(error)(keys, jnp.arange(60) % 2 == 0, units).max() < 0.5


def test_the_exponential_loss_does_not_feed_on_the_dither():
    for seed in range(10, 20):
        x, _, truth = linear_data(8192, seed=seed)
        assert 1 < np.abs(stream(x, np.sign(x @ truth), losses.exponential, 1)).max() < 100


def test_rare_columns_with_large_cells_do_no_harm():
    x = X.copy()
    x[:, 5:] *= 100 * (
        np.random.default_rng(0).random(x[:, 5:].shape) < np.geomspace(1e-4, 0.05, 195)
    )
    estimate = stream(x, Y)
    assert np.count_nonzero(estimate[5:]) <= 1
    assert squared_error(estimate, TRUTH) < 0.002


def test_recovers_from_wild_cells():
    x = X.copy()
    x[[500, 3000, 7000], [0, 50, 1]] = 1e6
    assert squared_error(stream(x, Y), TRUTH) < 0.005


def test_strictness_orders_the_supports():
    x, y, _ = linear_data(2048, sparsity=60, noise=20.0)
    rows = x.reshape(-1, 8, 200), y.reshape(-1, 8)

    @jax.jit
    def size(strictness):
        optimizer = radar_jax.auto_radar(strictness=strictness)
        _, state = train(optimizer, jnp.zeros(200), lambda w, b: (b[0] @ w - b[1]) @ b[0], rows)
        return jnp.count_nonzero(state.centre)

    sizes = [size(level) for level in (0.6, 1.0, 3.0)]
    assert sizes[0] > sizes[1] > sizes[2] == 0


@pytest.mark.parametrize("dim", [1, 2])
def test_tiny_dimensions(dim):
    x, y, truth = linear_data(dim=dim, sparsity=1)
    np.testing.assert_allclose(stream(x, y), truth, atol=0.04)


def test_bfloat16_and_a_dense_start():
    start = jnp.asarray(np.random.default_rng(0).standard_normal(200), jnp.bfloat16)
    estimate = one_pass(X, Y, start=start).astype(float)
    assert squared_error(estimate, TRUTH) < 0.003


def test_gradients_that_ignore_the_parameters_or_are_huge_stay_finite():
    grads = jax.random.normal(jax.random.key(0), (3000, 10))
    loop = jax.jit(lambda g: train(radar_jax.auto_radar(), jnp.zeros(10), lambda _, g: g, g))
    for case in (grads, 1e30 * grads, 1e-12 * grads, jnp.ones_like(grads)):
        params, state = loop(case)
        assert np.all(np.isfinite(params))
        assert np.all(np.isfinite(state.centre))


def test_a_million_steps():
    problem = radar_jax.problems.regression(jax.random.key(0), dim=20, sparsity=3)
    result = radar_jax.run(
        radar_jax.auto_radar(),
        jnp.zeros(20),
        jax.random.key(1),
        10**6,
        loss=problem.loss,
        sampler=problem.sample,
    )
    assert problem.error(result.estimate) < 10 * (3 * 1.5 / 10**6)
