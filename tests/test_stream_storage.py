"""What a pickled stream holds, and how one of format 1 goes on."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import linear_data, squared_error
from scipy import sparse

from radar_jax.estimators import RadarRegressor

X, Y, TRUTH = linear_data(9000, 6, sparsity=2)
WIDE = sparse.hstack([sparse.csr_array(X), sparse.eye_array(9000, 40_000)], format="csr")
FORMAT_1 = Path(__file__).parent / "fixtures" / "format1" / "estimators.pickle"


@pytest.mark.parametrize("x", [X, WIDE], ids=["dense", "wide"])
@pytest.mark.parametrize("half", [5, 701])
def test_resuming_is_exact_and_stores_no_private_class(x, half):
    model = RadarRegressor(half_life=2000).partial_fit(x[:half], Y[:half])
    stored = pickle.dumps(model)
    assert b"estimators._" not in stored
    resumed = pickle.loads(stored).partial_fit(x[half:], Y[half:])
    whole = RadarRegressor(half_life=2000).partial_fit(x, Y)
    np.testing.assert_array_equal(resumed.coef_, whole.coef_)
    assert (resumed.intercept_, resumed.running_score_) == (whole.intercept_, whole.running_score_)
    assert (resumed.path_.coef != whole.path_.coef).nnz == 0


def test_only_the_waiting_rows_are_held():
    stored = pickle.dumps(RadarRegressor().partial_fit(X, Y))
    held = [row for row in range(len(X)) if X[row].tobytes() in stored]
    assert held == list(range(8192, 9000))


def opened(**changes):
    """The stored regressor of format 1, with changes to its stream."""

    class Raw:
        def __setstate__(self, state):
            self.state = state

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            return Raw if name.startswith("Radar") else super().find_class(module, name)

    with FORMAT_1.open("rb") as file:
        state = Reader(file).load()["regressor"].state
    state["_stream"] |= changes
    model = RadarRegressor.__new__(RadarRegressor)
    model.__setstate__(state)
    return pickle.loads(pickle.dumps(model)), state


def test_format_1_keeps_its_model_its_path_and_its_waiting_rows():
    model, old = opened()
    assert model.get_params() == RadarRegressor().get_params()
    np.testing.assert_array_equal(model.partial_fit(X[:3], Y[:3]).coef_, old["coef_"])
    assert model._stream.held == len(old["_stream"]["waiting"]["weights"]) + 3
    assert squared_error(model.partial_fit(X[3:], Y[3:]).coef_, TRUTH) < 1e-3
    points = len(old["_stream"]["path"])
    assert (model.path_.coef[:points] != old["path_"].coef[:points]).nnz == 0
    assert np.all(np.diff(model.path_.rows) > 0)
    with pytest.raises(ValueError, match="loss cannot change"):
        opened()[0].set_params(loss="huber").partial_fit(X, Y)


def test_format_1_learns_from_the_rows_of_its_warm_up():
    waiting = {"x": X[:100], "targets": Y[:100, None], "weights": np.ones(100)}
    model, _ = opened(state=None, seen=0, path=(), waiting=waiting)
    expected = RadarRegressor().partial_fit(X[:101], Y[:101]).coef_
    np.testing.assert_array_equal(model.partial_fit(X[100:101], Y[100:101]).coef_, expected)
