"""Ordinary streams, held to what a batch fit or the truth scores; and the stream's warnings."""

import pickle

import numpy as np
import pytest
from helpers import linear_data, squared_error
from scipy import signal, sparse, special
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss, r2_score, roc_auc_score
from sklearn.preprocessing import PolynomialFeatures, scale

from radar_jax.estimators import RadarClassifier, RadarRegressor

ROWS = 6000
TIME = np.arange(ROWS)
IS_TEST = TIME % 5 == 4
widths = pytest.mark.parametrize("width", [30, 1100], ids=["whole", "wide"])
COLUMNS = {
    "late": lambda x: x * (TIME > 700),
    "constant at first": lambda x: np.where(TIME > 700, x, 2.0),
    "growing": lambda x: x * np.where(TIME > 1500, 1, 1e-5),
    "clock": lambda x: (TIME // 250 - 12) / 7,
    "heavy-tailed": lambda x: np.exp(1.5 * x) / 8,
}


@widths
@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("loss", ["squared_error", "logistic"])
def test_a_column_that_changes_along_the_stream(width, kind, loss):
    rng, (x, _, truth) = np.random.default_rng(1), linear_data(ROWS, width)
    x[:, 0] = COLUMNS[kind](x[:, 0])
    scores, x = x @ truth, x * np.where(np.arange(width), 1, 1e4)
    if loss == "logistic":
        y = rng.random(ROWS) < special.expit(scores)
        model = RadarClassifier().partial_fit(x[~IS_TEST], y[~IS_TEST], [False, True])
        best = log_loss(y[IS_TEST], special.expit(scores[IS_TEST]))
        assert log_loss(y[IS_TEST], model.predict_proba(x[IS_TEST])) < 1.04 * best
    else:
        y = scores + rng.standard_normal(ROWS)
        model = RadarRegressor().partial_fit(x[~IS_TEST], y[~IS_TEST])
        assert model.score(x[IS_TEST], y[IS_TEST]) > r2_score(y[IS_TEST], scores[IS_TEST]) - 0.02


@widths
@pytest.mark.parametrize("loss", ["squared_error", "huber"])
@pytest.mark.parametrize("early", [0, 1e-4])
def test_targets_that_start_out_constant_or_tiny(width, loss, early):
    x, y, truth = linear_data(ROWS, width)
    x[:300], y[:300] = early * x[:300], early * y[:300]
    assert squared_error(RadarRegressor(loss=loss).partial_fit(x, y).coef_, truth) < 0.01


def test_a_sparse_model_is_recovered_far_better_than_by_the_lasso():
    x, _, truth = linear_data(ROWS, 1100)
    x = signal.lfilter([0.6], [1, -0.8], x, axis=1)
    truth = np.roll(truth[np.random.default_rng(0).permutation(1100)], 1)
    y = x @ truth + np.random.default_rng(1).standard_normal(ROWS)
    path = LassoCV.path(x, y, alphas=np.geomspace(0.1, 0.01, 8))[1].T
    best = min(squared_error(coef, truth) for coef in path)
    assert squared_error(RadarRegressor().partial_fit(x, y).coef_, truth) < 0.3 * best


def test_real_tables_match_a_batch_fit():
    x, y = load_diabetes(return_X_y=True, scaled=False)
    x = PolynomialFeatures(3).fit_transform(x)  # 286 collinear columns in wild units
    peer = LassoCV(alphas=10, eps=0.03, max_iter=10_000).fit(scale(x)[:350], y[:350])
    ours = RadarRegressor().partial_fit(x[:350], y[:350]).score(x[350:], y[350:])
    assert ours > peer.score(scale(x)[350:], y[350:]) - 0.06
    x, y = load_digits(return_X_y=True)
    peer = LogisticRegression(C=0.01, max_iter=1000).fit(x[::2], y[::2]).score(x[1::2], y[1::2])
    assert (
        RadarClassifier().partial_fit(x[::2], y[::2], range(10)).score(x[1::2], y[1::2])
        > peer - 0.04
    )


def words(rows, width=20_000):
    """Word-like counts, with many weak effects."""
    rng = np.random.default_rng(0)
    columns = (width ** rng.random(rows * 40) - 1).astype(np.int32)
    x = sparse.csr_array(
        (np.ones(rows * 40), (np.arange(rows, dtype=np.int32).repeat(40), columns)), (rows, width)
    )
    scores = x @ (rng.laplace(size=width) * 0.5 * (np.arange(width) > 10))
    return x, rng.random(rows) < special.expit(scores - np.median(scores))


def test_text_matches_a_batch_fit_and_goes_on_from_one():
    x, y = words(10_000)
    peer = LogisticRegression(l1_ratio=1, C=0.5, solver="liblinear", random_state=0)
    best = log_loss(y[8000:], peer.fit(x[:8000], y[:8000]).predict_proba(x[8000:]))
    model = RadarClassifier().partial_fit(x[:8000], y[:8000], [False, True])
    assert log_loss(y[8000:], model.predict_proba(x[8000:])) < 1.03 * best
    assert np.count_nonzero(model.coef_) < 4 * np.count_nonzero(peer.coef_)
    model = RadarClassifier(random_state=0).fit(x[:4000], y[:4000])
    losses = [log_loss(y[8000:], model.predict_proba(x[8000:]))]
    for first in range(4000, 8000, 1000):
        model.partial_fit(x[first : first + 1000], y[first : first + 1000])
        losses.append(log_loss(y[8000:], model.predict_proba(x[8000:])))
    assert max(losses) < 1.02 * losses[0]
    assert losses[-1] < 1.03 * best


@pytest.mark.parametrize("weight", [1, 100])
def test_a_rare_class(weight):
    x, _, truth = linear_data(30_000, 30)
    y = np.random.default_rng(1).random(30_000) < special.expit(x @ truth - 7.5)
    model = RadarClassifier(class_weight={True: weight}).partial_fit(x, y, [False, True])
    assert roc_auc_score(y, model.decision_function(x)) > roc_auc_score(y, x @ truth) - 0.02
    if weight == 1:
        assert model.predict_proba(x)[:, 1].mean() == pytest.approx(y.mean(), rel=0.3)


def test_the_first_few_dozen_rows_give_a_useful_model():
    x, y, _ = linear_data(1000, 30)
    assert RadarRegressor().partial_fit(x[:45], y[:45]).score(x[45:], y[45:]) > 0.8
    for count in (1, 2, 7):
        model = RadarRegressor().partial_fit(x[:count], y[:count])
        assert model.predict(x) == pytest.approx(y[:count].mean())


@widths
@pytest.mark.parametrize("repeat", ["passes", "runs"])
def test_repeated_rows_do_not_overfit(width, repeat):
    def score(rows, seed):
        x, y, _ = linear_data(1200, width, noise=2.0, seed=seed)
        return RadarRegressor().partial_fit(x[rows], y[rows]).score(x[200:], y[200:])

    rows = np.tile(np.arange(200), 15) if repeat == "passes" else np.arange(200).repeat(15)
    assert np.mean([score(slice(200), seed) - score(rows, seed) for seed in range(4)]) < 0.05


@widths
def test_a_row_given_twice_running_counts_once(width):
    x, y, _ = linear_data(256, width, noise=2.0)
    once = RadarRegressor().partial_fit(x, y)
    twice = RadarRegressor()
    for rows in np.array_split(np.arange(256).repeat(2), 50):
        twice.partial_fit(x[rows], y[rows])
    assert np.count_nonzero(once.coef_) >= 3
    np.testing.assert_allclose(twice.coef_, once.coef_, atol=1e-3)


@pytest.mark.parametrize("width", [100, 1100])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_columns_that_span_orders_of_magnitude_do_not_derail_a_classifier(width, container):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((1400, width))
        signal = x[:, :3].sum(axis=1)
        y = signal + rng.logistic(size=1400) > 0
        x[:, 3:] = np.exp(2.7 * rng.standard_normal((1400, 1)) + 1.35 * x[:, 3:])
        model = RadarClassifier().partial_fit(container(x[:400]), y[:400], [False, True])
        best = roc_auc_score(y[400:], signal[400:])
        assert roc_auc_score(y[400:], model.decision_function(x[400:])) > best - 0.05


@widths
def test_one_small_cell_earns_its_column_no_coefficient(width):
    x, y, _ = linear_data(600, width)
    x[:, -1], x[500, -1], y[500] = 0, 1e-3, y[500] + 30
    for container in (np.asarray, sparse.csr_array):
        assert RadarRegressor().partial_fit(container(x), y).coef_[-1] == 0
    x[501, -1], y[501] = 1e-3, y[501] + 30
    assert 10_000 < RadarRegressor().partial_fit(x, y).coef_[-1] < 33_000  # 30,000, less a penalty


def test_equal_rows_of_a_discrete_table_are_all_evidence():
    rng = np.random.default_rng(0)
    levels, logits = rng.integers(20, size=40_000), np.linspace(-0.5, 0.5, 20)
    y = rng.random(40_000) < special.expit(logits[levels])
    model = RadarClassifier().partial_fit(np.eye(20)[levels], y, [False, True])
    np.testing.assert_allclose(model.decision_function(np.eye(20)), logits, atol=0.15)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_counts_and_rates(unit):
    x, _, truth = linear_data(ROWS, 30)
    y = unit * np.random.default_rng(1).poisson(np.exp(0.5 * x @ truth - 1))
    y[:20], x[:, 20] = 0, x[:, 20] * np.where(TIME > 40, 1e4, 1)
    model = RadarRegressor(loss="poisson").partial_fit(x, y)
    assert squared_error(model.coef_, 0.5 * truth) < 0.01
    assert model.predict(x).mean() == pytest.approx(y.mean(), rel=0.05)


def test_the_huber_loss_resists_wild_targets():
    x, y, truth = linear_data(ROWS, 30)
    y[::20] += 1e4
    assert squared_error(RadarRegressor(loss="huber").partial_fit(x, y).coef_, truth) < 0.01


@widths
def test_drift_is_reported_once_and_followed_with_a_half_life(width):
    x, y, truth = linear_data(9000, width)
    y[5000:] *= -1
    model = RadarRegressor()
    with pytest.warns(UserWarning, match=r"worse than a constant.*half_life") as caught:
        model.partial_fit(x, y)
    assert len(caught) == 1
    assert model.running_score_ < 0
    pickle.loads(pickle.dumps(model)).partial_fit(x[5000:], y[5000:])
    model = RadarRegressor(half_life=300).partial_fit(x, y)
    assert squared_error(model.coef_, -truth) < 0.05
    assert model.running_score_ > 0.9


def test_the_running_score_foretells_the_held_out_score():
    x, y, _ = linear_data(ROWS, 30, noise=2.0)
    model = RadarRegressor().partial_fit(x[:3000], y[:3000])
    assert model.running_score_ == pytest.approx(model.score(x[3000:], y[3000:]), abs=0.04)


def test_sorted_rows_are_reported_and_the_warning_loses_nothing():
    x, y, _ = linear_data(3000, 30)
    order, model = np.argsort(y), RadarClassifier()
    with pytest.raises(UserWarning, match=r"sorted by target.*Shuffle"):  # warnings are errors here
        model.partial_fit(x[order], y[order] > 0, [False, True])
    assert model.path_.rows[-1] > 2900


@pytest.mark.parametrize("seed", range(6))
def test_no_false_alarm_on_pure_noise(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(2, (3000, 30))
    assert RadarRegressor().partial_fit(x, rng.standard_normal(3000)).running_score_ > -0.05
    labels = rng.random(3000) < [0.5, 0.003][seed % 2]
    assert RadarClassifier().partial_fit(x, labels, [False, True]).running_score_ > -0.2


def test_a_block_that_overflows_is_skipped_aloud():
    x, y, truth = linear_data(3000, 30)
    y[1000] = 1e200
    with pytest.warns(RuntimeWarning, match="rows were skipped"):
        model = RadarRegressor().partial_fit(x, y)
    assert squared_error(model.coef_, truth) < 0.01


@pytest.mark.parametrize(("precision", "unit"), [("float16", 1), ("f4", 1e25), ("f4", 1e-25)])
def test_low_precision_chunks_may_alternate_with_sparse_ones(precision, unit):
    x, y, truth = linear_data(3000, 30)
    model = RadarRegressor()
    for first in range(0, 3000, 300):
        part = unit * x[first : first + 300]
        part = sparse.coo_array(part) if first % 900 == 600 else part.astype(precision)
        model.partial_fit(part, y[first : first + 300])
    assert squared_error(unit * model.coef_, truth) < 0.005


@pytest.mark.parametrize("groups", [150, 2000], ids=["whole", "wide"])
def test_rows_that_come_group_by_group_earn_each_group_its_effect(groups):
    rng, labels = np.random.default_rng(0), np.arange(groups).repeat(10)
    x = sparse.eye_array(groups, format="csr")[labels]
    scores = x @ rng.standard_normal(groups)
    y, is_test = scores + 0.7 * rng.standard_normal(len(labels)), rng.random(len(labels)) < 0.2
    model = RadarRegressor().partial_fit(x[~is_test], y[~is_test])
    assert model.score(x[is_test], y[is_test]) > r2_score(y[is_test], scores[is_test]) - 0.12


def test_neighbours_in_a_time_series_do_not_vouch_for_each_other():
    noise = np.random.default_rng(0).standard_normal((6000, 301))
    series = signal.lfilter([0.19**0.5], [1, -0.9], noise, axis=0)
    x, y = series[:, 1:], 0.6 * series[:, 1:6].sum(axis=1) + series[:, 0]
    model = RadarRegressor().partial_fit(x[:2000], y[:2000])
    assert np.count_nonzero(model.coef_) < 150
    assert model.score(x[2000:], y[2000:]) > 0.45
