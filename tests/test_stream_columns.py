"""Sparse rows with far more columns than a stream holds."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from radar_jax.estimators import RadarRegressor
from radar_jax.estimators._rows import Compressed
from radar_jax.estimators._stream import columns, state


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(columns, "_ROOM", 2000)
    monkeypatch.setattr(state, "_LARGEST_BLOCK", 1024)


def block(seed, width, rows=1024):
    """Ten cells of a row fall anywhere, and one among the first five columns, which matter."""
    rng = np.random.default_rng(seed)
    places = np.sort(np.c_[rng.integers(5, size=rows), rng.integers(5, width, size=(rows, 10))])
    values = rng.normal(size=places.shape)
    x = sparse.csr_array((values.ravel(), places.ravel(), 11 * np.arange(rows + 1)), (rows, width))
    return x, values[:, 0] + 0.3 * rng.normal(size=rows)


@pytest.mark.usefixtures("little_room")
def test_a_block_touches_no_more_memory_for_the_width_or_the_columns_seen():
    def peak(width, blocks):
        model = RadarRegressor()
        for seed in range(blocks):
            model.partial_fit(*block(seed, width))
        last = block(blocks, width)
        tracemalloc.start()
        model.partial_fit(*last)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(model.coef_[:5], 1, atol=0.05)
        return used

    assert peak(10**7, 40) < 1.5 * peak(20_000, 4)


@pytest.mark.usefixtures("little_room")
def test_a_rare_column_that_starts_late_finds_room():
    model, width = RadarRegressor(), 50_000
    for seed in range(60):
        x, y = block(seed, width)
        late = (np.arange(1024) < 4) * (seed >= 30) * 1.0
        model.partial_fit(sparse.hstack([x, late[:, None]], format="csr"), y + 0.5 * late)
    assert len(model._stream.learner.summary.columns) <= 4000
    assert model.coef_[-1] == pytest.approx(0.5, abs=0.2)


@given(
    width=st.sampled_from([40, 3000, 2**31 - 1]), seed=st.integers(0, 99), size=st.integers(0, 30)
)
def test_columns_are_picked_as_from_a_dense_matrix(width, seed, size):
    rng = np.random.default_rng(seed)
    used = np.unique(np.r_[0:12, rng.integers(width, size=20), width - 1])  # a cluster, and others
    dense = rng.normal(size=(6, len(used))) * (rng.random((6, len(used))) < 0.4)
    x, chosen = sparse.csr_array(dense), np.sort(rng.permutation(len(used))[:size])
    wide = Compressed.of(sparse.csr_array((x.data, used[x.indices], x.indptr), (6, width)))
    np.testing.assert_array_equal(wide.on(used[chosen]).to_scipy().toarray(), dense[:, chosen])
