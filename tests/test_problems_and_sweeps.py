import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import small_schedule
from matplotlib import pyplot
from scipy import stats

import radar_jax
from radar_jax import problems
from radar_jax.plotting import plot_curves
from radar_jax.sweeps import Grid, sweep

KEY = jax.random.key(0)
LAGS = np.abs(np.arange(7)[:, None] - np.arange(7))


@pytest.mark.parametrize(
    ("design", "correlation", "covariance"),
    [
        ("uniform", 0.0, np.eye(7) / 3),
        ("autoregressive", 0.8, 0.8**LAGS),
        ("equicorrelated", 0.4, np.where(LAGS, 0.4, 1)),
    ],
)
@pytest.mark.parametrize("generator", ["jax", "hash"])
def test_designs_have_their_covariance(design, correlation, covariance, generator, dtype):
    options = {"design": design, "correlation": correlation, "generator": generator}
    problem = problems.regression(KEY, dim=7, sparsity=2, batch_size=40_000, **options)
    x, y = jax.jit(problem.sample)(KEY)
    assert x.dtype == dtype
    np.testing.assert_allclose(x.T @ x / len(x), covariance, atol=0.03)
    assert np.var(y - x @ problem.optimum) == pytest.approx(0.5, rel=0.03)
    assert sorted(np.abs(problem.optimum).tolist()) == [0] * 5 + [1] * 2


@pytest.mark.parametrize(
    ("design", "law"), [("uniform", stats.uniform(-1, 2)), ("autoregressive", stats.norm())]
)
def test_hashed_features_are_independent_draws_of_their_law(design, law):
    size = 1024
    problem = problems.regression(KEY, dim=size, design=design, generator="hash")
    x = np.asarray(jax.jit(jax.vmap(lambda i: problem.draw(jax.random.key(i))[0]))(np.arange(size)))
    u = law.cdf(x.astype(float))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    for axis, lag in itertools.product((0, 1), (1, 2, 3, 16, 256)):
        pairs = u.ravel(), np.roll(u, lag, axis).ravel()
        assert stats.chisquare(np.histogram2d(*pairs, 32, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-4
    # Any linear dependence among rows or columns would show beyond the edge of the spectrum.
    assert np.linalg.norm(x / law.std(), 2) == pytest.approx(2 * np.sqrt(size), rel=0.015)


def test_a_key_keeps_giving_the_same_samples():
    x, y = problems.regression(KEY, dim=3).sample(KEY)
    np.testing.assert_allclose(
        np.append(x, y), [-0.31538391, 0.36476135, -0.18843079, -2.2308917], rtol=1e-6
    )


def test_lq_optimum_decays_as_a_power():
    sizes = np.sort(np.abs(problems.regression(KEY, dim=5, lq=0.5).optimum))[::-1]
    np.testing.assert_allclose(sizes, 1 / np.arange(1, 6) ** 2, rtol=1e-6)


def test_classification_optimum_minimises_the_logistic_loss():
    problem = problems.classification(KEY, dim=5, sparsity=2, batch_size=100_000)
    assert (
        np.abs(jax.jit(jax.grad(problem.loss))(problem.optimum, jax.jit(problem.sample)(KEY))).max()
        < 0.004
    )


def test_a_finite_pool_repeats_its_rows():
    pool = problems.finite_pool(problems.regression(KEY, dim=50, batch_size=300), KEY, 6)
    x, y = jax.jit(pool.sample)(jax.random.key(1))
    assert len(np.unique(np.column_stack([x, y]), axis=0)) == 6


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 9},
        {"lq": 2.0},
        {"design": "sobol"},
        {"correlation": 0.5},
        {"generator": "dice"},
    ],
    ids=str,
)
def test_invalid_problems_name_the_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        problems.regression(KEY, dim=5, **options)


def build(radius, penalty):
    return radar_jax.radar(small_schedule(radius=radius, penalties=penalty))


def small_sweep(**options):
    methods = {
        "one": build(2.0, 0.1),
        "grid": Grid(build, {"radius": [1.0, 2.0], "penalty": [0.0, 0.1]}),
    }
    problem = problems.regression(KEY, dim=20, sparsity=2)
    return problem, sweep(methods, problem, KEY, steps=40, trace_points=4, **options)


def test_a_trial_is_a_run_whatever_the_chunks_and_devices(x64):
    problem, spread = small_sweep(trials=5)
    _, chunked = small_sweep(trials=3, max_bytes=6000, devices=jax.devices()[:1])
    alone = functools.partial(radar_jax.run, loss=problem.loss, sampler=problem.sample)
    result = alone(build(1.0, 0.1), jnp.zeros(20), jax.random.fold_in(KEY, 4), 40)

    grid = spread["grid"]
    assert grid.values.shape == (2, 2, 5, 4)
    assert grid.values[0, 1, 4, -1] == pytest.approx(
        float(problem.error(result.estimate)), rel=1e-9
    )
    np.testing.assert_allclose(chunked["grid"].values, grid.values[:, :, :3], rtol=1e-9)
    np.testing.assert_allclose(spread["one"].values, grid.values[1, 1], rtol=1e-9)
    assert grid.best().mean[-1] == grid.mean[..., -1].min()
    assert np.all(grid.std > 0)


def test_progress_bar_and_plot(capsys):
    _, curves = small_sweep(trials=2, progress=True)
    assert "40/40" in capsys.readouterr().err
    ax = plot_curves(curves)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), curves["grid"].best().mean)
    assert len(ax.collections) == 2
    pyplot.close()


def test_grid_values_are_checked_before_the_run():
    grid = Grid(build, {"radius": [1.0, -1.0], "penalty": [0.1]})
    with pytest.raises(ValueError, match="radius"):
        sweep({"bad": grid}, problems.regression(KEY, dim=5), KEY, steps=5, trials=1)
