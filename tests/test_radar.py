"""Algorithm 1 over several epochs, and at the edges of floating point."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_data, small_schedule, train

import radar_jax


def numpy_radar(x, y, start, schedule, q):
    centre, radius, rows = start, schedule.radius, iter(zip(x, y, strict=True))
    for length, penalty, alpha in zip(*schedule[:3], strict=True):
        dual, theta, total = np.zeros_like(centre), centre, np.zeros_like(centre)
        for t in range(1, length + 1):
            row, target = next(rows)
            dual += (row @ theta - target) * row + penalty * np.sign(theta)
            norm = np.linalg.norm(dual, q)
            distance = min(radius, radius**2 / (q - 1) * alpha / math.sqrt(t) * norm)
            theta = centre - distance * np.sign(dual) * (np.abs(dual) / norm) ** (q - 1)
            total += theta
        centre, radius = total / length, radius / math.sqrt(2)
    return centre


def residual_gradient(w, row):
    return (row[0] @ w - row[1]) * row[0]


@pytest.mark.parametrize(("dim", "q"), [(1, None), (2, None), (30, None), (30, 2 * math.log(30))])
def test_agrees_with_a_numpy_loop(dim, q, dtype):
    x, y, _ = linear_data(40, dim, 1)
    start, schedule = np.linspace(-0.2, 0.3, dim), small_schedule()
    optimizer = radar_jax.radar(schedule, q)
    params, state = train(optimizer, jnp.asarray(start), residual_gradient, (x, y))
    expected = numpy_radar(x, y, start, schedule, q or max(2, round(2 * math.log(dim))))
    tolerance = 1e-9 if dtype == "float64" else 1e-4
    np.testing.assert_allclose(
        radar_jax.eval_params(state, params), expected, atol=tolerance, rtol=0
    )


def test_a_pytree_is_treated_as_one_vector(x64):
    x, y, _ = linear_data(40, 7, 2)

    def gradient(tree, row):
        flat = residual_gradient(jnp.append(tree["a"].ravel(), tree["b"]), row)
        return {**tree, "a": flat[:6].reshape(2, 3), "b": flat[6]}

    tree = {"a": jnp.zeros((2, 3)), "b": jnp.zeros(()), "none": None, "empty": jnp.zeros((0, 4))}
    params, _ = train(radar_jax.radar(small_schedule()), tree, gradient, (x, y))
    expected = numpy_radar(x, y, np.zeros(7), small_schedule(), 4)
    np.testing.assert_allclose(np.append(params["a"], params["b"]), expected, atol=1e-9)
    chex.assert_trees_all_equal_shapes(params, tree)


def test_parameters_stay_at_the_answer():
    optimizer, grads = (
        radar_jax.radar(small_schedule()),
        jax.random.normal(jax.random.key(0), (60, 4)),
    )
    params, state = train(optimizer, jnp.zeros(4), lambda _, g: g, grads[:40])
    later, later_state = train(optimizer, params, lambda _, g: g, grads[40:], state)
    chex.assert_trees_all_equal(state, later_state)
    np.testing.assert_array_equal(later, radar_jax.eval_params(state, params))


def test_estimate_is_the_last_completed_centre():
    optimizer, grads = radar_jax.radar(small_schedule()), jnp.ones((10, 2))
    estimates = [
        radar_jax.eval_params(train(optimizer, jnp.ones(2), lambda _, g: g, grads[:n])[1], grads[0])
        for n in (6, 7, 10)
    ]
    np.testing.assert_array_equal(estimates[0], 1)
    assert np.all(estimates[1] < 1)
    np.testing.assert_array_equal(estimates[1], estimates[2])


def test_huge_gradients_put_every_iterate_on_the_ball():
    optimizer = radar_jax.radar(small_schedule(penalties=0.0))
    params, _ = train(
        optimizer, jnp.zeros(2), lambda _, g: g, jnp.tile(jnp.array([1e30, 0]), (40, 1))
    )
    np.testing.assert_allclose(params, [-3 * (1 + 2**-0.5 + 0.5), 0], rtol=1e-5)


def test_bfloat16_parameters_keep_float32_sums():
    optimizer = radar_jax.radar(small_schedule(epoch_lengths=[500, 1000, 2000], penalties=0.0))
    start = jnp.zeros(3, jnp.bfloat16)
    params, state = train(optimizer, start, lambda w, _: w - 0.75, jnp.zeros(3500))
    assert params.dtype == radar_jax.eval_params(state, params).dtype == jnp.bfloat16
    assert state.centre.dtype == jnp.float32
    np.testing.assert_allclose(params.astype(float), 0.75, atol=0.01)


def test_sums_and_means_stay_accurate_past_two_to_the_24_steps():
    steps, size = 2**24 + 2**22, 1e-4
    optimizer = radar_jax.radar(
        radar_jax.schedules.explicit(epoch_lengths=[steps], penalties=0, step_sizes=size, radius=1)
    )
    result = radar_jax.run(
        optimizer, jnp.zeros(1), jax.random.key(0), steps, gradient=lambda w, _: jnp.full(1, 0.3)
    )
    # The iterates are -0.3 size √t, whose mean is two thirds of the last.
    np.testing.assert_allclose(result.estimate, -0.2 * size * math.sqrt(steps), rtol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"epoch_lengths": []},
        {"epoch_lengths": [1, 0, 1]},
        {"epoch_lengths": [1.5, 2, 3]},
        {"epoch_lengths": [2**30] * 3},
        {"penalties": [0.1, 0.1]},
        {"penalties": [0.1, -1, 0.1]},
        {"penalties": "small"},
        {"step_sizes": [1, 0, 1]},
        {"step_sizes": [1, math.nan, 1]},
        {"radius": 0},
        {"radius": math.inf},
        {"radius": [1, 2]},
    ],
    ids=str,
)
def test_invalid_schedules_name_the_argument(change):
    with pytest.raises((ValueError, TypeError), match=next(iter(change))):
        small_schedule(**change)


def test_invalid_arguments_are_named():
    with pytest.raises(ValueError, match="q must"):
        radar_jax.radar(small_schedule(), q=1.5)
    with pytest.raises(TypeError, match="schedule"):
        radar_jax.radar(0.1)
    with pytest.raises(TypeError, match="geometry"):
        radar_jax.auto_radar(geometry="rows")
    with pytest.raises(ValueError, match="strictness"):
        radar_jax.auto_radar(strictness=0)
    with pytest.raises(TypeError, match="floating"):
        radar_jax.auto_radar().init(jnp.zeros(3, int))
