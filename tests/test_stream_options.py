"""A fixed `alpha` and the penalty's options, against batch solvers; and changes in mid-stream."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import linear_data, squared_error
from scipy import sparse, special
from sklearn.base import clone
from sklearn.linear_model import (
    ElasticNet,
    Lasso,
    LogisticRegression,
    MultiTaskLasso,
    PoissonRegressor,
)

from radar_jax.estimators import RadarClassifier, RadarRegressor

PLAIN, Y, TRUTH = linear_data(1003, 24)
X = (PLAIN + 0.7 * PLAIN[:, [9]] + 0.5) * np.geomspace(0.3, 4, 24)
WEIGHTS = 0.5 + np.arange(1003) % 3
EXACT = {"tol": 1e-12, "max_iter": 100_000}
both_formats = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])


@both_formats
@pytest.mark.parametrize(
    "options",
    [{}, {"positive": True}, {"l1_ratio": 0.3}, {"fit_intercept": False}, {"alpha": 1e-4}],
    ids=str,
)
def test_a_fixed_alpha_gives_the_elastic_net(container, options):
    options = {"alpha": 0.05, "l1_ratio": 1.0} | options
    model = RadarRegressor(**options).partial_fit(container(X), Y, WEIGHTS)
    peer = ElasticNet(**options, **EXACT).fit(X, Y, WEIGHTS)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-6)
    np.testing.assert_array_equal(model.coef_ != 0, peer.coef_ != 0)
    assert model.intercept_ == pytest.approx(peer.intercept_, abs=1e-6)


def test_the_order_of_rows_does_not_matter_to_least_squares():
    order = np.argsort(Y)
    model = RadarRegressor(alpha=0).partial_fit(X[order], Y[order])
    expected = np.linalg.lstsq(np.c_[X, np.ones(len(X))], Y)[0]
    np.testing.assert_allclose(np.append(model.coef_, model.intercept_), expected, atol=1e-6)


@pytest.mark.parametrize("positive", [False, True])
def test_groups_and_factors_agree_with_a_conic_solver(positive):
    groups, factors = np.arange(24) // 3, np.repeat([1, 0, 2, 0.5, 1, 1, 1, 1], 3)
    coef, intercept = cp.Variable(24, nonneg=positive), cp.Variable()
    norms = sum(factors[3 * g] * 3**0.5 * cp.norm(coef[groups == g]) for g in range(8))
    loss = cp.sum_squares(X @ coef + intercept - Y) / (2 * len(Y))
    cp.Problem(cp.Minimize(loss + 0.08 * norms)).solve(solver="CLARABEL")
    model = RadarRegressor(alpha=0.08, groups=groups, penalty_factor=factors, positive=positive)
    np.testing.assert_allclose(model.partial_fit(X, Y).coef_, coef.value, atol=3e-4)
    assert 0 < np.count_nonzero(model.coef_) < 24


def test_factors_and_joint_outputs_agree_with_scikit_learn():
    factors = np.geomspace(0.2, 5, 24)
    model = RadarRegressor(alpha=0.05, penalty_factor=factors).partial_fit(X, Y)
    peer = Lasso(0.05, **EXACT).fit(X / factors, Y)
    np.testing.assert_allclose(model.coef_, peer.coef_ / factors, atol=1e-6)
    targets = np.c_[Y, PLAIN[:, 7] - Y]
    model = RadarRegressor(alpha=0.1, joint=True).partial_fit(X, targets)
    peer = MultiTaskLasso(0.1, **EXACT).fit(X, targets)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-4)


def test_other_losses_come_within_their_statistical_error_of_the_batch_fit():
    rng = np.random.default_rng(0)
    x, _, truth = linear_data(20_000, 24)
    counts, labels = rng.poisson(np.exp(0.3 * x @ truth + 1)), rng.random(len(x))
    model = RadarRegressor(loss="poisson", alpha=0).partial_fit(x, counts)
    peer = PoissonRegressor(alpha=0, tol=1e-8).fit(x, counts)
    assert squared_error(model.coef_, peer.coef_) < 0.2 * squared_error(peer.coef_, 0.3 * truth)
    np.testing.assert_allclose(model.predict(x), peer.predict(x), rtol=0.05)
    labels = labels < special.expit(x @ truth)
    model = RadarClassifier(alpha=0.01).partial_fit(x, labels, [False, True])
    peer = LogisticRegression(l1_ratio=1, C=1 / 200, solver="saga", random_state=0).fit(x, labels)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=0.02)


@pytest.mark.parametrize("width", [24, 1100], ids=["whole", "wide"])
def test_the_options_hold_under_the_annealed_penalty(width):
    x, y, truth = linear_data(2000, width)
    assert squared_error(RadarRegressor(positive=True).partial_fit(x, y).coef_, truth > 0) < 0.1
    factors = np.ones(width)
    factors[[0, 20]] = 1e4, 0
    coef = RadarRegressor(penalty_factor=factors).partial_fit(x, y).coef_
    assert coef[0] == 0
    assert coef[20] != 0
    x[:, 21], y = x[:, 20], y + 0.1 * x[:, 20]
    coef = RadarRegressor(l1_ratio=0.5).partial_fit(x, y).coef_
    assert coef[21] == pytest.approx(coef[20], rel=0.3)
    assert coef[20] > 0
    is_used = RadarRegressor(groups=np.arange(width) // 4).partial_fit(x, y).coef_ != 0
    np.testing.assert_array_equal(is_used, is_used.reshape(-1, 4).any(axis=1).repeat(4))
    assert is_used[:8].all()
    assert not is_used.all()


def test_strictness_trades_weak_features_for_sparsity():
    x, y, _ = linear_data(3000, 200)
    y = y + x[:, 5:105] @ np.geomspace(0.1, 0.005, 100)
    models = (RadarRegressor(strictness=value).partial_fit(x, y) for value in (0.3, 1, 3))
    loose, usual, strict = (np.count_nonzero(model.coef_) for model in models)
    assert loose > usual > strict >= 5


@pytest.mark.parametrize(
    "change",
    [
        {"alpha": 0.5},
        {"strictness": 30.0},
        {"positive": True},
        {"half_life": 10},
        {"l1_ratio": 0.1},
        {"penalty_factor": np.zeros(24)},
        {"groups": np.arange(24) // 8},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_setting_takes_effect_with_the_next_row(change):
    plain, changed = (RadarRegressor().partial_fit(X[:900], Y[:900]) for _ in range(2))
    for model in (plain, changed.set_params(**change)):
        model.partial_fit(X[900:901], Y[900:901])
    assert not np.array_equal(plain.coef_, changed.coef_)


@pytest.mark.parametrize("change", [{"loss": "huber"}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_setting_that_cannot_change_is_refused(method, change):
    model = getattr(RadarRegressor(), method)(X, Y).set_params(**change)
    with pytest.raises(ValueError, match=f"{next(iter(change))} cannot change"):
        model.partial_fit(X, Y)
    assert clone(model).partial_fit(X, Y).score(X, Y) > 0.9
    assert model.fit(X, Y).partial_fit(X, Y).score(X, Y) > 0.9


@pytest.mark.parametrize(
    "options",
    [{"half_life": 0}, {"half_life": np.nan}, {"penalty_factor": range(24), "groups": [0] * 24}],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RadarRegressor(**options).partial_fit(X, Y)
