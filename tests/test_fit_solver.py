"""The solver's ways of holding the data and the Hessian, checked by the optimality conditions."""

import threading
import tracemalloc

import numpy as np
import pytest
from helpers import linear_data
from scipy import sparse, special
from sklearn.datasets import load_wine
from threadpoolctl import threadpool_info, threadpool_limits

from radar_jax.estimators import RadarClassifier, RadarRegressor
from radar_jax.estimators._fit import design
from radar_jax.estimators._threads import one_blas_thread


def violation(model, x, y):
    """Of the lasso's optimality conditions, as a share of alpha."""
    x, coef = x.astype(float), np.atleast_2d(model.coef_)
    scores = x @ coef.T + model.intercept_
    if isinstance(model, RadarRegressor):
        errors = scores - y.reshape(scores.shape)
    elif len(coef) == 1:
        errors = special.expit(scores) - y[:, None]
    else:
        errors = special.softmax(scores, axis=1) - np.eye(len(coef))[y]
    gradient = errors.T @ (x - x.mean(axis=0)) / len(x) / model.alpha
    gaps = np.where(coef == 0, np.abs(gradient) - 1, np.abs(gradient + np.sign(coef)))
    return max(gaps.max(), np.abs(errors.mean(axis=0)).max() / model.alpha)


@pytest.fixture
def in_place(monkeypatch):
    """Read even a small matrix in blocks, as a large one is."""
    monkeypatch.setattr(design, "_COPY_CELLS", 0)
    monkeypatch.setattr(design, "_BLOCK_CELLS", 2**12)


def three_tasks(y):
    yield RadarRegressor, np.column_stack([y, y**2])
    yield RadarClassifier, (y > 0).astype(int)
    yield RadarClassifier, np.digitize(y, [-1, 1])


@pytest.mark.usefixtures("in_place")
@pytest.mark.parametrize("shape", [(400, 30), (150, 700), (800, 650)])
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1), (np.int16, 1e4), (float, 0)])
def test_a_matrix_read_in_place(shape, dtype, offset):
    x, y, _ = linear_data(*shape)
    x = (5 * x + offset).astype(dtype)
    for kind, target in three_tasks(y):
        assert violation(kind(alpha=0.2).fit(x, target), x, target) < 1e-5


@pytest.mark.parametrize("shape", [(400, 30), (150, 700)])
def test_validation_agrees_in_every_form(shape, request):
    x, y, _ = linear_data(*shape)
    tasks = [(kind(random_state=0), target) for kind, target in three_tasks(y)]
    copied = [model.fit(x, target).coef_ for model, target in tasks]
    request.getfixturevalue("in_place")
    for (model, target), coef in zip(tasks, copied, strict=True):
        np.testing.assert_allclose(model.fit(x.astype(np.float32), target).coef_, coef, atol=0.02)
        np.testing.assert_allclose(model.fit(sparse.csr_array(x), target).coef_, coef, atol=0.15)


def test_logistic_regression_with_rare_dense_columns():
    x, y, _ = linear_data(4000, 120)
    x[:, 60:] *= 10 * (np.random.default_rng(0).random((4000, 60)) < 0.002)
    model = RadarClassifier(alpha=2e-4).fit(x, y > 0)
    assert np.count_nonzero(model.coef_) > 64
    assert violation(model, x, y > 0) < 1e-5


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_exactly_collinear_indicators_beside_columns_in_large_units(container):
    rng = np.random.default_rng(0)
    levels = rng.integers(20, size=(1000, 1)) * (rng.random((1000, 6)) < 0.98)
    x = np.hstack([*np.eye(20)[levels.T], 1e4 * rng.lognormal(size=(1000, 3))])
    y = x[:, :120] @ rng.standard_normal(120) + 1e-4 * x[:, -1] + rng.standard_normal(1000)
    assert violation(RadarRegressor(alpha=1e-4).fit(container(x), y), x, y) < 1e-2


def test_thousands_of_levels_are_solved_from_their_sparse_gram_matrix():
    rng = np.random.default_rng(0)
    shops, eye = rng.integers(1200, size=8000), sparse.eye_array(1200, format="csr")
    x = sparse.hstack([eye[shops], eye[shops % 30, :30], rng.normal(size=(8000, 2))], format="csr")
    y = x @ rng.normal(size=(1232, 2)) + rng.normal(size=(8000, 2))
    assert violation(RadarRegressor(alpha=3e-4).fit(x, y), x.toarray(), y) < 1e-5


def test_a_weak_multinomial_ridge_on_raw_columns_converges():
    x, y = load_wine(return_X_y=True)
    model = RadarClassifier(alpha=1e-3, l1_ratio=0, max_iter=2000).fit(x, y)
    gradient = (model.predict_proba(x) - np.eye(3)[y]).T @ (x - x.mean(axis=0)) / len(y)
    np.testing.assert_allclose(gradient, -1e-3 * model.coef_, atol=1e-8)


def test_a_wide_float32_matrix_is_not_copied():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2500, 12_000), np.float32)
    y = x[:, :5].sum(axis=1) + rng.standard_normal(2500)
    RadarRegressor().fit(x[:50, :100], y[:50])  # compiling takes memory too
    tracemalloc.start()
    model = RadarRegressor(random_state=0).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes
    np.testing.assert_allclose(model.coef_, np.arange(12_000) < 5, atol=0.1)


def test_blas_gets_its_threads_back_after_fits_that_overlap():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def hold():
        with one_blas_thread():
            has_entered.set()
            may_leave.wait()

    has_entered, may_leave = threading.Event(), threading.Event()
    other = threading.Thread(target=hold, daemon=True)
    with threadpool_limits(2, "blas"):
        before = threads()
        with one_blas_thread():
            other.start()
            has_entered.wait()
            assert threads() == {1}
        may_leave.set()
        other.join()
        assert threads() == before
