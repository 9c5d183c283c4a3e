"""Each part of auto_radar alone, against NumPy or a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from radar_jax import geometry
from radar_jax._adaptive import (
    constants,
    factor,
    level,
    moments,
    monitor,
    proximal,
    selection,
    structure,
    temperature,
)

L1, ZERO, ONE = geometry.l1(), np.float32(0), np.float32(1)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def fold(step, state, rows):
    """`step` takes the state, a row and its number, from one."""
    inputs = rows, np.arange(1, len(rows) + 1, dtype=np.float32)
    return jax.lax.scan(lambda old, new: (step(old, *new), None), state, inputs)[0]


def summed(rows):
    zeros = np.zeros(rows.shape[1], np.float32)
    start = moments.Moments(zeros, zeros, ZERO, ONE)
    return fold(lambda old, row, _: moments.update(old, row, ONE), start, rows)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_level_follows_the_lengths_but_not_one_wild_one(unit):
    lengths = np.float32(unit * np.r_[np.full(100, 50.0), np.ones(1900)])
    lengths[500] *= 1e9
    start = level.Level(ZERO, ZERO)
    found = fold(lambda old, length, t: level.update(old, length, t, True)[0], start, lengths)
    np.testing.assert_allclose(found, [unit, 50 * unit], rtol=0.01)
    np.testing.assert_allclose(found.loss_scale, 50**-0.5, rtol=0.01)
    held, divisor, _ = level.update(found, 9 * found.now, 2001.0, False)
    np.testing.assert_allclose([held.now, divisor], [found.now, 9 * found.now], rtol=1e-6)


def test_a_wild_cell_is_clipped_unless_its_column_is_new():
    found = level.normalised(np.float32([4, -1e9, 1e9]), 2 * ONE, np.float32([1, 1, 0]))
    np.testing.assert_allclose(found, [2, -6, 5e8])


def test_the_factor_is_the_top_eigenvector_and_only_it_is_deflated():
    rows, ones = normal(3000, 40) + normal(3000, 1, seed=1) * normal(40, seed=2), np.ones(40, "f")
    start = factor.Factor(0 * ones, ZERO)
    found = fold(lambda old, row, t: factor.update(old, row, ones, ones, t), start, rows)
    vectors = np.linalg.eigh(rows.T @ rows)[1]
    top, other = vectors[:, -1], vectors[:, -2]
    cosines = rows @ top / np.linalg.norm(rows, axis=1)
    np.testing.assert_allclose(found.share, np.mean(cosines**2), atol=0.03)
    [deflated] = factor.deflated(found, [top + other], ones, 4.0)
    np.testing.assert_allclose([deflated @ top, deflated @ other], [0.25, 1], atol=0.05)
    assert factor.damping(found, 30.0, 0.0) == 1 < factor.damping(found, 30.0, 1e4)


def test_a_steady_gradient_is_not_taken_for_noise():
    def step(carry, row, t):
        momentum, noise = moments.split(carry[0], row, t == 1)
        return momentum, carry[1] + noise**2 * (t > 10)

    momentum, squares = fold(step, (np.zeros(200, "f"),) * 2, 30 + 2 * normal(1010, 200))
    np.testing.assert_allclose([momentum.mean(), squares.mean() / 1000], [30, 4], rtol=0.02)


def test_small_columns_share_a_prior_beside_rare_ones_and_not_without():
    rare = np.float32(np.random.default_rng(1).random((400, 50)) < 0.02)
    small, large = 1e-3 * normal(400, 50), normal(400, 50, seed=2)
    beside, without = (
        moments.with_units_judged(summed(np.c_[small, other]), 400.0) for other in (rare, large)
    )
    assert beside.familiarity(5.0)[:50].max() < 0.01
    assert without.familiarity(5.0).min() > 0.9
    np.testing.assert_allclose(
        np.sum((large * without.whitener(400.0)[None, 50:]) ** 2), 200, rtol=0.05
    )


@jax.jit
def measured_temperature(truth, noise):
    """The response to an amplitude is its ratio to the temperature, with noise of one."""

    def step(old, error, _):
        slope = jnp.minimum(old.amplitude / truth, 8) + error
        return temperature.search(temperature.track(old, slope, ONE, 8 * truth), slope, ONE, ZERO)

    return fold(step, temperature.Temperature(*[ZERO] * 6), noise)


@given(st.floats(-12, 12))
def test_the_temperature_is_found_in_any_units(exponent):
    found = jax.vmap(measured_temperature, (None, 0))(np.float32(10**exponent), normal(21, 600))
    assert 0.8 < np.median(found.value) / 10**exponent < 1.25
    assert not found.is_searching.any()


def test_the_signs_are_balanced_and_differ_between_steps_and_leaves():
    tree = [jnp.ones((50, 40))] * 2
    signs = [np.ravel(x) for t in (1, 2) for x in temperature.with_random_signs(tree, jnp.int32(t))]
    signs = np.array([*signs, np.ones(2000)])
    np.testing.assert_allclose(signs @ signs.T / 2000, np.eye(5), atol=0.08)


def test_the_step_minimises_its_objective_and_the_load_is_its_trace(dtype):
    (x, dual), (deviations, radii) = normal(2, 8).astype(dtype), np.exp(normal(2, 8, seed=1))
    x[:4], frame = 0, proximal.Frame(L1, deviations.astype(dtype), 1.2)
    found, left = proximal.step(frame, x, dual, radii)
    for j in range(8):

        def objective(w, j=j):
            return dual[j] * w + deviations[j] * (1.2 * abs(w) + (w - x[j]) ** 2 / radii[j] / 2)

        np.testing.assert_allclose(found[j], optimize.minimize_scalar(objective).x, atol=1e-4)
    np.testing.assert_allclose(left, dual + (found - x) * deviations / radii, atol=1e-5)
    load = proximal.load(frame, x, 0 * dual, radii, np.full(8, 3.0))
    np.testing.assert_allclose(load, 3 * np.sum((radii / deviations)[4:]), rtol=1e-5)


def test_the_mean_is_plain_and_skips_steps_without_a_gradient():
    def step(carry, row, t):
        sums = moments.update(carry[1], row[0], ONE)
        return proximal.averaged(carry[0], row[1], row[0], sums, 1.5, t), sums

    rows = np.stack([np.ones((50, 2), "f"), normal(50, 2)], axis=1)
    rows[20:, 0, 1] = 0
    zeros = np.zeros(2, "f")
    mean, _ = fold(step, (zeros, moments.Moments(zeros, zeros, ZERO, ONE)), rows)
    weights = np.cumprod(np.r_[1, 1 + 0.5 / np.arange(1, 50)])  # about the root of the step
    expected = [np.average(rows[:n, 1, j], weights=weights[:n]) for j, n in enumerate((50, 20))]
    np.testing.assert_allclose(mean, expected, atol=1e-5)


def test_the_threshold_nears_the_order_statistic_and_has_a_floor():
    def settled(active):
        return fold(lambda c, *_: selection.threshold(c, active, 1e4), ONE, np.zeros(200))

    assert 0 < settled(10.0) - np.sort(np.abs(normal(10_000)))[-10] < 0.6
    np.testing.assert_allclose(settled(9e3), constants.LEAST_THRESHOLD, rtol=1e-5)


def test_only_clear_coefficients_are_selected_and_relieved():
    mean, frame = np.float32([100, -3, 0.1, 0]), proximal.Frame(L1, np.full(4, 2, "f"), 3 * ONE)
    scores = selection.standardised(frame, mean, 2 * ONE)
    np.testing.assert_allclose(selection.model(frame, scores, 3 * ONE, 2 * ONE), [100, -3, 0, 0])
    relief = selection.relief(frame, scores, 3 * ONE, ONE)
    np.testing.assert_allclose(relief, [1, -0.12, 0, 0], atol=0.01)


@pytest.mark.parametrize("kind", [L1, geometry.rows(), geometry.low_rank()], ids=type)
def test_noise_rarely_passes_its_level_even_in_rare_rows(kind):
    deviations = np.where(np.arange(200) < 50, 1, 0.01)[:, None] * np.ones((1, 10), "f")
    bar = structure.noise_level(kind, deviations**2, 2 * ONE)
    ratios = jax.vmap(lambda x: kind.split(x)[0] / bar)(normal(40, 200, 10) * deviations)
    assert np.mean(ratios > 1) < 0.03
    assert ratios.max() > 0.9


def test_tied_scales_keep_a_rank():
    scales = structure.tied(geometry.low_rank(), np.exp(normal(9, 7)))
    assert np.linalg.matrix_rank(scales * (normal(9, 2) @ normal(2, 7)), rtol=1e-5) == 2


def test_the_monitor_tells_an_overshoot_from_progress_and_ignores_zeros():
    start = monitor.Monitor(*[ZERO] * 4)

    def rise(falls):
        return fold(lambda old, fall, _: monitor.watch_loss(old, fall, 0.1), start, falls).rise

    assert rise(np.r_[ONE, 0.3 * normal(200)]) < 1 < monitor.DIVERGED < rise(1 - np.arange(30.0))
    lengths = np.float32(np.r_[np.ones(50), np.zeros(500), np.ones(50)])
    watched = fold(lambda old, length, t: monitor.watch_drift(old, length, t, ONE), start, lengths)
    np.testing.assert_allclose(watched[:2], [1, 0], atol=1e-5)
