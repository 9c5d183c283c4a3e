import tracemalloc

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import linear_data, squared_error
from matplotlib import pyplot
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression, MultiTaskLasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from radar_jax.estimators import RadarClassifier, RadarRegressor
from radar_jax.estimators._losses import Loss
from radar_jax.plotting import plot_path

X, Y, TRUTH = linear_data(300, 40)
THREE = np.argmax(X[:, :3] + 0.3 * np.random.default_rng(1).standard_normal((300, 3)), axis=1)


def expected_failures(estimator):
    reason = "A weighted row is one observation and its repeats are several, so paths end apart."
    checks = (f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse"))
    return dict.fromkeys(checks, reason) if isinstance(estimator, RadarClassifier) else {}


@parametrize_with_checks(
    [RadarRegressor(), RadarClassifier()], expected_failed_checks=expected_failures
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("rows", [60, 900])
def test_a_fixed_penalty_gives_the_lasso(container, fit_intercept, rows):
    x, y, _ = linear_data(rows, 600)
    x = (x + 0.5 * x[:, [9]] + 0.3) * np.geomspace(0.5, 5, 600) * (np.abs(x) > 0.3)
    weights = np.random.default_rng(0).integers(0, 4, rows)
    options = {"alpha": 0.05, "fit_intercept": fit_intercept}
    ours = RadarRegressor(**options).fit(container(x), y + 2, weights)
    theirs = Lasso(**options, tol=1e-12, max_iter=10**6).fit(x, y + 2, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-4)
    np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)


@pytest.mark.parametrize("labels", [Y > 0, THREE], ids=["binary", "multinomial"])
def test_a_fixed_penalty_gives_l1_logistic_regression(labels):
    ours = RadarClassifier(alpha=0.02, class_weight="balanced").fit(X, labels)
    theirs = LogisticRegression(
        C=1 / 6, l1_ratio=1, solver="saga", class_weight="balanced", tol=1e-9, max_iter=10**5
    ).fit(X, labels)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_joint_selection_gives_the_multi_task_lasso():
    y = np.column_stack([Y, X[:, 0] + X[:, 9], -Y + X[:, 3]])
    ours = RadarRegressor(alpha=0.1, joint=True).fit(X, y)
    np.testing.assert_allclose(
        ours.coef_, MultiTaskLasso(0.1, tol=1e-12).fit(X, y).coef_, atol=1e-4
    )


def test_groups_and_huber_agree_with_a_conic_solver():
    groups, x = np.arange(40) % 13, X * np.geomspace(0.5, 2, 40)
    w, b = cp.Variable(40), cp.Variable()
    penalty = sum(np.sqrt(np.sum(groups == g)) * cp.norm(w[groups == g]) for g in range(13))
    loss = cp.sum(cp.huber(x @ w + b - Y, 0.7)) / 2 / len(Y)
    cp.Problem(cp.Minimize(loss + 0.05 * penalty)).solve(solver=cp.CLARABEL)
    ours = RadarRegressor(loss="huber", huber_delta=0.7, alpha=0.05, groups=groups).fit(x, Y)
    np.testing.assert_allclose(ours.coef_, w.value, atol=2e-4)


@pytest.mark.parametrize(
    "name", ["huber", "logistic", "multinomial", "hinge", "exponential", "poisson"]
)
def test_slopes_are_the_derivatives_of_the_losses(name):
    loss, scores, targets = Loss(name, 1.0), 6 * X[:, :3], np.eye(3)[THREE]
    scores = scores / 3 if name == "poisson" else scores  # or the differences drown in rounding
    nudge = 1e-6 * np.eye(3)[1]
    change = (loss.value(scores + nudge, targets) - loss.value(scores - nudge, targets)) / 2e-6
    np.testing.assert_allclose(loss.slope(scores, targets)[:, 1], change, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", "hinge", "exponential"])
def test_every_classification_loss_learns_rows_sorted_by_class(loss):
    order = np.argsort(THREE[:200])
    model = RadarClassifier(loss=loss, joint=True, random_state=0).fit(X[order], THREE[order])
    assert model.score(X[200:], THREE[200:]) > 0.75
    assert set(np.count_nonzero(model.coef_, axis=0)) == {0, 3}
    assert hasattr(model, "predict_proba") == (loss != "hinge")


def test_huber_shrugs_off_wild_targets():
    y = np.where(np.arange(300) % 20 == 0, 1e8, Y)
    assert squared_error(RadarRegressor(loss="huber", random_state=0).fit(X, y).coef_, TRUTH) < 0.1


def test_an_extreme_row_is_left_out_and_reported():
    x = X.copy()
    x[17, 0] = 1e9
    assert RadarRegressor(random_state=0).fit(x, Y).ignored_rows_.tolist() == [17]


def test_warns_when_not_converged():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        RadarRegressor(alpha=1e-3, max_iter=2).fit(X, Y)


def test_a_single_class_is_refused():
    with pytest.raises(ValueError, match="one class"):
        RadarClassifier().fit(X, Y > 0, sample_weight=Y > 0)


def wide_indices(x):
    x = sparse.csr_array(x)
    x.indices, x.indptr = x.indices.astype(np.int64), x.indptr.astype(np.int64)
    return x


@pytest.mark.parametrize(
    "convert",
    [
        *(pd.DataFrame, jnp.asarray, np.asfortranarray, np.ndarray.tolist, wide_indices),
        *(sparse.coo_array, sparse.csc_matrix, sparse.lil_array),
        *(lambda x: x.astype(np.float16), lambda x: jnp.asarray(x, jnp.bfloat16)),
    ],
)
def test_containers_agree(convert):
    x = np.round(X * 4) / 4
    model = RadarRegressor(alpha=0.05)
    expected = clone(model).fit(x, Y)
    np.testing.assert_allclose(model.fit(convert(x), Y).coef_, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(model.predict(convert(x)), expected.predict(x), atol=1e-3)


def test_a_path_to_no_penalty_is_plotted_whole():
    ax = plot_path(RadarRegressor(alpha=0).fit(X, Y))
    assert ax.get_xlim()[1] == 0
    pyplot.close()


def test_a_read_only_memory_map_is_not_copied(tmp_path):
    x, y, truth = linear_data(100_000, 250)
    np.save(tmp_path / "x.npy", x.astype(np.float32))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    tracemalloc.start()
    model = RadarRegressor(alpha=0.2).fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * x.nbytes
    np.testing.assert_allclose(model.coef_, 0.8 * truth, atol=0.02)


@pytest.mark.parametrize("loss", ["squared_error", "huber"])
def test_a_tall_float32_matrix_reaches_the_tolerance(loss):
    x, y, _ = linear_data(75_000, 60)
    x = (x + 0.3 * x[:, [0]] + 1).astype(np.float32)
    options = {"loss": loss, "huber_delta": 1e3, "max_iter": 500}
    ours = RadarRegressor(alpha=0.02, **options).fit(x, y)
    theirs = Lasso(0.02, tol=1e-13, precompute=True).fit(x.astype(float), y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)


@pytest.mark.parametrize(("alpha", "tolerance"), [(None, 1e-2), (0.05, 1e-9)])
def test_sparse_counts_give_the_same_model_in_any_dtype(alpha, tolerance):
    x = np.random.default_rng(0).poisson(1, (300, 30)) + 10_000 * (np.arange(30) == 6)
    y = x[:, 0] - x[:, 6] + X[:, 0]
    narrow, wide = (
        RadarRegressor(alpha=alpha, random_state=0).fit(sparse.csr_array(x.astype(dtype)), y)
        for dtype in (np.int16, np.float64)
    )
    assert wide.coef_[6] < -0.8
    np.testing.assert_allclose(narrow.coef_, wide.coef_, atol=tolerance)


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), RadarRegressor())
    search = GridSearchCV(pipeline, {"radarregressor__alpha": [0.03, 3.0]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"radarregressor__alpha": 0.03}


def test_path_feature_names_plot_and_progress(capsys):
    frame = pd.DataFrame(X).add_prefix("gene")
    model = RadarRegressor(random_state=0, progress=True).fit(frame, Y)
    assert "epoch" in capsys.readouterr().err
    path = model.path_
    assert np.all(np.diff(path.alpha) < 0)
    assert path.coef[[0]].nnz == 0
    np.testing.assert_array_equal(path.coef.toarray()[path.alpha == model.alpha_][0], model.coef_)
    labels = plot_path(model, labelled=5).get_legend_handles_labels()[1]
    assert set(labels) == {"chosen", *frame.columns[:5]}
    pyplot.close()


@pytest.mark.parametrize("groups", [500, 1300], ids=["five folds", "one fold"])
def test_the_path_goes_on_from_a_few_strong_columns_to_many_rare_ones(groups):
    rng, labels = np.random.default_rng(0), np.tile(np.arange(groups), 10)
    dense = rng.standard_normal((len(labels), 20))
    x = sparse.hstack([sparse.eye_array(groups, format="csr")[labels], dense], format="csr")
    scores = x @ np.r_[rng.standard_normal(groups), np.ones(3), np.zeros(17)]
    y, known = scores + 0.7 * rng.standard_normal(len(labels)), 8 * groups
    model = RadarRegressor(random_state=0).fit(x[:known], y[:known])
    assert np.mean((model.predict(x[known:]) - scores[known:]) ** 2) < 0.2  # 1 without the groups
