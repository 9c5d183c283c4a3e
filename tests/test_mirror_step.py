"""One step against a conic solver, and the step's invariants."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import radar_jax
from radar_jax import geometry

LABELS = np.array([2, 0, 0, 1, 2, 2])


def first_step(centre, grads, step_size, radius, q, shape=None):
    schedule = radar_jax.schedules.explicit(
        epoch_lengths=[5], penalties=0.0, step_sizes=step_size, radius=radius
    )
    method = radar_jax.radar(schedule, q, geometry=shape)
    return radar_jax.dual_step(
        method, radar_jax.init_state(method, centre), lambda _: grads
    ).iterate


def schatten_norm(move, p):
    """A variable that bounds the Schatten norm, through its sums of largest singular values."""
    rows, columns = move.shape
    rank = min(rows, columns)
    dilation = cp.bmat([[np.zeros((rows, rows)), move], [move.T, np.zeros((columns, columns))]])
    values = cp.Variable(rank, nonneg=True)
    bounds = [
        cp.lambda_sum_largest(dilation, k + 1) <= cp.sum(values[: k + 1]) for k in range(rank)
    ]
    return cp.pnorm(values, p), [*bounds, values[:-1] >= values[1:]]


NORMS = {
    "l1": (geometry.l1(), lambda m, p: (cp.pnorm(cp.vec(m, order="C"), p), [])),
    "rows": (geometry.rows(), lambda m, p: (cp.pnorm(cp.norm(m, 2, axis=1), p), [])),
    "groups": (
        geometry.groups(LABELS),
        lambda m, p: (
            cp.pnorm(cp.hstack([cp.norm(m[k == LABELS], "fro") for k in range(3)]), p),
            [],
        ),
    ),
    "low_rank": (geometry.low_rank(), schatten_norm),
}


@pytest.mark.filterwarnings("ignore:.*pnorm", "ignore:.*inaccurate")
@pytest.mark.parametrize("name", NORMS)
@pytest.mark.parametrize(("step_size", "on_boundary"), [(0.1, False), (20.0, True)])
@pytest.mark.parametrize("q", [2, 4.5])
def test_agrees_with_a_conic_solver(name, step_size, on_boundary, q, dtype):
    centre, grads = np.random.default_rng(0).standard_normal((2, 6, 3))
    radius, p, move = 1.5, q / (q - 1), cp.Variable((6, 3))
    shape, make_norm = NORMS[name]
    norm, extra = make_norm(move, p)
    cost = step_size * cp.sum(cp.multiply(grads, move)) + norm**2 / (2 * (p - 1) * radius**2)
    cp.Problem(cp.Minimize(cost), [norm <= radius, *extra]).solve(solver=cp.CLARABEL)

    ours = first_step(jnp.asarray(centre), jnp.asarray(grads), step_size, radius, q, shape)
    assert ours.dtype == dtype
    assert (norm.value > 0.999 * radius) == on_boundary
    np.testing.assert_allclose(ours - centre, move.value, atol=3e-4)


compiled_step = jax.jit(
    lambda grads, size, radius: first_step(jnp.zeros(9), grads, size, radius, 20)
)


@given(st.integers(0, 2**31), st.floats(-25, 30), st.floats(-3, 3))
def test_step_stays_in_the_ball_and_descends(seed, magnitude, log_radius):
    grads = np.random.default_rng(seed).standard_normal(9) * 10**magnitude
    move = np.asarray(compiled_step(grads, 0.5, 10**log_radius), float)
    assert np.linalg.norm(move, 20 / 19) <= 10**log_radius * (1 + 1e-4)
    assert np.all(move * grads <= 0)
    assert np.any(move)


@given(st.integers(0, 2**31), st.floats(-8, 8))
def test_step_scales_with_the_problem(seed, exponent):
    grads, c = np.random.default_rng(seed).standard_normal(9), 10**exponent
    scaled = compiled_step(c * grads, 0.5 / c**2, 2 * c)
    np.testing.assert_allclose(scaled / c, compiled_step(grads, 0.5, 2.0), atol=1e-5)
