"""Streams on which the penalty is hard to choose, or the quadratic hard to solve."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import linear_data, squared_error
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, r2_score

from radar_jax.estimators import RadarClassifier, RadarRegressor


def removed(model, x, y):
    """The share of a constant model's log loss."""
    return 1 - log_loss(y, model.predict_proba(x)) / special.entr(np.bincount(y) / len(y)).sum()


def test_columns_that_share_a_factor():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(8000, 400)) + rng.normal(size=(8000, 1))).astype(np.float32)
    truth = np.r_[rng.choice([-1.0, 1.0], 40), np.zeros(360)]
    y = x @ truth + rng.normal(size=8000)
    least_squares = squared_error(np.linalg.lstsq(x, y)[0], truth)
    assert squared_error(RadarRegressor().partial_fit(x, y).coef_, truth) < 0.3 * least_squares


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_peak_in_spectra(seed):
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, 300)
    amounts = rng.normal(size=(1600, 15)) * np.geomspace(1, 0.03, 15)
    peaks = np.exp(-0.5 * ((axis - rng.random((15, 1))) / 0.06) ** 2)
    x = 5 * rng.normal(size=(1600, 1)) + amounts @ peaks + 1e-4 * rng.normal(size=(1600, 300))
    y = amounts[:, 9] / amounts[:, 9].std() + 0.3 * rng.normal(size=1600)
    best = Ridge(1e-4).fit(x[:600], y[:600]).score(x[600:], y[600:])
    assert RadarRegressor().partial_fit(x[:600], y[:600]).score(x[600:], y[600:]) > best - 0.02


@pytest.mark.parametrize("kind", ["start and end", "year and square", "float32", "target"])
@pytest.mark.parametrize("setting", ["chosen", "alpha=0", "labels", "wide"])
def test_large_offsets(kind, setting):
    rng, (x, _, truth) = np.random.default_rng(1), linear_data(7000, 30)
    scores = x @ truth
    if kind == "start and end":
        x[:, 10] = 1.7e9 + rng.uniform(0, 30 * 86_400, 7000)
        x[:, 0] = x[:, 10] + 3600 * (4 + x[:, 0])
    elif kind == "year and square":
        x[:, 10] = rng.integers(1990, 2025, 7000)
        x[:, 11], scores = x[:, 10] ** 2, scores + 0.02 * (x[:, 10] - 2007) ** 2 - 2
    elif kind == "float32":
        x = (x + 1e5).astype(np.float32)
    if setting == "labels":
        y = rng.random(7000) < special.expit(scores)
        model = RadarClassifier().partial_fit(x[:5000], y[:5000], [False, True])
        best = log_loss(y[5000:], special.expit(scores[5000:]))
        assert log_loss(y[5000:], model.predict_proba(x[5000:])) < 1.03 * best
        return
    if setting == "wide":
        x = sparse.hstack(
            [x, sparse.random_array((7000, 2000), density=0.002, rng=0)], format="csr"
        )
    scores = scores + 1e12 * (kind == "target")
    y, model = (
        scores + rng.normal(size=7000),
        RadarRegressor(alpha=0 if setting == "alpha=0" else None),
    )
    found = model.partial_fit(x[:5000], y[:5000]).score(x[5000:], y[5000:])
    assert found > r2_score(y[5000:], scores[5000:]) - 0.01


@pytest.mark.parametrize("power", [0, 1], ids=["even", "skewed"])
def test_ids_with_thousands_of_levels(power):
    rng, share = np.random.default_rng(0), np.arange(1, 3001.0) ** -power
    shop = rng.choice(3000, 36_000, p=share / share.sum())
    parts = [sparse.eye_array(3000, format="csr")[codes] for codes in (shop, shop % 40)]
    x = sparse.hstack(parts, format="csr")
    scores = x @ rng.normal(size=6000)
    y, labels = scores + rng.normal(size=36_000), 1 * (scores + rng.logistic(size=36_000) > 2)
    train, test = slice(30_000), slice(30_000, None)
    bayes = Ridge(1.0).fit(x[train], y[train]).score(x[test], y[test])
    assert RadarRegressor().partial_fit(x[train], y[train]).score(x[test], y[test]) > bayes - 0.02
    bayes = removed(LogisticRegression().fit(x[train], labels[train]), x[test], labels[test])
    model = RadarClassifier().partial_fit(x[train], labels[train], [0, 1])
    assert removed(model, x[test], labels[test]) > bayes - 0.03


def test_many_weak_correlated_columns():
    rng = np.random.default_rng(0)
    x = (np.cumsum(rng.random((7000, 1500)) < 0.03, axis=1) % 2).astype(np.int8)  # as in genotypes
    scores = x @ (rng.normal(size=1500) * (rng.random(1500) < 0.1))
    y = scores + scores.std() * rng.normal(size=7000)
    best = Ridge(500).fit(x[:5000].astype("f4"), y[:5000]).score(x[5000:], y[5000:])
    assert RadarRegressor().partial_fit(x[:5000], y[:5000]).score(x[5000:], y[5000:]) > best - 0.03


