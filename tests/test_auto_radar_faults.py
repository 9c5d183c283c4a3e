"""What real data does and simple simulations do not, each against a batch fit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_data, one_pass, squared_error, train
from scipy import special
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path
from sklearn.metrics import log_loss, r2_score

import radar_jax
from radar_jax import losses

ROWS, DIM, BATCH = 8192, 200, 8
X, Y, TRUTH = linear_data(2 * ROWS, DIM)


@functools.partial(jax.jit, static_argnums=2)
def _fit(x, y, loss, order, steps_per_pass):
    def objective(params, rows):
        return loss(x[rows] @ params["weights"] + params["intercept"], y[rows]).mean()

    optimizer = radar_jax.auto_radar(steps_per_pass=steps_per_pass)
    start = {"weights": jnp.zeros(x.shape[1]), "intercept": jnp.zeros(())}
    params, state = train(optimizer, start, jax.grad(objective), order)
    return radar_jax.eval_params(state, params)


def fit(x, y, loss=losses.least_squares, rows=ROWS, passes=1, steps_per_pass=1e9):
    rng = np.random.default_rng(0)
    order = np.concatenate([rng.permutation(rows) for _ in range(passes)]).reshape(-1, BATCH)
    model = _fit(x, y, loss, order, steps_per_pass)
    return np.asarray(model["weights"], float), float(model["intercept"])


def gap_to_the_lasso(x, y):
    """In R² on the second half of the rows."""
    weights, intercept = fit(x, y)
    known, held_out = (x[:ROWS], y[:ROWS]), (x[ROWS:], y[ROWS:])
    fits = (
        Lasso(alpha, tol=1e-2, precompute=True, max_iter=50_000).fit(*known)
        for alpha in (0.03, 0.01, 0.003)
    )
    best = max(lasso.score(*held_out) for lasso in fits)
    return best - r2_score(y[ROWS:], x[ROWS:] @ weights + intercept)


def test_collinear_columns():
    rng = np.random.default_rng(1)
    x = np.repeat(rng.standard_normal((len(X), 4)), DIM // 4, axis=1) + 0.1 * X
    assert gap_to_the_lasso(x, x[:, ::20] @ rng.standard_normal(10) + Y - X @ TRUTH) < 0.02


@pytest.mark.parametrize("batch", [8, 64])
@pytest.mark.parametrize("kind", ["one factor", "uncentred"])
def test_coefficients_are_recovered_beside_a_strong_factor(kind, batch):
    """Predictions hide this fault: the factor explains most of the target."""
    rng = np.random.default_rng(4)
    x = (
        0.6 * X + 0.8 * rng.standard_normal((len(X), 1))
        if kind == "one factor"
        else 1.0 * (X > -0.2)
    )
    truth = np.r_[np.geomspace(5, 0.2, 20), np.zeros(DIM - 20)]
    y = x @ truth + Y - X @ TRUTH
    lassos = lasso_path(x, y, alphas=np.geomspace(0.1, 1e-4, 13), tol=1e-8, max_iter=100_000)[1]
    best = min(squared_error(coefficients, truth) for coefficients in lassos.T)
    assert squared_error(one_pass(x, y, batch=batch), truth) < 4 * best


def test_many_weak_coefficients():
    rng = np.random.default_rng(2)
    y = X @ rng.laplace(size=DIM) * 0.02 + rng.standard_normal(len(X))
    assert gap_to_the_lasso(X, y) < 0.03


def test_rare_columns():
    rng = np.random.default_rng(3)
    x = (rng.random(X.shape) < np.geomspace(0.1, 3e-4, DIM)).astype(float)
    y = x @ (rng.standard_normal(DIM) * (rng.random(DIM) < 0.3)) + rng.standard_normal(len(x))
    assert gap_to_the_lasso(x, y) < 0.03
    assert gap_to_the_lasso(x - x.mean(axis=0), y) < 0.03


@pytest.mark.xfail(reason="five rows to a level, and nothing stronger, give almost no model")
def test_ids_with_many_levels_and_few_rows_for_each():
    rng = np.random.default_rng(6)
    x = np.eye(DIM)[rng.integers(DIM, size=len(X))]
    y = x @ rng.standard_normal(DIM) + rng.standard_normal(len(x))
    weights, intercept = fit(x, y, rows=1024)
    lassos = (Lasso(alpha).fit(x[:1024], y[:1024]) for alpha in (3e-3, 1e-3, 3e-4))
    best = max(lasso.score(x[ROWS:], y[ROWS:]) for lasso in lassos)
    assert r2_score(y[ROWS:], x[ROWS:] @ weights + intercept) > best - 0.1


@pytest.mark.parametrize("seed", range(3))
def test_rare_events(seed):
    rng = np.random.default_rng(seed)
    x = (rng.random(X.shape) < np.geomspace(0.3, 1e-3, DIM)).astype(float)
    x -= x.mean(axis=0)
    y = rng.random(len(x)) < 0.01
    weights, intercept = fit(x, y.astype(float), losses.logistic)
    ours = log_loss(y[ROWS:], special.expit(x[ROWS:] @ weights + intercept))
    assert ours < 1.1 * log_loss(y[ROWS:], np.full(ROWS, y[:ROWS].mean()))


def test_unseen_columns_stay_out_during_a_long_wait_for_the_first_event():
    """Once centred, they are tiny constants, and would stand in for the intercept."""
    rng = np.random.default_rng(0)
    shares = np.geomspace(0.3, 1e-4, 100)
    x = np.c_[(rng.random((1200, 100)) < shares) - shares, np.ones(1200)]
    assert np.abs(one_pass(x, -np.ones(1200), losses.logistic, batch=1)[:-1]).max() < 10


@pytest.mark.parametrize("offset", [10, -1e3, 1e5])
def test_a_large_intercept(offset):
    weights, intercept = fit(X, Y + offset)
    assert squared_error(weights, TRUTH) < 0.005
    assert abs(intercept - offset) < 0.05


def test_repeated_rows_stay_sparse_if_declared_and_never_diverge():
    told, untold = (fit(X, Y, rows=512, passes=16, steps_per_pass=n)[0] for n in (64, 1e9))
    lassos = (Lasso(alpha).fit(X[:512], Y[:512]).coef_ for alpha in np.geomspace(0.1, 0.01, 8))
    assert squared_error(told, TRUTH) < 1.5 * min(squared_error(c, TRUTH) for c in lassos)
    assert np.count_nonzero(told) < np.count_nonzero(untold) / 3
    assert squared_error(untold, TRUTH) < 0.3


def test_a_pass_of_few_steps_is_enough_if_repeated():
    """Five steps cannot show three deviations, however strong the signal is."""
    rng = np.random.default_rng(5)
    x = np.repeat(rng.standard_normal((len(X), 4)), DIM // 4, axis=1) + 0.3 * X
    y = x[:, ::50].sum(axis=1) + 0.3 * (Y - X @ TRUTH)
    weights, intercept = fit(x, y, rows=40, passes=200, steps_per_pass=5)
    assert r2_score(y[ROWS:], x[ROWS:] @ weights + intercept) > 0.8


def test_a_thousand_passes_are_about_as_good_as_thirty():
    rng = np.random.default_rng(0)
    x = (rng.random(X.shape) < np.geomspace(0.3, 3e-3, DIM)).astype(float)
    x -= x.mean(axis=0)
    y = np.float32(2 * x[:, :20].sum(axis=1) + rng.logistic(size=len(x)) > 0)
    models = (fit(x, y, losses.logistic, 1024, passes, 128) for passes in (30, 1000))
    few, many = (log_loss(y[ROWS:], special.expit(x[ROWS:] @ w + b)) for w, b in models)
    assert many < 1.1 * few


def test_handwritten_digits():
    x, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    x, y = (x - x.mean(axis=0))[order] / 8, y[order] % 2
    weights, intercept = fit(x, y.astype(float), losses.logistic, 1400, 5, 175)
    batch = LogisticRegression(l1_ratio=1, solver="liblinear", random_state=0)
    peer = log_loss(y[1400:], batch.fit(x[:1400], y[:1400]).predict_proba(x[1400:]))
    assert log_loss(y[1400:], special.expit(x[1400:] @ weights + intercept)) < peer + 0.03


@pytest.mark.parametrize("steps", [0, -3, np.nan, [1, 2]])
def test_a_bad_steps_per_pass_is_refused(steps):
    with pytest.raises(ValueError, match="steps_per_pass"):
        radar_jax.auto_radar(steps_per_pass=steps)
