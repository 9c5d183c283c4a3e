"""`merge`, against one stream over the same rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import linear_data, squared_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from sklearn.base import clone
from sklearn.metrics import log_loss

from radar_jax.estimators import RadarClassifier, RadarRegressor, merge
from radar_jax.estimators._stream import state

X, Y, TRUTH = linear_data(14_000, 20)
X = (X + X[:, [9]] + np.arange(14_000)[:, None] / 5000 + 100) * np.geomspace(0.01, 100, 20)
WEIGHTS = 1.0 + np.arange(14_000) % 3


def shards(model, x, y, cuts, **options):
    parts = np.array_split(np.arange(len(y)), cuts)
    return [clone(model).partial_fit(x[part], y[part], **options) for part in parts]


@pytest.fixture
def short_blocks(monkeypatch):
    """Small shards then have quadratics to add, and not only rows that wait."""
    monkeypatch.setattr(state, "_FIRST_BLOCK", 512)


@pytest.mark.parametrize("alpha", [None, 0.0, 0.05])
@settings(max_examples=4)
@given(cuts=st.sets(st.integers(1, 13_999), min_size=1, max_size=3), is_sparse=st.booleans())
def test_an_exact_merge_is_one_stream_and_goes_on_as_one(alpha, cuts, is_sparse):
    x, model = sparse.csr_array(X) if is_sparse else X, RadarRegressor(alpha=alpha)
    parts = np.split(np.arange(14_000), sorted(cuts))
    merged = merge(
        clone(model).partial_fit(x[part], Y[part], WEIGHTS[part]) for part in parts[::-1]
    )
    whole = model.partial_fit(x, Y, WEIGHTS)
    for _ in range(2):
        np.testing.assert_allclose(merged.predict(X[::50]), whole.predict(X[::50]), atol=1e-6)
        np.testing.assert_array_equal(merged.coef_ != 0, whole.coef_ != 0)
        for each in (merged, whole):
            each.partial_fit(X[:300] + 1, Y[:300] + 0.1)


def test_shards_may_have_seen_different_columns():
    rng, levels = np.random.default_rng(0), np.arange(10_000) // 500
    x = sparse.eye_array(10**6, format="csr")[1000 * levels]
    y = rng.normal(size=20)[levels] + rng.normal(size=10_000)
    merged = merge(shards(RadarRegressor(alpha=0), x, y, 2))
    np.testing.assert_allclose(merged.predict(x[::500]), y.reshape(20, 500).mean(axis=1))


def test_short_shards_are_one_stream_whatever_the_loss():
    x, y, _ = linear_data(900, 1100)
    merged = merge(shards(RadarClassifier(), x, y > 0, 8, classes=[False, True]))
    whole = RadarClassifier().partial_fit(x, y > 0, [False, True])
    assert np.any(whole.coef_)
    np.testing.assert_array_equal(merged.coef_, whole.coef_)


@pytest.mark.usefixtures("short_blocks")
@pytest.mark.parametrize("levels", [40, 3000], ids=["whole", "wide"])
def test_eight_shards_of_labels_score_as_one_stream(levels):
    rng = np.random.default_rng(0)
    ids = sparse.eye_array(levels, format="csr")[(levels ** rng.random(21_000) - 1).astype(int)]
    x = sparse.hstack([rng.normal(size=(21_000, 3)), ids], format="csr")
    y = rng.random(21_000) < special.expit(x @ rng.normal(size=x.shape[1]))
    models = (
        merge(shards(RadarClassifier(), x[:16_384], y[:16_384], count, classes=[False, True]))
        for count in (8, 1)
    )
    merged, whole = (log_loss(y[16_384:], each.predict_proba(x[16_384:])) for each in models)
    assert merged < whole + 0.03 * np.log(2)


@pytest.mark.usefixtures("short_blocks")
def test_columns_that_are_alike_do_not_each_claim_their_shared_effect():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(5096, 60))
    x = (factors.repeat(25, axis=1) + 0.4 * rng.normal(size=(5096, 1500))).astype(np.float32)
    y = factors @ rng.normal(size=60) + 6 * rng.normal(size=5096)
    merged, whole = (merge(shards(RadarRegressor(), x[:4096], y[:4096], count)) for count in (4, 1))
    assert merged.score(x[4096:], y[4096:]) > whole.score(x[4096:], y[4096:]) - 0.04


@pytest.mark.parametrize(
    ("loss", "width", "gap"),
    [("squared_error", 12, 1e-6), ("poisson", 12, 0.2), ("poisson", 200, 0.7)],
)
def test_intervals_are_merged(loss, width, gap):
    x, y, truth = linear_data(5000, width)
    y = np.random.default_rng(1).poisson(np.exp(x @ truth / 4)) if loss == "poisson" else y
    x, model = x + 10, RadarRegressor(loss=loss, infer=[0, 9])
    merged = pickle.loads(
        pickle.dumps(merge(shards(model, x[:4500], y[:4500], [1500, 1700, 3000])))
    )
    found = merged.partial_fit(x[4500:], y[4500:]).intervals()
    whole = model.partial_fit(x, y).intervals()
    np.testing.assert_array_less(abs(found.estimate - whole.estimate), gap * whole.standard_error)
    np.testing.assert_allclose(found.standard_error, whole.standard_error, rtol=0.03)


def test_the_given_models_stay_as_they_were_and_may_have_gone_on_from_fit():
    x, y, truth = linear_data(6000, 20)
    fitted = RadarRegressor(random_state=0).fit(x[:5600], y[:5600])
    fitted.partial_fit(x[5600:5800], y[5600:5800])
    models = [fitted, RadarRegressor().partial_fit(x[5800:], y[5800:])]
    before = pickle.dumps(models)
    assert squared_error(merge(models).coef_, truth) < squared_error(models[1].coef_, truth) / 5
    assert pickle.dumps(models) == before


def test_streams_that_do_not_match_are_refused():
    x, y, _ = linear_data(100, 6)
    first, labels = RadarRegressor().partial_fit(x, y), (y > 0).astype(int)
    cases = {
        "at least one": [],
        "differ in class": [first, RadarClassifier().partial_fit(x, labels, [0, 1])],
        "differ in loss": [first, RadarRegressor(loss="huber").partial_fit(x, y)],
        "differ in alpha.*None.*0.1": [first, RadarRegressor(alpha=0.1).partial_fit(x, y)],
        "differ in infer": [first, RadarRegressor(infer=[0]).partial_fit(x, y)],
        "number of features.*6.*5": [first, RadarRegressor().partial_fit(x[:, :5], y)],
        "number of outputs": [first, RadarRegressor().partial_fit(x, np.c_[y, y])],
        "feature names": [first, clone(first).partial_fit(pd.DataFrame(x, columns=[*"abcdef"]), y)],
        "differ in classes": [RadarClassifier().partial_fit(x, labels, range(k)) for k in (2, 3)],
        "given twice": [first, first],
        "model 1 has had no partial_fit": [first, RadarRegressor().fit(x, y)],
        "needs 128 rows": [first, RadarRegressor().fit(x, y).partial_fit(x, y)],
        "half_life": shards(RadarRegressor(half_life=50), x, y, 2),
    }
    for message, models in cases.items():
        with pytest.raises(ValueError, match=message):
            merge(models)
