"""The dense and the sparse kernels, against plain NumPy and against each other."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

from radar_jax.estimators import RadarClassifier, RadarRegressor
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Compressed
from radar_jax.estimators._stream import archive
from radar_jax.estimators._stream.dense import DenseBlock
from radar_jax.estimators._stream.expansion import expand
from radar_jax.estimators._stream.repeats import Repeats, _counted
from radar_jax.estimators._stream.slots import Slots
from radar_jax.estimators._stream.sparse import SparseBlock
from radar_jax.estimators._stream.summary import withdraw


def draw(seed, rows, width):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, width)) * (rng.random((rows, width)) < rng.random(width) ** 3)
    x[:, 0] = 1000 + rng.standard_normal(rows)
    return rng, x


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 2e-3), ("float64", 1e-10)])
@pytest.mark.parametrize(("width", "outputs"), [(12, 3), (2100, 1)])
@settings(max_examples=6)
@given(seed=st.integers(0, 999), rows=st.integers(1, 200), is_sparse=st.booleans())
def test_products_match_numpy(precision, tolerance, width, outputs, seed, rows, is_sparse):
    rng, x = draw(seed, rows, width)
    x, chosen = x.astype(precision), np.array([0, 3, 7])
    if is_sparse:
        block = SparseBlock(Compressed.of(x), np.arange(width), centred=True)
    else:
        block = DenseBlock(x, centred=True, size=4)
    z, (h, r), coef = x - block.origin, rng.random((2, outputs, rows)), rng.random((outputs, width))
    firsts, lasts, places, values = block.columns(chosen)
    columns = np.zeros((3, rows))
    for column, cells in zip(columns, map(slice, firsts, lasts), strict=True):
        column[places[cells] if is_sparse else slice(None)] = values[cells]
    part, few = z[:, chosen], np.stack([coef, 1 - coef]).take(chosen, axis=2)
    for found, expected in [
        (block.scores(np.stack([coef, 1 - coef])), np.stack([coef, 1 - coef]) @ z.T),
        (block.pull_back(r), r @ z),
        (block.moments(h, r), np.stack([h @ (x != 0), h @ z, h @ z**2, r @ z])),
        (block.narrowed(chosen).gram(h), np.einsum("ki,ia,ib->kab", h, part, part)),
        (block.narrowed(chosen).scores(few), few @ part.T),
        (columns.T, part),
    ]:
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("width", [12, 2100], ids=["whole", "wide"])
@pytest.mark.parametrize("classes", [None, 3])
def test_dense_and_sparse_rows_give_the_same_model(width, classes):
    rng, x = draw(0, 1500, width)
    scores = (x[:, :12] - x[:, :12].mean(axis=0)) + 0.3 * rng.standard_normal((1500, 12))
    if classes:
        y = scores.reshape(-1, 3, 4).sum(axis=2).argmax(axis=1)
        models = [
            RadarClassifier().partial_fit(f(x), y, range(3)) for f in (np.array, sparse.csr_array)
        ]
    else:
        y = scores.sum(axis=1)
        models = [RadarRegressor().partial_fit(f(x), y) for f in (np.array, sparse.csr_array)]
    assert np.count_nonzero(models[0].coef_) > 5
    np.testing.assert_allclose(models[0].coef_, models[1].coef_, atol=1e-7)
    np.testing.assert_allclose(models[0].intercept_, models[1].intercept_, atol=1e-4)


def test_the_summary_holds_the_rows_moments_and_gradient():
    rng, x = draw(1, 2048, 40)
    y, weights = x[:, :5].sum(axis=1) + rng.standard_normal(2048), rng.random(2048) + 0.1
    model = RadarRegressor().partial_fit(x, y, weights)
    summary, centred = model._stream.learner.summary, x - np.average(x, 0, weights)
    np.testing.assert_allclose(summary.gram[0], weights * centred.T @ centred, atol=1e-8)
    np.testing.assert_allclose(
        summary.pull[0], weights * (y - model.predict(x)) @ centred, atol=1e-6
    )


def test_withdrawing_coefficients_keeps_the_gradient_exact():
    rng, x = draw(1, 2048, 40)
    y = x[:, :5].sum(axis=1) + rng.standard_normal(2048)
    summary = RadarRegressor().partial_fit(x, y)._stream.learner.summary
    assert summary.coef[0, 0] != 0
    withdraw(summary, np.arange(40)[None] < 2)
    assert not summary.coef[0, :2].any()
    residual = y - x @ summary.coef[0] - summary.intercept
    assert abs(residual.mean()) < 1e-9
    np.testing.assert_allclose(summary.pull[0], residual @ (x - x.mean(axis=0)), atol=1e-6)


def test_columns_that_blocks_lack_age_as_their_zeros_would(monkeypatch):
    monkeypatch.setattr(archive, "_AGES", 5)
    rng, x = draw(2, 1024, 1100)
    y = x[:, :12].sum(axis=1) + 0.3 * rng.standard_normal(1024)
    dense, lazy = (
        RadarRegressor(half_life=200).partial_fit(f(x[:992]), y[:992])
        for f in (np.array, sparse.csr_array)
    )
    assert len(lazy._stream.learner.summary.columns) < 1000
    dense, lazy = (m.partial_fit(x[992:], y[992:])._stream.learner.summary for m in (dense, lazy))
    np.testing.assert_allclose(lazy.fields, dense.fields, atol=1e-6)


@pytest.mark.parametrize("outputs", [1, 4])
def test_labels_are_expanded_at_the_slope_of_their_loss(outputs):
    rng, loss = np.random.default_rng(0), Loss("logistic" if outputs == 1 else "multinomial")
    scores, labels = 3 * rng.standard_normal((outputs, 50)), rng.integers(max(outputs, 2), size=50)
    targets = 1.0 * (labels == np.arange(outputs)[:, None])
    p = special.expit(scores) if outputs == 1 else special.softmax(scores, axis=0)
    r, h, _ = expand(loss, scores, targets, np.zeros(outputs))
    np.testing.assert_allclose(r, targets - p, atol=1e-12)
    np.testing.assert_allclose(h, p * (1 - p) / 2 + np.abs(targets - p) / 4, atol=1e-12)


@settings(max_examples=30)
@given(st.lists(st.lists(st.integers(0, 1500), min_size=1, max_size=700), min_size=1, max_size=3))
def test_the_sample_counts_the_smallest_hashes(blocks):
    hashes, counts, _, _ = Repeats.none()
    for block in [list(range(0, 1500, 3)), *blocks]:
        before = Counter(dict(zip(hashes.tolist(), counts.tolist(), strict=True)))
        hashes, counts, known = _counted(hashes, counts, np.sort(np.array(block, np.uint64)))
        assert known == sum(value in before for value in block)
        expected = sorted((before + Counter(block)).items())[:512]
        assert list(zip(hashes, counts, strict=True)) == expected


@pytest.mark.parametrize("tiers", [0, 1])
def test_a_column_gets_its_slot_once_it_has_been_seen_often_enough(tiers):
    x = sparse.random_array((60, 40), density=0.08, format="csr", rng=0)
    held = np.arange(40, 40 + 100_000 * tiers)
    slots, cells = Slots.holding(held, 40 + len(held)), x.toarray()
    found = slots.admit(Compressed.of(x)).to_scipy().tocoo()
    restored = sparse.coo_array((found.data, (found.row, slots.columns[found.col])), x.shape)
    is_admitted = (cells != 0).cumsum(axis=0) >= (tiers + 1) ** 2
    np.testing.assert_array_equal(restored.toarray(), cells * is_admitted)
    assert slots.used == len(held) + is_admitted[-1].sum()