def test_near_copies_side_by_side_are_no_new_evidence():
    rng, (x, y, _) = np.random.default_rng(1), linear_data(2000, 300, noise=2.0)
    copies, holes = x[:200].repeat(5, axis=0), (rng.random((200, 300)) < 0.05).repeat(5, axis=0)
    copies[holes] = rng.normal(size=holes.sum())
    once = RadarRegressor().partial_fit(x[:200], y[:200]).score(x[200:], y[200:])
    assert (
        RadarRegressor().partial_fit(copies, y[:200].repeat(5)).score(x[200:], y[200:])
        > once - 0.06
    )


@pytest.mark.parametrize("joint", [False, True])
def test_the_units_of_each_target_do_not_matter(joint):
    x, y, truth = linear_data(2000, 30)
    targets = np.c_[y, x @ np.roll(truth, 10) + (y - x @ truth)[::-1]]
    plain, scaled = (RadarRegressor(joint=joint).partial_fit(x, targets * u) for u in (1, [1e4, 1]))
    assert squared_error(plain.coef_[1], np.roll(truth, 10)) < 0.01
    np.testing.assert_allclose(scaled.coef_ / [[1e4], [1]], plain.coef_, atol=1e-6)


@pytest.mark.parametrize("width", [12, 200])
def test_counts_stand_for_repeated_trials(width):
    rng, (x, _, truth) = np.random.default_rng(1), linear_data(1200, width)
    x, truth = 1.0 * (x > 0), 0.15 * truth
    chance = special.expit(x @ truth - 2.5)
    wins = rng.binomial(500, chance)
    rows = x.repeat(2, axis=0), np.tile([1, 0], 1200), [0, 1], np.c_[wins, 500 - wins].ravel()
    model = RadarClassifier(weights_are_counts=True, infer=[0, 9]).partial_fit(*rows)
    error = 2 / np.sqrt(500 * chance @ (1 - chance))  # Fisher's, for a column of variance 1/4
    assert (
        squared_error(model.coef_[0], truth) < max(width / 5, 12) * error**2
    )  # unpenalised: width
    found = model.intervals()
    np.testing.assert_allclose(found.standard_error, error, rtol=0.15)
    np.testing.assert_array_less(abs(found.estimate - truth[[0, 9]]), 3 * error)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_intervals_from_counts_equal_those_from_the_rows_written_out(method):
    x, y, _ = linear_data(200, 8)
    counts, model = 1 + np.arange(200) % 4, RadarRegressor(infer=[0, 7], weights_are_counts=True)
    found = getattr(model, method)(x, y, counts).intervals()
    expected = model.fit(x.repeat(counts, axis=0), y.repeat(counts)).intervals()
    np.testing.assert_allclose([found.low, found.high], [expected.low, expected.high], rtol=1e-8)


@pytest.mark.parametrize("classes", [2, 6])
def test_separable_classes(classes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25_000, 20))
    y = (x @ rng.normal(size=(20, classes))).argmax(axis=1)
    model = RadarClassifier().partial_fit(x[:20_000], y[:20_000], range(classes))
    assert removed(model, x[20_000:], y[20_000:]) > 0.98


def test_a_class_that_starts_late():
    rng = np.random.default_rng(0)
    x, y = (
        rng.normal(size=(25_000, 20)),
        np.r_[rng.integers(3, size=10_000), rng.integers(4, size=15_000)],
    )
    x[np.arange(25_000), y] += 2.5
    batch = removed(LogisticRegression().fit(x[:20_000], y[:20_000]), x[20_000:], y[20_000:])
    model = RadarClassifier().partial_fit(x[:20_000], y[:20_000], range(4))
    assert removed(model, x[20_000:], y[20_000:]) > batch - 0.01


def test_the_estimators_never_import_jax():
    program = """
import sys, numpy as np
from radar_jax.estimators import RadarRegressor, merge
x = np.random.default_rng(0).normal(size=(1100, 270))
merge([RadarRegressor(infer=[0]).partial_fit(x + k, x[:, 1]) for k in (0, 1)]).intervals()
sys.exit("jax" in sys.modules)"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_a_long_wide_stream_takes_in_no_crowd_of_idle_columns():
    model, rows, width = RadarRegressor(), 10_000, 100_000
    for chunk in range(58):
        rng = np.random.default_rng(chunk)
        columns = rng.integers(width, size=(rows, 100), dtype=np.int32)
        columns[:, :10] %= 100
        cells = rng.standard_normal(columns.size, np.float32), columns.ravel()
        x = sparse.csr_array((*cells, 100 * np.arange(rows + 1)), (rows, width))
        x.sum_duplicates()
        model.partial_fit(x, x[:, :10].sum(axis=1) + 0.5 * rng.standard_normal(rows))
    assert 10 <= np.count_nonzero(model.coef_) < 100


def test_a_few_dozen_labels_among_thousands_of_columns():
    rng = np.random.default_rng(0)
    y = np.arange(900) % 2
    x = rng.normal(size=(900, 2000)) + np.outer(y, 1.5 * 0.97 ** np.arange(2000))  # as in genes
    models = (
        RadarClassifier().partial_fit(x[at], y[at], [0, 1]) for at in np.split(np.arange(360), 6)
    )
    assert np.mean([removed(model, x[360:], y[360:]) for model in models]) > 0.63  # fit has 0.8
