"""`infer` and `intervals`, against fits that are told which columns matter."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from radar_jax.estimators import RadarClassifier, RadarRegressor

NAMED = [4, 3, 9]  # a zero, its strong neighbour, and a far zero
NARROW, WIDE = 12, 260


def data(rows, width, loss="squared_error", intercept=0.5):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, width))
    x[:, 4] = 0.8 * x[:, 3] + 0.6 * x[:, 4]
    scores = x[:, [0, 3, 6, 7]] @ [1, -1, 1, -1]
    if loss == "logistic":
        return x, 1.0 * (rng.random(rows) < special.expit(scores + intercept))
    if loss == "poisson":
        return x, rng.poisson(np.exp(scores / 3 + intercept))
    return x, scores + intercept + rng.normal(size=rows) * np.hypot(1, x[:, 3])


def learned(x, y, loss="squared_error", **options):
    if loss == "logistic":
        return RadarClassifier(infer=NAMED).partial_fit(x, y, classes=[0, 1], **options)
    return RadarRegressor(loss=loss, infer=NAMED).partial_fit(x, y, **options)


def reference(x, y, loss="squared_error", weights=1.0):
    """Maximum likelihood on the first columns, which hold all that matter, with HC2 errors."""
    x = np.column_stack([x[:, :NARROW], np.ones(len(x))])
    coef = np.zeros(x.shape[1])
    for _ in range(30):
        mean = {"logistic": special.expit, "poisson": np.exp}.get(loss, np.array)(x @ coef)
        h = weights * {"logistic": mean * (1 - mean), "poisson": mean}.get(loss, np.ones(len(x)))
        solver = np.linalg.solve((x.T * h) @ x, x.T)
        coef += solver @ (r := weights * (y - mean))
    leverage = h * np.einsum("ij,ji->i", x, solver)
    return coef[NAMED], np.sqrt(solver**2 @ (r**2 / (1 - leverage)))[NAMED]


def assert_near(found, expected, gap, rtol):
    np.testing.assert_array_less(abs(found.estimate - expected[0]), gap * expected[1])
    np.testing.assert_allclose(found.standard_error, expected[1], rtol=rtol)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("rows", "rtol"), [(60, 1e-8), (2500, 0.02)])
def test_few_columns_give_weighted_least_squares(precision, rows, rtol):
    x, y = data(rows, NARROW)
    x, weights = x.astype(precision), np.random.default_rng(1).integers(4, size=rows)
    expected = reference(x, y, weights=weights)
    assert_near(learned(x, y, sample_weight=weights).intervals(), expected, 1e-8, rtol)
    assert_near(RadarRegressor(infer=NAMED).fit(x, y, weights).intervals(), expected, 1e-8, 1e-8)


@pytest.mark.parametrize("loss", ["squared_error", "poisson", "logistic"])
@pytest.mark.parametrize(("width", "rows"), [(NARROW, 3300), (WIDE, 800), (WIDE, 3300)])
def test_a_stream_matches_a_fit_that_knows_the_support(loss, width, rows):
    x, y = data(rows, width, loss)
    assert_near(learned(x, y, loss).intervals(), reference(x, y, loss), 0.7, 0.1)


def test_rare_events_lengthen_the_first_block():
    x, y = data(5000, WIDE, "logistic", intercept=-5.5)
    assert_near(learned(x, y, "logistic").intervals(), reference(x, y, "logistic"), 0.6, 0.1)


@pytest.mark.parametrize("width", [NARROW, WIDE])
def test_rounding_is_not_taken_for_an_effect(width):
    x = data(1200, width)[0]
    found = learned(x, x[:, 0] - x[:, 3]).intervals()
    np.testing.assert_array_less(abs(found.estimate - [0, -1, 0]), found.standard_error)
    np.testing.assert_array_less(found.standard_error, 1e-9)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_shared_factor_does_not_carry_many_weak_effects_into_a_column(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, WIDE)) + rng.normal(size=(3000, 1))
    y = 0.03 * x[:, NARROW:].sum(axis=1) + rng.normal(size=3000)
    model = pickle.loads(pickle.dumps(learned(kind(x[:1500]), y[:1500])))
    found = model.partial_fit(kind(x[1500:]), y[1500:]).intervals()
    told = np.column_stack([x[:, : NARROW - 1], x[:, NARROW:].sum(axis=1)])
    np.testing.assert_array_less(abs(found.estimate - reference(told, y)[0]), found.standard_error)
    np.testing.assert_array_less(found.standard_error, 0.025)


def test_fit_ignores_the_order_and_a_stream_goes_on_from_it():
    x, y = data(3000, WIDE)
    order = np.argsort(y[:1500])
    model = RadarRegressor(infer=NAMED, alpha=10.0).fit(x[order], y[order])
    assert_near(model.intervals(), reference(x[:1500], y[:1500]), 0.5, 0.1)
    assert_near(model.partial_fit(x[1500:], y[1500:]).intervals(), reference(x, y), 0.5, 0.1)


@pytest.mark.parametrize("width", [NARROW, WIDE])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_cuts_looks_and_pickles_change_nothing(width, kind):
    x, y = data(2300, width)
    x, model = kind(x), RadarRegressor(infer=NAMED)
    for part in np.split(np.arange(2300), [150, 1024, 1025, 2100]):
        model.partial_fit(x[part], y[part]).intervals()
        stored = pickle.dumps(model)
        assert b"estimators._" not in stored
        model = pickle.loads(stored)
    found, whole = model.intervals(), learned(x, y).intervals()
    np.testing.assert_array_equal([found.low, found.high], [whole.low, whole.high])
    np.testing.assert_array_equal(model.coef_, RadarRegressor().partial_fit(x, y).coef_)


@pytest.mark.parametrize("width", [NARROW, WIDE])
def test_units_and_storage_do_not_matter(width):
    x, y = data(2300, width)
    units, plain = np.geomspace(1e-4, 1e4, width), learned(x, y).intervals()
    expected = np.array([plain.estimate, plain.standard_error])
    raw = learned((x + 1000) * units, 50 * y + 1e4).intervals()
    assert_near(raw, expected * 50 / units[NAMED], 0.01, 0.01)
    assert_near(learned(sparse.csr_array(x), y).intervals(), expected, 0.01, 0.01)


def test_very_wide_sparse_rows():
    x, y = data(2300, NARROW)
    rare = sparse.random_array((2300, 30_000), density=3e-4, rng=0)
    found = learned(sparse.hstack([x, rare], format="csr"), y).intervals()
    assert_near(found, reference(x, y), 0.7, 0.1)


def test_names_label_the_table():
    x, y = data(200, NARROW)
    frame = pd.DataFrame(x, columns=list("abcdefghijkl"))
    found = RadarRegressor(infer=["e", 3, "j"]).fit(frame, y).intervals()
    assert_near(found, reference(x, y), 1e-8, 1e-8)
    header, *lines = (line.split() for line in str(found).splitlines())
    assert header == ["column", "estimate", "standard_error", "low", "high", "p_value"]
    assert [line[0] for line in lines] == ["e", "d", "j"]
    np.testing.assert_allclose([float(line[3]) for line in lines], found.low, rtol=1e-4)


@pytest.mark.parametrize(("width", "rows"), [(NARROW, 1200), (WIDE, 300), (WIDE, 2300)])
@pytest.mark.parametrize("fault", ["constant", "duplicates column 1,", "too few rows"])
def test_a_faulty_column_says_why_and_spares_the_others(width, rows, fault):
    x, y = data(rows, width)
    x[:, 9] = {"constant": 0.1, "too few rows": np.arange(rows) < 2}.get(fault, 3 * x[:, 1] + 1)
    with pytest.warns(UserWarning, match=f"Column 9 has no interval: .*{fault}"):
        found = learned(x, y).intervals()
    assert (found.low[2], found.high[2], found.p_value[2]) == (-np.inf, np.inf, 1)
    assert found.notes[:2] == ("", "")
    assert found.high[1] < 0


def test_faults_of_the_rows_are_named():
    x, y = data(600, NARROW, "logistic")
    counts = data(600, NARROW, "poisson")[1]
    unseen = np.column_stack([x[:, :9], (counts == 0) * (x[:, 9] > 0.5), x[:, 10:]])
    with pytest.warns(RuntimeWarning, match="skipped"):
        overflown = learned(x, y).partial_fit(x[:1] * 1e160, y[:1])
    cases = {
        "too few rows, 5 where 22": learned(x[:5], y[:5]),
        "target has been constant": learned(x, 0 * y),
        "too few rows, 0 where": learned(x, y, sample_weight=0 * y),
        "rarer class, 9 where 15": learned(x, 1.0 * (np.arange(600) % 70 == 0), "logistic"),
        "overflow": overflown,
        "sorted by target": learned(*(part[np.argsort(x[:, 0])] for part in (x, x[:, 0]))),
        "separates the classes": learned(x, 1.0 * (x[:, 9] > 0.5), "logistic"),
        "same outcome": learned(unseen, counts, "poisson"),
        "more than once": learned(np.tile(x, (4, 1)), np.tile(y, 4)),
    }
    for message, model in cases.items():
        with pytest.warns(UserWarning, match=message):
            model.intervals()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (RadarRegressor(infer=[1], loss="huber"), "loss='huber'"),
        (RadarRegressor(infer=[1], half_life=100), "half_life"),
        (RadarClassifier(infer=[1]), "3 classes"),
        (RadarRegressor(infer=[12]), "columns 0 to 11"),
        (RadarRegressor(infer=["a"]), "no column names"),
        (RadarRegressor(infer=[1, 1]), "twice"),
        (RadarRegressor(infer=1), "list of columns"),
        (RadarRegressor(infer=[True]), "numbers or names"),
    ],
)
def test_what_is_unsupported_is_refused(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(data(30, NARROW)[0], np.arange(30) % 3)
    assert not hasattr(model, "n_features_in_")


def test_infer_cannot_change_along_a_stream():
    x, y = data(200, NARROW)
    before = str((model := learned(x, y)).intervals())
    with pytest.raises(ValueError, match="earlier rows"):
        model.set_params(infer=[1]).partial_fit(x, y)
    assert str(model.set_params(infer=NAMED).intervals()) == before


@pytest.mark.parametrize("version", [1, 2])
def test_stored_estimators_open_without_intervals(version):
    path = Path(__file__).parent / "fixtures" / f"format{version}" / "estimators.pickle"
    with pytest.raises(ValueError, match="needs infer"):
        pickle.loads(path.read_bytes())["regressor"].intervals()
