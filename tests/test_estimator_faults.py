"""The faults that users report of streaming learners, through both `fit` and `partial_fit`."""

import pickle

import numpy as np
import pytest
from helpers import linear_data, squared_error
from scipy import sparse

from radar_jax.estimators import RadarClassifier, RadarRegressor

X, Y, TRUTH = linear_data(3000, 30)


@pytest.fixture(params=["fit", "partial_fit"])
def learn(request):
    def learn(model, x, y, **options):
        if request.param == "partial_fit" and isinstance(model, RadarClassifier):
            options.setdefault("classes", np.unique(y))
        return getattr(model.set_params(random_state=0), request.param)(x, y, **options)

    return learn


both_formats = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])


@both_formats
def test_huge_offsets_and_wild_scales(learn, container):
    scales = 10 ** (8 * np.cos(np.arange(30)))
    x = (X + 1e9 * (np.arange(30) % 2)) * scales
    model = learn(RadarRegressor(), container(x), Y)
    assert squared_error(model.coef_ * scales, TRUTH) < 0.01
    assert model.score(container(x), Y) > 0.94


@both_formats
@pytest.mark.parametrize("row", [3, 1500, 2900])
def test_single_extreme_cells(learn, container, row):
    x = X.copy()
    x[row, 0], x[row + 1, 20] = 1e12, -1e9
    assert squared_error(learn(RadarRegressor(), container(x), Y).coef_, TRUTH) < 0.02


@both_formats
def test_constant_empty_and_duplicate_columns(learn, container):
    x = X.copy()
    x[:, 27], x[:, 28], x[:, 29] = 0.1, 0, X[:, 0]
    coef = learn(RadarRegressor(), container(x), Y).coef_
    assert coef[27] == coef[28] == 0
    assert coef[0] + coef[29] == pytest.approx(1, abs=0.06)


@both_formats
def test_targets_far_from_zero(learn, container):
    x = X * (np.random.default_rng(0).random(X.shape) < 0.2)
    model = learn(RadarRegressor(), container(x), x @ TRUTH + 0.2 * (Y - X @ TRUTH) + 1e9)
    assert squared_error(model.coef_, TRUTH) < 0.01
    assert model.intercept_ == pytest.approx(1e9, abs=0.02)


def test_constant_targets_and_no_features(learn):
    np.testing.assert_allclose(learn(RadarRegressor(), X, np.full(3000, 7.0)).predict(X), 7)
    model = learn(RadarRegressor(), sparse.csr_array((3000, 30)), Y + 7)
    np.testing.assert_allclose(model.predict(X), 7, atol=0.3)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (0, 1), (-1, 1)])
def test_label_codings_and_extreme_scores(learn, labels):
    y = np.array(labels)[(Y > 0).astype(int)]
    model = learn(RadarClassifier(), X, y)
    assert model.predict(X).dtype == y.dtype
    assert model.score(X, y) > 0.9
    assert np.all(np.isfinite(model.predict_log_proba(1e30 * X)))
    np.testing.assert_allclose(model.predict_proba(1e30 * X).sum(axis=1), 1)


@both_formats
def test_rows_of_weight_zero_are_absent(learn, container):
    is_kept = np.arange(3000) % 3 > 0
    x, y = np.where(is_kept[:, None], X, 1e30), np.where(is_kept, Y, -1e30)
    weighted = learn(RadarRegressor(), container(x), y, sample_weight=is_kept)
    removed = learn(RadarRegressor(), container(X[is_kept]), Y[is_kept])
    np.testing.assert_allclose(weighted.coef_, removed.coef_, atol=1e-9)


@both_formats
def test_int8_does_not_overflow(learn, container):
    x = np.clip(60 * X, -128, 127).astype(np.int8)
    model = learn(RadarRegressor(), container(x), x @ TRUTH + Y - X @ TRUTH)
    assert squared_error(model.coef_, TRUTH) < 1e-4


def test_class_weights_move_the_boundary(learn):
    plain, tilted = (learn(RadarClassifier(class_weight=w), X, Y > 0) for w in (None, {True: 8}))
    assert tilted.predict(X).mean() > plain.predict(X).mean() + 0.05


def test_groups_enter_whole(learn):
    groups = np.arange(30) // 3
    is_used = learn(RadarRegressor(groups=groups), X, Y).coef_.reshape(10, 3) != 0
    np.testing.assert_array_equal(is_used.all(axis=1), is_used.any(axis=1))
    assert is_used[:2].all()
    with pytest.raises(ValueError, match="groups"):
        learn(RadarRegressor(groups=groups[1:]), X, Y)


@both_formats
@pytest.mark.parametrize(("bad", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_bad_cells_are_named_and_change_nothing(learn, container, bad, name):
    model = learn(RadarRegressor(), X, Y)
    before, x = pickle.dumps(model), X.copy()
    x[2999, 4] = bad
    with pytest.raises(ValueError, match=f"{name}, at row 2999 and column 4"):
        learn(model, container(x), Y)
    with pytest.raises(ValueError, match=f"y contains {name}"):
        learn(model, X, x[:, 4])
    assert pickle.dumps(model) == before


def test_a_width_beyond_memory_is_refused(learn):
    x = sparse.csr_array(([1.0, 2.0], [0, 2**41], [0, 1, 2]), shape=(2, 2**42))
    model = RadarRegressor()
    with pytest.raises(MemoryError, match="4,398,046,511,104 features"):
        learn(model, x, [0.0, 1.0])
    assert not hasattr(model, "n_features_in_")


def test_wide_sparse_input_with_a_few_long_rows(learn):
    rng, rows, width = np.random.default_rng(0), 4000, 10**6
    common = sparse.csr_array(rng.standard_normal((rows, 20)) * (rng.random((rows, 20)) < 0.2))
    cells = np.append(np.arange(rows).repeat(20), np.arange(200, 212).repeat(50_000))
    columns = np.append(rng.integers(width - 20, size=20 * rows), np.tile(np.arange(50_000), 12))
    rare = sparse.csr_array((np.ones(len(cells)), (cells, columns)), shape=(rows, width - 20))
    y = common[:, :3].sum(axis=1) + 0.1 * rng.standard_normal(rows)
    model = learn(RadarRegressor(), sparse.hstack([rare, common], format="csr"), y)
    assert squared_error(model.coef_[-20:], np.arange(20) < 3) < 0.01
    assert np.abs(model.coef_[:-20]).max() < 0.2
