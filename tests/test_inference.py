"""The pure accumulator, against sums written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from radar_jax import inference


def batches(seed, size=1.0):
    rng = np.random.default_rng(seed)
    z, r = rng.normal(size=(4, 30, 2)), rng.normal(size=(4, 30))
    h, w = rng.uniform(0.1, 2, (2, 4, 30))
    return z, r, size + 0.1 * rng.normal(size=(4, 2)), h, w


@jax.jit
def scanned(z, r, coef, h, w):
    def step(sums, batch):
        return inference.update(sums, *batch[:3], curvature=batch[3], weight=batch[4]), None

    return inference.intervals(jax.lax.scan(step, inference.init(2), (z, r, coef, h, w))[0], 0.9)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@given(seed=st.integers(0, 1000), size=st.sampled_from([0.0, 0.2, -1000.0]))
def test_intervals_follow_their_equations(precision, seed, size):
    z, r, coef, h, w = batches(seed, size)
    v = (w * h)[..., None] * z**2
    u = (w * r)[..., None] * z + v * coef[:, None]
    total = v.sum(axis=(0, 1))
    estimate = u.sum(axis=(0, 1)) / total
    error = np.sqrt(((u - v * estimate) ** 2).sum(axis=(0, 1))) / total
    student = stats.t(total**2 / (v**2).sum(axis=(0, 1)) - 1)
    with jax.enable_x64(precision == "float64"):
        found = jax.device_get(scanned(z, r, coef, h, w))
    tolerance = 1e-3 if precision == "float32" else 1e-10
    assert found.estimate.dtype == precision
    np.testing.assert_allclose(found.estimate, estimate, atol=tolerance)
    np.testing.assert_allclose(found.standard_error, error, rtol=tolerance)
    np.testing.assert_allclose(found.high - found.low, 2 * student.ppf(0.95) * error, rtol=5e-3)
    np.testing.assert_allclose(found.p_value, 2 * student.sf(abs(estimate) / error), atol=2e-3)


def test_a_coverage_study_is_one_compiled_sweep():
    def trial(key):
        z, noise = jax.random.normal(key, (2, 400))
        sums = inference.update(inference.init(1), z[:, None], z * (0.5 + noise), 1.5)
        return inference.intervals(sums)

    found = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 2000))
    assert 0.935 < jnp.mean((found.low < 2) & (found.high > 2)) < 0.965


def test_too_few_rows_give_an_endless_interval():
    empty = inference.init(1)
    for sums in empty, inference.update(empty, jnp.ones((3, 1)), jnp.arange(3.0), 0.0):
        found = inference.intervals(sums)
        assert (found.low[0], found.high[0], found.p_value[0]) == (-np.inf, np.inf, 1)


def test_bad_arguments_are_named():
    sums, z = inference.init(2), jnp.ones((5, 2))
    with pytest.raises(ValueError, match="z must have the shape"):
        inference.update(sums, z.T, z[:, 0], 0.0)
    with pytest.raises(ValueError, match="weight must be"):
        inference.update(sums, z, z[:, 0], 0.0, weight=z)
    for level in 0, 95:
        with pytest.raises(ValueError, match="level must"):
            inference.intervals(sums, level)
