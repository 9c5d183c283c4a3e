"""Ordinary situations in which `fit` must choose its penalty well, against what is attainable."""

import numpy as np
import pytest
from helpers import linear_data, squared_error
from scipy import sparse, special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, TimeSeriesSplit

from radar_jax.estimators import RadarClassifier, RadarRegressor

X, Y, TRUTH = linear_data(300, 40)


def fitted(x, y, *data, **options):
    kind = RadarClassifier if y.dtype == bool else RadarRegressor
    return kind(random_state=0, **options).fit(x, y, *data)


def one_hot(codes):
    return sparse.eye_array(codes.max() + 1, format="csr")[codes]


def with_a_hidden_pair(kind, width):
    """The signal, part of which shows only in the difference of two columns."""
    rng = np.random.default_rng(0)
    x, _, truth = linear_data(6000, width, seed=1)
    signal = x @ truth
    if kind == "times":
        x[:, 10] = 1.7e9 + rng.uniform(0, 30 * 86_400, len(x))
        x[:, 0] = x[:, 10] + 3600 * x[:, 0]
        return x, signal
    year = rng.integers(1990, 2025, len(x))
    x[:, 10], x[:, 11] = year, year**2
    return x, signal + 0.02 * ((year - 2007) ** 2 - 100)


@pytest.mark.parametrize("kind", ["times", "year"])
@pytest.mark.parametrize(
    ("width", "options"),
    [(50, {}), (300, {}), (50, {"loss": "huber"}), (50, {"groups": np.arange(50) // 2})],
)
def test_columns_that_matter_only_in_their_difference(kind, width, options):
    x, signal = with_a_hidden_pair(kind, width)
    y = signal + np.random.default_rng(2).normal(size=len(x))
    assert fitted(x[:5000], y[:5000], **options).score(x[5000:], signal[5000:]) > 0.98


@pytest.mark.parametrize("kind", ["times", "year"])
def test_a_classifier_finds_such_columns_too(kind):
    x, signal = with_a_hidden_pair(kind, 50)
    y = np.random.default_rng(2).random(len(x)) < special.expit(signal)
    assert r2_score(signal[5000:], fitted(x[:5000], y[:5000]).decision_function(x[5000:])) > 0.95


@pytest.mark.parametrize(("rows", "width"), [(600, 500), (150, 1200)])
def test_a_faint_peak_in_spectra(rows, width):
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, width)
    amounts = rng.normal(size=(rows + 1000, 12)) * np.geomspace(1, 0.03, 12)
    peaks = np.exp(-0.5 * ((axis - np.linspace(0, 1, 12)[:, None]) / 0.08) ** 2)
    x = 5 * rng.normal(size=(len(amounts), 1)) + amounts @ peaks
    x += 1e-4 * rng.normal(size=x.shape)
    signal = amounts[:, 9] / amounts[:, 9].std()
    model = fitted(x[:rows], signal[:rows] + 0.3 * rng.normal(size=rows))
    assert model.score(x[rows:], signal[rows:]) > 0.97
    assert model.n_iter_ < 3000


@pytest.mark.parametrize("power", [0, 1], ids=["even", "skewed"])
def test_nested_ids_with_thousands_of_levels(power):
    rng, shares = np.random.default_rng(0), np.arange(1, 2001.0) ** -power
    shops = rng.choice(2000, 24_000, p=shares / shares.sum())
    parts = shops, shops % 40, rng.integers(100, size=len(shops))
    x = sparse.hstack(list(map(one_hot, parts)), format="csr")
    y = x @ rng.normal(size=x.shape[1]) + rng.normal(size=len(shops))
    peer = Lasso(4e-5, tol=1e-2).fit(x[:20_000], y[:20_000]).score(x[20_000:], y[20_000:])
    assert fitted(x[:20_000], y[:20_000]).score(x[20_000:], y[20_000:]) > peer - 0.01


@pytest.mark.parametrize("is_class", [False, True])
@pytest.mark.parametrize("change", ["none", "sparse", "imputed", "jittered"])
def test_copies_of_a_row_do_not_leak_across_folds(is_class, change):
    rng, (base, y, truth) = np.random.default_rng(1), linear_data(200, 300, noise=1.5)
    subjects = rng.permutation(np.arange(1000) // 5)
    x, y = base[subjects], (y > 0 if is_class else y)[subjects]
    if change == "imputed":
        x = np.where((rng.random(base.shape) < 0.05)[subjects], rng.normal(size=x.shape), x)
    x = (
        sparse.csr_array(x)
        if change == "sparse"
        else x + (change == "jittered") * rng.normal(0, 0.2, x.shape)
    )
    leaky = fitted(x, y, cv=KFold(5))
    assert np.count_nonzero(leaky.coef_) > 100
    assert squared_error(fitted(x, y).coef_, truth) < squared_error(leaky.coef_, truth) / 2


@pytest.mark.parametrize("is_class", [False, True])
def test_further_observations_of_the_same_features_are_not_copies(is_class):
    rng = np.random.default_rng(0)
    shops = rng.integers(150, size=4500)
    x = sparse.hstack([one_hot(shops), rng.normal(size=(150, 8))[shops]], format="csr")
    signal = 1.5 * rng.normal(size=150)[shops]
    y = signal + rng.logistic(size=len(shops))
    model = fitted(x, y > 0 if is_class else y)
    assert r2_score(signal, x @ model.coef_.ravel() + model.intercept_) > 0.8


def test_a_target_that_a_level_decides_does_not_make_its_rows_copies():
    rng = np.random.default_rng(0)
    levels = rng.integers(100, size=2000)
    x = sparse.hstack([one_hot(levels), rng.normal(size=(2000, 4))], format="csr")
    y = rng.normal(size=100)[levels]
    assert fitted(x, y).score(x, y) > 0.99


def test_many_tight_classes_are_not_sets_of_copies():
    rng, y = np.random.default_rng(0), np.arange(300) % 25
    x = rng.normal(size=(25, 8))[y] + 0.05 * rng.normal(size=(300, 8))
    assert RadarClassifier(random_state=0).fit(x, y).score(x, y) > 0.99


def test_copies_that_tell_nothing_about_new_rows_are_reported():
    rng, subjects = np.random.default_rng(0), np.arange(1200) % 60
    x, y = rng.normal(size=(60, 80))[subjects], subjects % 2 == 0
    with pytest.warns(UserWarning, match="copies .* cv="):
        fitted(x, y)
    assert fitted(x, y, cv=KFold(shuffle=True, random_state=0)).score(x, y) == 1


def test_groups_of_rows_stay_in_one_fold():
    rng, (base, y, truth) = np.random.default_rng(1), linear_data(200, 300, noise=1.5)
    subjects = np.arange(1000) // 5
    x, y = base[subjects], y[subjects] + 0.1 * rng.normal(size=1000)  # no two targets are equal
    listed = fitted(x, y, cv=list(GroupKFold(4).split(x, groups=subjects)))
    np.testing.assert_array_equal(
        fitted(x, y, None, subjects, cv=GroupKFold(4)).coef_, listed.coef_
    )
    for model in (listed, fitted(x, y, None, subjects.astype(str))):
        assert squared_error(model.coef_, truth) < squared_error(fitted(x, y).coef_, truth) / 2


@pytest.mark.parametrize("loss", ["squared_error", "huber"])
def test_a_splitter_gets_the_losses_of_fits_to_its_own_training_rows(loss):
    weights, cv = np.arange(300) % 3, TimeSeriesSplit(3, gap=10)
    x = (X - weights @ X / 300) / np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    model = fitted(x, Y, weights, cv=cv, loss=loss, huber_delta=1e3, l1_ratio=0)
    points, expected = [0, np.argmin(model.path_.validation_loss)], []
    for alpha in model.path_.alpha[points]:
        ridge = RadarRegressor(alpha=alpha, l1_ratio=0)
        found = [ridge.fit(x[a], Y[a], weights[a]).predict(x[b]) - Y[b] for a, b in cv.split(x)]
        expected.append(np.average(np.concatenate(found) ** 2, weights=weights[75:]))
    first, least = model.path_.validation_loss[points]  # in units of their own
    assert least / first == pytest.approx(expected[1] / expected[0], rel=0.01)


@pytest.mark.parametrize("cv", [3, LeaveOneOut()])
def test_a_number_of_folds_or_one_for_each_row(cv):
    model = clone(RadarRegressor(cv=cv)).fit(X[:60], Y[:60])
    assert squared_error(model.coef_, TRUTH) < 0.3
    assert fitted(X, Y > 0, cv=3).score(X, Y > 0) > 0.85


@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (iter([]), None, "generator serves only once"),
        ([(np.arange(200), np.arange(150, 300))], None, "its own training rows"),
        ([(np.arange(200), np.arange(200, 301))], None, "300 rows"),
        ("five", None, "cv"),
        (5, np.arange(300) // 3, "GroupKFold"),
        (None, np.arange(40), "one label for each of the 300 rows"),
        (None, np.zeros(300), "two groups"),
        (None, ["a", "b", None] * 100, "missing label"),
    ],
)
def test_bad_folds_are_refused(cv, groups, message):
    with pytest.raises(ValueError, match=message):
        fitted(X, Y, None, groups, cv=cv)


@pytest.mark.parametrize("options", [{}, {"joint": True}, {"loss": "huber"}, {"loss": "poisson"}])
def test_each_target_may_have_its_own_unit(options):
    y = np.column_stack([Y, Y - X @ TRUTH + X[:, 10:15].sum(axis=1)])
    y = np.exp(y / 4) if options.get("loss") == "poisson" else y
    plain, scaled = (fitted(X, y * unit, **options).predict(X) / unit for unit in (1, [1e6, 1]))
    np.testing.assert_allclose(scaled, plain, rtol=1e-6, atol=1e-6)
    assert r2_score(y, scaled, multioutput="raw_values").min() > 0.9


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_rows_that_stand_for_many_trials(container, class_weight):
    x, truth = (X > 0).astype(float), 0.15 * TRUTH
    wins = np.random.default_rng(0).binomial(2000, special.expit(x @ truth - 2.5))
    data = (
        container(x.repeat(2, axis=0)),
        np.tile([True, False], 300),
        np.c_[wins, 2000 - wins].ravel(),
    )
    model = fitted(*data, weights_are_counts=True, class_weight=class_weight)
    assert squared_error(model.coef_, truth) < 0.004  # that of the unpenalised fit


def test_counts_of_one_change_nothing():
    counted = fitted(X, Y, np.ones(300), weights_are_counts=True)
    np.testing.assert_array_equal(counted.coef_, fitted(X, Y).coef_)


def test_one_row_may_have_nearly_all_the_weight():
    model = fitted(X, Y, np.r_[1e18, np.ones(299)])
    assert model.predict(X[:1]) == pytest.approx(Y[0])


@pytest.mark.parametrize("classes", [2, 3])
def test_separable_classes(classes):
    x, _, _ = linear_data(3000, 20)
    y = x[:, :classes].argmax(axis=1)
    model = RadarClassifier(random_state=0).fit(x[:1000], y[:1000])
    assert model.score(x[1000:], y[1000:]) > 0.98
    with pytest.warns(ConvergenceWarning, match="separable"):
        RadarClassifier(alpha=0).fit(x[:300], y[:300])


def test_several_separable_classes_do_not_crawl():
    x, _, _ = linear_data(3000, 10)
    y = (x @ np.random.default_rng(1).normal(size=(10, 5))).argmax(axis=1)
    model = RadarClassifier(alpha=1e-6, max_iter=500).fit(x, y)
    gradient = (model.predict_proba(x) - np.eye(5)[y]).T @ x / 3000
    is_used = model.coef_ != 0
    np.testing.assert_allclose(gradient[is_used], -1e-6 * np.sign(model.coef_[is_used]), atol=1e-9)


def test_a_path_that_runs_out_of_sweeps_says_so():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fitted(X + 10 * X[:, [9]], Y, max_iter=1)
