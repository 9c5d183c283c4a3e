"""Small seeded versions of the paper's experiments, and the baselines' numerics."""

import math
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import linear_data, train

import radar_jax
from radar_jax import baselines, losses, problems, schedules
from radar_jax.sweeps import sweep

KEY, DIM, NOISE = jax.random.key(0), 500, math.sqrt(0.5)
CONSTANTS = schedules.least_squares_constants(dim=DIM, sparsity=5, radius=5.0, noise_std=NOISE)


def final_errors(methods, steps):
    problem = problems.regression(KEY, dim=DIM, sparsity=5)
    curves = sweep(methods(problem), problem, KEY, steps=steps, trials=4, trace_points=1)
    return {name: curve.mean[-1] for name, curve in curves.items()}


def test_radar_beats_the_papers_baselines():
    steps = 8000
    penalty = 4 * NOISE * math.sqrt(math.log(DIM) / steps)

    def methods(problem):
        halving = schedules.oracle(CONSTANTS, steps, problem.optimum)
        return {
            "RADAR": radar_jax.radar(halving),
            "CONST": radar_jax.radar(schedules.equal_epochs(CONSTANTS, steps)),
            "EDA": baselines.eda(halving, penalty=penalty),
            "RDA": baselines.rda(penalty=penalty, step_size=5 * math.sqrt(math.log(DIM))),
            "SGD": baselines.projected_sgd(radius=5.0, convexity=1 / 3),
        }

    errors = final_errors(methods, steps)
    assert max(errors["RADAR"], errors["CONST"]) < 0.06
    assert errors["RADAR"] < min(errors["EDA"], errors["RDA"], errors["SGD"]) / 2


def test_error_falls_as_one_over_the_steps():
    def methods(_):
        return {
            str(t): radar_jax.radar(schedules.least_squares(CONSTANTS, t)) for t in (4000, 32_000)
        }

    short, long = final_errors(methods, 32_000).values()
    assert math.log(long / short) / math.log(8) == pytest.approx(-1, abs=0.25)


@pytest.mark.parametrize("loss", [losses.logistic, losses.hinge, losses.exponential])
def test_classification_losses_converge(loss):
    problem = problems.classification(KEY, dim=100, sparsity=3, loss=loss)
    constants = schedules.classification_constants(dim=100, sparsity=3, radius=6.0, score_bound=1.0)
    optimizer = radar_jax.radar(schedules.lipschitz(constants, 30_000))
    estimate = radar_jax.run(
        optimizer, jnp.zeros(100), KEY, 30_000, loss=problem.loss, sampler=problem.sample
    ).estimate
    assert optax.cosine_similarity(estimate, problem.optimum) > 0.98


def test_logistic_error_on_a_pool_keeps_falling_to_the_pools_own_optimum():
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "measure_rates.py"))
    population = problems.classification(KEY, dim=200, sparsity=3, generator="hash")
    pool = example["mirrored_pool"](population, 400)
    rows = jax.jit(jax.vmap(pool.draw))(jax.random.split(KEY, 8000))
    x, y = np.split(np.unique(np.column_stack(rows), axis=0), [200], axis=1)
    assert len(x) == 400
    assert np.abs(jax.grad(pool.loss)(pool.optimum, (x, y[:, 0]))).max() < 1e-6

    constants = schedules.classification_constants(dim=200, sparsity=3, radius=4.0, score_bound=1.0)
    methods = {
        "short": radar_jax.radar(schedules.lipschitz(constants, 5000)),
        "long": radar_jax.radar(schedules.lipschitz(constants, 80_000)),
    }
    curves = sweep(methods, pool, KEY, steps=80_000, trials=4, trace_points=1)
    short, long = (curve.mean[-1] for curve in curves.values())
    assert math.log(long / short) / math.log(16) < -0.7
    assert long < population.error(pool.optimum) / 4


def test_oracle_epochs_end_when_the_error_has_halved():
    problem = problems.regression(KEY, dim=DIM, sparsity=5)
    method = radar_jax.radar(schedules.oracle(CONSTANTS, 10**6, problem.optimum), q=12)

    def epoch(state, _):
        gradient = lambda w, key: jax.grad(problem.loss)(w, problem.sample(key))  # noqa: E731
        state = radar_jax.epoch_step(method, state, gradient, KEY)
        return state, jnp.linalg.norm(state.centre - problem.optimum, 12 / 11) ** 2

    _, errors = jax.lax.scan(epoch, radar_jax.init_state(method, jnp.zeros(DIM)), length=4)
    ratios = errors / jnp.append(5 ** (11 / 6), errors[:-1])
    assert np.all((ratios > 0.35) & (ratios <= 0.5))


def residual_gradient(w, row):
    return (row[0] @ w - row[1]) * row[0]


def test_rda_agrees_with_a_numpy_loop(dtype):
    x, y, _ = linear_data(50, 20, 2)
    theta, total = np.zeros(20), np.zeros(20)
    for t, row in enumerate(zip(x, y, strict=True), 1):
        total += residual_gradient(theta, row)
        shrunk = np.sign(total) * np.maximum(np.abs(total) - 0.1 * t, 0)
        theta = -0.3 / math.sqrt(t) / 3 * shrunk**3 / np.linalg.norm(shrunk, 4) ** 2
    optimizer = baselines.rda(penalty=0.1, step_size=0.3, q=4)
    params, state = train(optimizer, jnp.zeros(20), residual_gradient, (x, y))
    np.testing.assert_allclose(radar_jax.eval_params(state, params), theta, atol=1e-5)


def test_projected_sgd_agrees_with_optaxs_projection(dtype):
    x, y, _ = linear_data(20, 20, 2)
    theta, project = jnp.zeros(20), jax.jit(optax.projections.projection_l1_ball)
    for t, row in enumerate(zip(x, y, strict=True), 1):
        moved = theta - residual_gradient(theta, row) / (5 * t)
        theta = project(moved, 2.0)
    optimizer = baselines.projected_sgd(radius=2.0, convexity=5.0)
    params, _ = train(optimizer, jnp.zeros(20), residual_gradient, (x, y))
    np.testing.assert_allclose(params, theta, atol=1e-5)


def test_losses_take_any_label_coding_and_stay_finite():
    scores = jnp.array([2.0, -0.5])
    expected = {
        losses.logistic: np.log1p(np.exp([-2, -0.5])),
        losses.hinge: [0, 0.5],
        losses.exponential: np.exp([-2, -0.5]),
    }
    for loss, values in expected.items():
        for labels in ([1, -1], [1, 0], [True, False]):
            np.testing.assert_allclose(loss(scores, jnp.array(labels)), values, rtol=1e-6)
        assert -np.inf < jax.grad(loss)(-1e6, jnp.array(1)) <= -1
