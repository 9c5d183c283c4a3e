import itertools
import pickle

import numpy as np
import pytest
from helpers import linear_data, squared_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from radar_jax.estimators import RadarClassifier, RadarRegressor
from radar_jax.estimators._stream.quadratic import Quadratic

X, Y, TRUTH = linear_data(3000, 30)
WEIGHTS = np.arange(3000) % 4 / 2
WIDE = sparse.hstack([sparse.csr_array(X * (X > 1)), sparse.eye_array(3000, 40_000)], format="csr")


def in_pieces(x, cuts):
    model = RadarRegressor()
    for first, last in itertools.pairwise([0, *sorted(cuts), 3000]):
        model.partial_fit(x[first:last], Y[first:last], WEIGHTS[first:last])
    return model


@pytest.mark.parametrize("x", [X, WIDE], ids=["dense", "wide"])
@settings(max_examples=6)
@given(cuts=st.sets(st.integers(1, 2999), min_size=1, max_size=6))
def test_cuts_change_nothing(x, cuts):
    whole = in_pieces(x, [])
    pieces = in_pieces(x, cuts)
    assert np.any(whole.coef_)
    np.testing.assert_array_equal(pieces.coef_, whole.coef_)
    assert pieces.intercept_ == whole.intercept_


def test_the_callers_buffer_may_be_reused():
    model, buffer = RadarRegressor(), np.empty((50, 30))
    for first in range(0, 3000, 50):
        buffer[:] = X[first : first + 50]
        model.partial_fit(buffer, Y[first : first + 50])
    np.testing.assert_array_equal(model.coef_, RadarRegressor().partial_fit(X, Y).coef_)
    assert model.path_.rows[-1] > 2900


def test_dense_and_sparse_chunks_may_alternate():
    model = RadarRegressor()
    for first, convert in zip(range(0, 3000, 300), itertools.cycle([np.asarray, sparse.csr_array])):
        model.partial_fit(convert(X[first : first + 300]), Y[first : first + 300])
    assert squared_error(model.coef_, TRUTH) < 0.005


def test_refused_and_interrupted_calls_leave_the_model_as_it_was(monkeypatch):
    labels = (Y > 0).astype(int)
    model = RadarClassifier().partial_fit(WIDE[:1001], labels[:1001], classes=[0, 1])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="unknown label 2"):
        model.partial_fit(WIDE, labels + 1)
    with pytest.raises(ValueError, match="30 features"):
        model.partial_fit(X, labels)
    with pytest.raises(ValueError, match="differs"):
        model.partial_fit(WIDE, labels, classes=[0, 1, 2])

    calls, improved = itertools.count(), Quadratic.improved

    def interrupted(*args):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return improved(*args)

    monkeypatch.setattr(Quadratic, "improved", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(WIDE, labels)
    assert pickle.dumps(model) == before


def test_goes_on_from_fit():
    model = RadarRegressor(random_state=0).fit(X[:100], Y[:100] + 5)
    fitted = model.coef_
    np.testing.assert_array_equal(model.partial_fit(X[100:110], Y[100:110] + 5).coef_, fitted)
    model.partial_fit(X[110:], Y[110:] + 5)
    assert squared_error(model.coef_, TRUTH) < squared_error(fitted, TRUTH) / 10
    assert model.intercept_ == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize("loss", ["logistic", "hinge", "exponential"])
def test_several_classes(loss):
    labels = np.array(["a", "b", "c"])[np.argmax(X[:, :3], axis=1)]
    model = RadarClassifier(loss=loss, joint=True).partial_fit(X, labels, classes=["a", "b", "c"])
    assert model.score(X, labels) > 0.9
    assert set(np.count_nonzero(model.coef_, axis=0)) == {0, 3}


def test_settings_that_a_stream_cannot_honour_are_reported():
    with pytest.raises(ValueError, match="needs classes"):
        RadarClassifier().partial_fit(X, Y > 0)
    with pytest.raises(ValueError, match="balanced"):
        RadarClassifier(class_weight="balanced").partial_fit(X, Y > 0, classes=[False, True])
