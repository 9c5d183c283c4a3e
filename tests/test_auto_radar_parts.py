"""Each part of auto_radar alone, against NumPy or a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from radar_jax import geometry
from radar_jax._adaptive import (
    deflation,
    dispersion,
    moments,
    monitor,
    normalisation,
    steps,
    structure,
    thresholds,
)

L1, ZERO, ONE = geometry.l1(), np.float32(0), np.float32(1)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def fold(step, state, rows):
    """`step` takes the state, a row and its number, from one."""
    inputs = rows, np.arange(1, len(rows) + 1, dtype=np.float32)
    return jax.lax.scan(lambda old, new: (step(old, *new), None), state, inputs)[0]


def summed(rows):
    return moments.Moments((rows**2).sum(axis=0), np.abs(rows).sum(axis=0), ZERO)


def bounds(deviations):
    return thresholds.Bounds(L1, np.float32(deviations), 3, np.ones_like(deviations, "f"), 3, 1, 1)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_norm_follows_the_lengths_but_not_one_wild_one(unit):
    lengths = np.float32(unit * np.r_[np.full(100, 50.0), np.ones(1900)])
    lengths[500] *= 1e9

    def norm(batch):
        return fold(lambda old, x, t: normalisation.update(old, x, t, batch)[0], ZERO, lengths)

    np.testing.assert_allclose(norm(64 * ONE), unit, rtol=0.01)
    assert 1.05 < norm(ONE) / unit < 2  # a small batch remembers the louder past


def test_a_wild_cell_is_clipped_unless_its_column_is_new():
    found = normalisation.clipped(np.float32([2, -1e9, 1e9]), np.float32([1, 1, 0]))
    np.testing.assert_allclose(found, [2, -3, 1e9])


def test_the_factor_is_the_top_eigenvector_and_only_it_is_deflated():
    rows, ones = normal(3000, 40) + normal(3000, 1, seed=1) * normal(40, seed=2), np.ones(40, "f")

    def step(old, row, t, signal=ones, seen=1e4):
        return deflation.deflate(old, signal, row, ones, (t, seen * ONE, 40 * ONE))

    found = fold(lambda *inputs: step(*inputs)[0], deflation.Factor(0 * ones, ZERO, ZERO), rows)
    top, other = np.linalg.eigh(rows.T @ rows)[1].T[[-1, -2]]
    cosines = rows @ top / np.linalg.norm(rows, axis=1)
    np.testing.assert_allclose(found.share, np.mean(cosines**2), atol=0.03)
    kept = found.left / found.share
    assert kept < 0.5
    for seen, expected in ((1e4, kept), (0, 1)):  # a factor seen in no rows is not damped
        signal = step(found, rows[0], 3001 * ONE, top + other, seen)[1]
        np.testing.assert_allclose([signal @ top, signal @ other], [expected, 1], atol=0.05)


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
        moments.with_common_unit(summed(np.c_[small, other]), 400.0) for other in (rare, large)
    )
    assert np.max(beside.squares[:50] / beside.variances(5.0)[:50]) < 0.01
    assert np.min(without.squares / without.variances(5.0)) > 0.9
    weights, count = without.whitener(400 * ONE)
    np.testing.assert_allclose(np.sum((large * weights[None, 50:]) ** 2), 200, rtol=0.05)
    assert 80 < count < 100


@jax.jit
def measured_dispersion(truth, noise):
    """The response to an amplitude is its ratio to the dispersion, with noise of one."""

    def step(old, error, _):
        response = jnp.minimum(old.amplitude / truth, 8) + error
        slopes = dispersion.Slopes(-8 * old.value, response, ONE)
        return dispersion.update(old, slopes, ONE, ONE, ONE)

    return fold(step, dispersion.Dispersion(*[ZERO] * 4), noise)


@given(st.floats(-12, 12))
def test_the_dispersion_is_found_in_any_units(exponent):
    found = jax.vmap(measured_dispersion, (None, 0))(np.float32(10**exponent), normal(21, 600))
    assert 0.8 < np.median(found.value) / 10**exponent < 1.25
    assert not found.is_searching.any()


def test_the_signs_are_balanced_and_differ_between_steps_and_leaves():
    tree = [jnp.ones((50, 40))] * 2
    signs = [np.ravel(x) for t in (1, 2) for x in dispersion.with_random_signs(tree, jnp.int32(t))]
    signs = np.array([*signs, np.ones(2000)])
    np.testing.assert_allclose(signs @ signs.T / 2000, np.eye(5), atol=0.08)


def test_steps_are_at_most_newtons_and_stable_along_a_factor():
    """Every column is the same, so the curvature is their number times one column's."""
    sums, found = summed(np.tile(normal(100, 1), 50)), dispersion.Dispersion(ONE, ONE, 1e6, ONE)
    limits, ones = bounds(np.sqrt(sums.squares)), np.ones(50, "f")
    rates = steps.rates(found, ONE, 100 * ONE, ONE)
    sizes, curvature = steps.sizes(limits, sums, 1e3 * ones, rates), sums.squares / 100
    np.testing.assert_allclose(sizes * curvature, 1, rtol=1e-5)
    assert np.all(steps.sizes(limits, sums, 0 * ones, rates) * curvature < 0.2)
    active, idle = (
        steps.stabilised(limits, sums, sizes, x, 0 * x, rates) for x in (ones, 0 * ones)
    )
    assert 0.3 < active @ curvature < 1
    np.testing.assert_array_equal(idle, sizes)


