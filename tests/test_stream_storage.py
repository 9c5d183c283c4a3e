"""What a pickled stream holds, and how those of earlier formats go on."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import stored_streams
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


def test_the_state_is_a_plain_tree_whose_size_follows_the_columns_seen():
    def leaves(tree):
        if type(tree) in (dict, list, tuple):
            children = tree.values() if isinstance(tree, dict) else tree
            return [leaf for child in children for leaf in leaves(child)]
        return [tree]

    x = sparse.hstack([sparse.csr_array(X), sparse.csr_array((9000, 10**6))], format="csr")
    state = RadarRegressor().partial_fit(x[:4100], Y[:4100]).__getstate__()
    assert all(isinstance(leaf, np.ndarray) or np.isscalar(leaf or 0) for leaf in leaves(state))
    assert len(pickle.dumps(state)) < 20_000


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


@pytest.mark.parametrize("name", stored_streams.STREAMS)
def test_format_2_predicts_the_same_and_goes_on_as_it_would_have(name):
    path = FORMAT_1.parents[1] / "format2_streams" / "streams.pickle.xz"
    pickled, then, at_the_end = pickle.loads(lzma.decompress(path.read_bytes()))[name]
    model = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    for key, found in stored_streams.observed(model, name).items():
        np.testing.assert_allclose(found, then[key], rtol=1e-9, err_msg=key)
    assert model.path_.coef.shape[1] == model.coef_.size
    stored_streams.feed(model, name, slice(stored_streams.HALF, stored_streams.END))
    found = stored_streams.observed(model, name)
    assert found["score"] > at_the_end["score"] - 0.01
    if model.infer:
        np.testing.assert_allclose(found["error"], at_the_end["error"], rtol=0.05)
        assert np.all(abs(found["estimate"] - at_the_end["estimate"]) < 0.5 * found["error"])
    if name == "exact":
        np.testing.assert_allclose(found["predicted"], at_the_end["predicted"], atol=1e-6)
