import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import radar_jax
from radar_jax import problems, recipes, schedules

KEY, DIM, STEPS = jax.random.key(0), 500, 6000
PROBLEM = problems.regression(KEY, dim=DIM, sparsity=5, generator="hash")
CONSTANTS = schedules.least_squares_constants(dim=DIM, sparsity=5, radius=5.0, noise_std=0.707)


def estimate(optimizer, problem=PROBLEM, steps=STEPS):
    options = {"loss": problem.loss, "sampler": problem.sample}
    return radar_jax.run(optimizer, 0 * problem.optimum, KEY, steps, **options).estimate


@pytest.mark.parametrize("recipe", [recipes.smd_sr, recipes.accelerated_smd_sr])
def test_sparse_restarts_beat_the_best_lasso_on_the_same_rows(recipe):
    x, y = jax.vmap(lambda t: PROBLEM.draw(jax.random.fold_in(KEY, t)))(jnp.arange(STEPS))
    path = lasso_path(np.asarray(x, float), np.asarray(y, float), eps=0.01)[1]
    found = estimate(recipe(CONSTANTS, STEPS))
    np.testing.assert_array_equal(found != 0, PROBLEM.optimum != 0)
    assert PROBLEM.error(found) < min(PROBLEM.error(coef) for coef in path.T)


@pytest.mark.parametrize("recipe", [recipes.csmd_sr, recipes.multistep_mirror_descent])
def test_the_penalised_recipes_are_level_with_radar(recipe):
    paper = estimate(radar_jax.radar(schedules.least_squares(CONSTANTS, STEPS)))
    assert PROBLEM.error(estimate(recipe(CONSTANTS, STEPS))) < 1.5 * PROBLEM.error(paper)


def test_acceleration_pays_on_correlated_columns_and_large_batches():
    design = {"design": "autoregressive", "correlation": 0.95, "generator": "hash"}
    problem = problems.regression(KEY, dim=60, sparsity=6, noise_std=0.1, batch_size=256, **design)
    bounds = {"feature_bound": 3, "min_eigenvalue": 0.05 / 1.95, "max_variance": 1}
    known = schedules.least_squares_constants(dim=60, sparsity=6, radius=6, noise_std=0.1, **bounds)
    plain, fast = (
        problem.error(estimate(recipe(known, 600, batch_size=256), problem, 600))
        for recipe in (recipes.smd_sr, recipes.accelerated_smd_sr)
    )
    assert fast < plain / 2


def test_a_budget_below_one_stage_still_makes_progress():
    assert PROBLEM.error(estimate(recipes.smd_sr(CONSTANTS, 100), steps=100)) < 5


@pytest.mark.parametrize(
    "bad",
    [
        {"constants": dataclasses.asdict(CONSTANTS)},
        {"steps": 0},
        {"batch_size": 0.5},
        {"step_scale": -1},
        {"support_weight": 0},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_a_bad_argument_names_itself(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        recipes.smd_sr(**{"constants": CONSTANTS, "steps": 10} | bad)
