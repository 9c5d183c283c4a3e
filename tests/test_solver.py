"""The solver, against a conic solver, LARS and the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import lars_path_gram

from radar_jax.estimators._solver import Columns, Csc, Gram, Penalty, block_labels, minimise


def as_gram(x, curvature):
    centred = x - (curvature @ x / curvature.sum(axis=1, keepdims=True))[:, None]
    return Gram(centred.mT * curvature[:, None] @ centred)


def as_columns(x, curvature):
    """Held sparse or dense, by the number of rows."""
    totals = curvature.sum(axis=1)
    csc, means = (
        Csc.of(sparse.csc_array(x) if len(x) % 3 else x.T.copy()),
        curvature @ x / totals[:, None],
    )
    return Columns(csc, np.arange(x.shape[1]), curvature, means, totals)


both_forms = pytest.mark.parametrize("form", [as_gram, as_columns])


def least_squares(form, x, y):
    """The Hessian, the gradient at zero, and zero."""
    hessian = form(x, np.full((1, len(x)), 1 / len(x)))
    return hessian, -(y - y.mean()) @ x / len(x), np.zeros(x.shape[1])


def spectra(rows=200, width=150):
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, width)
    amounts = rng.normal(size=(rows, 15)) * np.geomspace(1, 0.03, 15)
    peaks = np.exp(-0.5 * ((axis - rng.random((15, 1))) / 0.06) ** 2)
    x = 5 * rng.normal(size=(rows, 1)) + amounts @ peaks + 1e-4 * rng.normal(size=(rows, width))
    return x, amounts[:, 9] / amounts[:, 9].std() + 0.3 * rng.normal(size=rows)


@both_forms
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_any_mix_of_options_agrees_with_a_conic_solver(form, seed):
    rng = np.random.default_rng(seed)
    is_grouped, joint, positive, has_ridge = rng.random(4) < 0.5
    rows, width, outputs = rng.choice([8, 9, 39, 40]), 12, rng.choice([1, 3])
    x = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < 0.7)
    x = (x + rng.choice([0, 30]) * x[:, [0]]) * rng.uniform(0.3, 3, width)
    x[:, 3], x[:, 4] = x[:, 2], 0
    curvature, start = rng.uniform(0.1, 1, (outputs, rows)), rng.normal(size=(outputs, width))
    matrices = as_gram(x, curvature).matrices
    gradient = (rng.normal(size=(outputs, 1, width)) @ matrices)[:, 0]
    groups = np.arange(width) % (4 if is_grouped else width)
    l1 = rng.choice([0, 0.3, 1, 5], width)[groups]
    blocks = block_labels(groups if is_grouped else None, joint, outputs, width)
    penalty = Penalty(l1, has_ridge * rng.random(width), blocks, positive)
    found = minimise(form(x, curvature), gradient, start, penalty, 1e-7, 5000)
    assert found.has_converged

    w = cp.Variable((outputs, width), nonneg=bool(positive))
    objective = cp.sum(cp.multiply(gradient, w - start)) + cp.sum(cp.square(w) @ penalty.l2) / 2
    for k, h in enumerate(curvature):
        objective += h @ cp.square((x - h @ x / h.sum()) @ (w[k] - start[k])) / 2
    for group in np.unique(groups):
        part = w[:, np.flatnonzero(groups == group)]
        objective += l1[group] * (cp.norm(part, "fro") if joint else cp.sum(cp.norm(part, axis=1)))
    best = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    w.value = found.weights
    assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-5)
    expected = gradient + ((found.weights - start)[:, None] @ matrices)[:, 0]
    np.testing.assert_allclose(found.gradient, expected, atol=1e-6)


def test_a_path_on_spectra_is_that_of_lars_in_a_few_sweeps_each():
    gram, gradient, start = least_squares(as_gram, *spectra())
    matrix = gram.matrices[0]
    size = 1e4  # LARS stops at an absolute penalty
    knots = {"n_samples": 1, "method": "lasso", "max_iter": 121}
    alphas, _, coefs = lars_path_gram(-size * gradient, matrix, **knots)
    alphas, coefs = alphas[::10] / size, coefs.T[::10] / size
    for alpha, coef in zip(alphas, coefs, strict=True):
        found = minimise(gram, gradient, start, Penalty(alpha), 1e-11)
        start, gradient = found.weights, found.gradient
        assert found.has_converged
        assert found.sweeps < 60
        assert (found.weights - coef) @ matrix @ (found.weights - coef) < 1e-8


@both_forms
@pytest.mark.parametrize("groups", [None, np.arange(150) // 5], ids=["lasso", "bands"])
def test_spectra_converge_from_a_cold_start(form, groups):
    x, y = spectra()
    penalty = Penalty(1e-4, blocks=block_labels(groups, False, 1, 150))
    found = minimise(*least_squares(form, x, y), penalty, 1e-8, 5000)
    assert found.has_converged
    gradient = (x @ found.weights - y) @ (x - x.mean(axis=0)) / len(x)
    assert penalty.violation(found.weights[None], gradient[None]).max() < 2e-8


@both_forms
def test_no_penalty_on_a_year_and_its_square_is_least_squares(form):
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2025, 500).astype(float)
    x, y = np.c_[year, year**2, rng.normal(size=(500, 5))], 0.02 * (year - 2007) ** 2
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    found = minimise(*least_squares(form, x, y), Penalty(0.0), 1e-10)
    np.testing.assert_allclose(x @ found.weights, y - y.mean(), atol=1e-5)


def test_a_sparse_gram_matrix_gives_what_its_columns_do():
    rng = np.random.default_rng(0)
    shops = rng.integers(60, size=2000)
    x = np.hstack([np.eye(60)[shops], np.eye(6)[shops % 6], rng.normal(size=(2000, 2))])
    y = x @ rng.normal(size=68) + rng.normal(size=2000)
    gram, gradient, zero = least_squares(as_gram, x, y)
    products = Columns.of_products(sparse.csc_array(x.T @ x / 2000), x.mean(axis=0), outputs=2)
    both = minimise(
        products, np.array([gradient, -gradient]), np.zeros((2, 68)), Penalty(1e-3), 1e-9
    )
    expected = minimise(gram, gradient, zero, Penalty(1e-3), 1e-9).weights @ x.T
    np.testing.assert_allclose(both.weights @ x.T, [expected, -expected], atol=1e-5)


@both_forms
def test_a_cap_is_reported_and_inputs_are_left_alone(form):
    hessian, gradient, zero = least_squares(form, *spectra())
    before = gradient.copy()
    found = minimise(hessian, gradient, zero, Penalty(1e-5), 1e-10, max_sweeps=2)
    assert (found.sweeps, found.has_converged) == (2, False)
    assert not zero.any()
    np.testing.assert_array_equal(gradient, before)


@both_forms
@pytest.mark.parametrize("blocks", [None, np.arange(150) // 2])
def test_an_infinite_penalty_bars_a_cell_even_from_a_warm_start(form, blocks):
    hessian, gradient, zero = least_squares(form, *spectra())
    l1, start = np.where(np.arange(150) < 140, np.inf, 1e-4), zero + 0.1
    gradient = gradient + hessian.times(start)
    found = minimise(hessian, gradient, start, Penalty(l1, blocks=blocks), 1e-8)
    assert found.has_converged
    assert not found.weights[:140].any()
    assert found.weights[140:].any()