def test_the_mean_counts_sightings_and_skips_a_gradient_of_zero():
    rows = np.ones((50, 3), "f")
    rows[:40, 1] = rows[-1, 2] = 0
    rates = steps.Rates(*[ZERO] * 6)._replace(memory=2 * ONE)
    np.testing.assert_allclose(
        steps.weights(L1, summed(rows), rows[-1], rates), [2 / 52, 2 / 12, 0]
    )


def test_the_threshold_nears_the_order_statistic():
    counts = np.float32([1e4, 10, 0, 1e3])
    found = fold(lambda c, *_: thresholds.threshold(c, *counts), ONE, np.zeros(200))
    assert 0 < found - np.sort(np.abs(normal(10_000)))[-10] < 0.6


def test_many_weak_signals_lower_the_threshold_before_any_is_active():
    def settled(spread):
        sums = np.clip(spread * normal(2000), -4, 4)
        counts = thresholds.census(bounds(np.ones(2000)), 0 * sums, sums)
        return fold(lambda c, *_: thresholds.threshold(c, 2000 * ONE, *counts), ONE, np.zeros(200))

    assert settled(1.3) < 2.2 < 3.8 < settled(1.0)


def test_only_clear_coefficients_are_selected_and_debiased():
    mean, limits = np.float32([100, -3, 0.1, 0]), bounds(np.full(4, 2))
    np.testing.assert_allclose(thresholds.model(limits, mean, 2 * ONE), [100, -3, 0, 0])
    grads = thresholds.debiased(limits, 0 * mean, mean, 2 * ONE, limits.penalty - 1)
    np.testing.assert_allclose(grads, [-1, 9 / (9 + (20 / 3) ** 2), 0, 0], atol=0.01)


@pytest.mark.parametrize("kind", [L1, geometry.rows(), geometry.low_rank()], ids=type)
def test_noise_rarely_passes_its_level_even_in_rare_rows(kind):
    deviations = np.where(np.arange(200) < 50, 1, 0.01)[:, None] * np.ones((1, 10), "f")
    scales = deviations / structure.level(kind, deviations**2, 2 * ONE)
    ratios = jax.vmap(lambda x: kind.split(x)[0])(normal(40, 200, 10) * scales[None])
    assert np.mean(ratios > 1) < 0.03
    assert ratios.max() > 0.9


def test_tied_scales_keep_a_rank():
    scales = structure.tied(geometry.low_rank(), np.exp(normal(9, 7)))
    assert np.linalg.matrix_rank(scales * (normal(9, 2) @ normal(2, 7)), rtol=1e-5) == 2


def test_the_monitor_tells_an_overshoot_from_progress_and_ignores_zeros():
    start, found = monitor.Monitor(*[ZERO] * 5), dispersion.Dispersion(ONE, ZERO, ONE, 28 * ONE)

    def rise(falls):
        def step(old, fall, _):
            return monitor.watch_loss(old, dispersion.Slopes(-fall, ZERO, ONE), found)

        return fold(step, start, np.float32(falls)).rise

    assert rise(np.r_[1, 0.3 * normal(200)]) < 1 < monitor.DIVERGED < rise(1 - np.arange(30.0))
    lengths = np.float32(np.r_[np.ones(50), np.zeros(500), np.ones(50)])
    watched = fold(lambda old, length, _: monitor.watch_drift(old, length, ONE), start, lengths)
    np.testing.assert_allclose(watched[:3], [100, 1, 0], atol=1e-5)
