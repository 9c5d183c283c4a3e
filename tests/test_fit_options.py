"""`fit`'s options against independent solvers, and what validation makes of them."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import linear_data, squared_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import (
    ElasticNet,
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)

from radar_jax.estimators import RadarClassifier, RadarRegressor

X, Y, TRUTH = linear_data(300, 40)
UNITS = np.geomspace(0.1, 30, 40)
RAW = (X + 0.5 * X[:, [9]] + 1) * UNITS
COUNTS = np.random.default_rng(1).poisson(np.exp(1 + 0.4 * X @ TRUTH))
EXACT = {"tol": 1e-13, "max_iter": 10**6}

both_formats = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])


def assert_same_model(ours, theirs, atol=1e-5):
    np.testing.assert_allclose(ours.coef_ * UNITS, theirs.coef_ * UNITS, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=10 * atol)
    np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)


@both_formats
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [30, 300])
@pytest.mark.parametrize(("l1_ratio", "positive"), [(1, True), (0.3, False), (0.6, True)])
def test_the_elastic_net_and_signs(container, dtype, rows, l1_ratio, positive):
    x, y = RAW[:rows].astype(dtype), 7 * Y[:rows]
    options = {"alpha": 0.2, "l1_ratio": l1_ratio, "positive": positive}
    theirs = ElasticNet(**options, **EXACT).fit(x.astype(float), y)
    assert_same_model(RadarRegressor(**options).fit(container(x), y), theirs, 1e-4)


def test_a_ridge_on_more_columns_than_gram_matrices_can_hold():
    x, y, _ = linear_data(20, 6000)
    ours = RadarRegressor(alpha=5.0, l1_ratio=0, fit_intercept=False).fit(x, y)
    expected = x.T @ np.linalg.solve(x @ x.T + 100 * np.eye(20), y)
    np.testing.assert_allclose(ours.coef_, expected, atol=1e-8)


@both_formats
def test_penalty_factors_rescale_columns(container):
    factors = np.random.default_rng(0).uniform(0.2, 5, 40)
    theirs = Lasso(0.05, **EXACT).fit(RAW / factors, Y)
    theirs.coef_ /= factors
    ours = RadarRegressor(alpha=0.05, penalty_factor=factors).fit(container(RAW), Y)
    assert_same_model(ours, theirs)


@both_formats
def test_no_penalty_is_least_squares_even_on_nearly_collinear_columns(container):
    x = (X[:, [9]] + 1e-3 * X) * UNITS
    design = np.column_stack([x, np.ones(300)])
    ours = RadarRegressor(alpha=0).fit(container(x), Y)
    np.testing.assert_allclose(ours.predict(x), design @ np.linalg.lstsq(design, Y)[0], atol=1e-5)


@both_formats
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_no_penalty_is_poisson_regression(container, size):
    exposure = np.random.default_rng(0).uniform(0.5, 2, 300)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    theirs.fit(RAW, COUNTS / exposure, exposure)
    ours = RadarRegressor(loss="poisson", alpha=0)
    ours.fit(container(RAW), size * COUNTS / exposure, exposure)
    np.testing.assert_allclose(ours.predict(RAW), size * theirs.predict(RAW), rtol=1e-6)


def test_a_poisson_ridge_is_scikit_learns():
    theirs = PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-12).fit(RAW, COUNTS)
    ours = RadarRegressor(loss="poisson", alpha=0.3, l1_ratio=0).fit(RAW, COUNTS)
    assert_same_model(ours, theirs)


@pytest.mark.parametrize("classes", [2, 3])
def test_no_penalty_is_logistic_regression(classes):
    labels = np.argmax(X[:, :classes] + np.random.default_rng(1).gumbel(size=(300, classes)), 1)
    theirs = LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-10).fit(X, labels)
    ours = RadarClassifier(alpha=0).fit(X, labels)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


def conic_losses(name, scores, targets):
    """Of each row."""
    errors = cp.multiply(1 - 2 * targets, scores)
    if name == "logistic" and targets.shape[1] > 1:
        return cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(targets, scores), axis=1)
    losses = {
        "squared_error": cp.square(scores - targets) / 2,
        "huber": cp.huber(scores - targets, 0.3) / 2,
        "poisson": cp.exp(scores) - cp.multiply(targets, scores),
        "logistic": cp.logistic(errors),
        "hinge": cp.huber(cp.pos(1 + errors), 0.25) / 0.5,
        "exponential": cp.exp(errors),
    }
    return cp.sum(losses[name], axis=1)


@pytest.mark.parametrize(
    "loss", ["squared_error", "huber", "poisson", "logistic", "hinge", "exponential"]
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_any_mix_of_options_does_as_well_as_a_conic_solver(loss, seed):
    rng = np.random.default_rng(seed)
    is_sparse, is_grouped, joint, positive, fit_intercept, is_wide = rng.random(6) < 0.5
    rows, width = (25, 30) if is_wide else (80, 12)
    outputs, alpha, ratio = rng.choice([1, 3]), rng.choice([0.01, 0.1]), rng.choice([1, 0.5, 0])
    x = rng.normal(0.5, 1, (rows, width)) * (rng.random((rows, width)) < 0.6)
    signal = 0.5 * x[:, :outputs] + 0.5 * rng.standard_normal((rows, outputs))
    x, weights = (x + 0.3 * x[:, [5]]) * rng.uniform(0.3, 3, width), rng.uniform(0, 2, rows)
    groups = np.arange(width) % (width // 3 if is_grouped else width)
    factors = rng.uniform(0.5, 2, width)[groups]
    options = {"loss": loss, "alpha": alpha, "l1_ratio": ratio, "penalty_factor": factors}
    options |= {"joint": joint, "positive": positive, "fit_intercept": fit_intercept}
    options["groups"] = groups if is_grouped else None
    if loss in ("squared_error", "huber", "poisson"):
        factors[groups == 1] = 0 if loss != "poisson" or not is_wide else 1
        y = targets = rng.poisson(3 * np.exp(signal)) if loss == "poisson" else 5 * signal + 2
        model = RadarRegressor(huber_delta=0.3, **options)
    else:
        y = signal.argmax(axis=1) if outputs > 1 else (signal[:, 0] > 0).astype(int)
        y[:3] = np.arange(3) % max(outputs, 2)
        targets, model = np.eye(max(outputs, 2))[y][:, -outputs:], RadarClassifier(**options)
    model.fit(sparse.csr_array(x) if is_sparse else x, y, weights)

    w, b = cp.Variable((width, outputs), nonneg=bool(positive)), cp.Variable((1, outputs))
    scores = x @ w + fit_intercept * np.ones((rows, 1)) @ b
    objective = weights @ conic_losses(loss, scores, targets) / weights.sum()
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        norm = cp.norm(w[members], "fro") if joint else cp.sum(cp.norm(w[members], axis=0))
        terms = ratio * np.sqrt(len(members)) * norm + (1 - ratio) / 2 * cp.sum_squares(w[members])
        objective += alpha * factors[members[0]] * terms
    best = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    w.value, b.value = model.coef_.T, model.intercept_[None]  # refuses a negative if `nonneg`
    assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-6)


@both_formats
@pytest.mark.parametrize("alpha", [None, 1e3])
def test_a_factor_of_zero_keeps_a_feature_in(container, alpha):
    x, factors = X.copy(), np.r_[np.ones(38), 0, 0]
    x[1:, 39] = 0  # even one that a single row has
    model = RadarRegressor(alpha=alpha, penalty_factor=factors, random_state=0)
    assert np.all(model.fit(container(x), Y).path_.coef.toarray()[:, 38:] != 0)


def test_with_all_factors_zero_nothing_is_left_to_validate():
    ours = RadarRegressor(penalty_factor=np.zeros(40)).fit(RAW, Y)
    assert_same_model(ours, LinearRegression().fit(RAW, Y))


def test_factors_that_differ_within_a_group_are_refused():
    with pytest.raises(ValueError, match="same for all the features of a group"):
        RadarRegressor(groups=np.arange(40) // 2, penalty_factor=np.arange(40)).fit(X, Y)


@both_formats
def test_validation_honours_the_options(container):
    def coef(y, **options):
        return RadarRegressor(random_state=0, **options).fit(container(X), y).coef_

    signed = coef(Y, positive=True)
    assert signed.min() == 0
    assert signed[[0, 2, 4]].min() > 0.7
    assert squared_error(coef(COUNTS, loss="poisson"), 0.4 * TRUTH) < 0.01
    assert squared_error(coef(Y, l1_ratio=0.5), TRUTH) < 0.1
    ridge = coef(Y, l1_ratio=0)
    assert np.all(ridge != 0)
    assert squared_error(ridge, TRUTH) < 0.1


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_the_chosen_model_does_not_depend_on_units(l1_ratio):
    plain = RadarRegressor(l1_ratio=l1_ratio, random_state=0).fit(X, Y).coef_
    scaled = RadarRegressor(l1_ratio=l1_ratio, random_state=0).fit(X * UNITS, 1e4 * Y).coef_
    np.testing.assert_allclose(scaled * UNITS / 1e4, plain, atol=1e-6)


@both_formats
@pytest.mark.parametrize("seed", range(3))
def test_a_clear_signal_gives_least_squares_on_its_support(container, seed):
    x, y, _ = linear_data(2000, 50, noise=0.1, seed=seed)
    model = RadarRegressor(random_state=0).fit(container(x), y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(
        model.coef_[:5], LinearRegression().fit(x[:, :5], y).coef_, atol=4e-3
    )
    assert model.relaxation_ > 0
    assert RadarRegressor(alpha=0.05).fit(x, y).relaxation_ == 0


def test_weak_features_are_found_far_below_strong_ones():
    x, y, _ = linear_data(1000, 30, noise=0.1)
    model = RadarRegressor(random_state=0).fit(x, y + 100 * x[:, 20])
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3, 4, 20]


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_select_from_model_keeps_the_nonzero_coefficients(method):
    x, y, _ = linear_data(2000, 20)
    x[:, :3] *= [1e-3, 1e4, 1e9]
    model = getattr(RadarRegressor(random_state=0), method)(x, y)
    assert np.all(model.coef_[:5] != 0)
    with pytest.warns(UserWarning, match="drops 1 of .* threshold=1e-300"):
        kept = SelectFromModel(model, prefit=True).get_support()
    np.testing.assert_array_equal(kept, np.abs(model.coef_) >= 1e-5)  # scikit-learn's own floor
    assert kept[[0, 1, 3, 4]].all()
    exact = SelectFromModel(model, prefit=True, threshold=1e-300).get_support()
    np.testing.assert_array_equal(exact, model.coef_ != 0)
    x[:, 2] /= 1e9
    selector = getattr(SelectFromModel(RadarRegressor(random_state=0)), method)(x, y)
    np.testing.assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)
