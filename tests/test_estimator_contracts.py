"""What SciPy, Numba, threadpoolctl, pandas and scikit-learn expect of the estimators."""

import importlib
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import linear_data
from numba.extending import is_jitted
from scipy import sparse
from sklearn.utils import estimator_checks, get_tags
from threadpoolctl import threadpool_info, threadpool_limits

from radar_jax.estimators import RadarClassifier, RadarRegressor

X, Y, _ = linear_data(300, 20)
both_methods = pytest.mark.parametrize("method", ["fit", "partial_fit"])


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict"])
@pytest.mark.parametrize("container", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_sparse_matrix_that_points_outside_itself_is_refused(method, container, dtype):
    model, x = RadarRegressor(alpha=0.1).fit(X, Y), container(X)
    x.indices, x.indptr = x.indices.astype(dtype), x.indptr.astype(dtype)
    data = (x,) if method == "predict" else (x, Y)
    for index in (x.indices.max() + 1, -7, 10**6):
        x.indices[41] = index
        with pytest.raises(ValueError, match=f"index {index}, but"):
            getattr(model, method)(*data)
    x.indptr[3] = 10**6
    with pytest.raises(ValueError, match="indptr"):
        getattr(model, method)(*data)


@both_methods
@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["a", "b", None] * 100, dtype="string"),
        pd.Series(["a", "b", None] * 100, dtype="category"),
        pd.Series([True, False, None] * 100, dtype="boolean"),
        np.array(["a", "b", None] * 100),
        ["a", "b", np.nan] * 100,
    ],
    ids=["string", "category", "boolean", "objects", "list"],
)
def test_a_missing_label_is_named(method, labels):
    classes = {"classes": ["a", "b"]} if method == "partial_fit" else {}
    with pytest.raises(ValueError, match=r"y has a missing label, .* at position 2"):
        getattr(RadarClassifier(), method)(X, labels, **classes)


def test_the_poisson_loss_declares_its_targets():
    model = RadarRegressor(loss="poisson")
    assert get_tags(model).target_tags.positive_only
    assert not get_tags(RadarRegressor()).target_tags.positive_only
    estimator_checks.check_regressors_train("RadarRegressor", model)


def test_predicting_a_sparse_row_does_not_copy_the_model():
    x = sparse.hstack([X, sparse.csr_array((300, 10**6))], format="csr")
    model, row = RadarClassifier(alpha=0.05).fit(x, X[:, :4].argmax(axis=1)), x[:1]
    tracemalloc.start()
    scores = model.decision_function(row)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < model.coef_.nbytes / 100
    np.testing.assert_allclose(scores, X[:1] @ model.coef_[:, :20].T + model.intercept_)


def test_fit_leaves_blas_to_other_threads():
    def in_a_thread(function):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    def limited():
        with threadpool_limits(1, "blas"):
            return threads()

    before = threads()
    in_a_thread(lambda: threadpool_limits(2, "blas"))
    try:
        RadarRegressor().fit(X, Y)
        assert (threads(), in_a_thread(limited)) == (2, 1)
    finally:
        in_a_thread(lambda: threadpool_limits(before, "blas"))


@both_methods
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_read_only_and_strided_input_compiles_nothing(method, container):
    def signatures():
        modules = [m for name, m in sys.modules.items() if name.startswith("radar_jax.estimators")]
        return sum(len(v.signatures) for m in modules for v in vars(m).values() if is_jitted(v))

    x, y, _ = linear_data(1500, 20)
    x = container(x)
    getattr(RadarRegressor(loss="huber"), method)(x, y, np.ones(1500)).predict(x)
    before = signatures()
    for part in (x.data, x.indices, x.indptr) if sparse.issparse(x) else (x,):
        part.flags.writeable = False
    model = RadarRegressor(loss="huber")
    getattr(model, method)(x, pd.Series(y), np.ones((1500, 2))[:, 0]).predict(x)
    assert 0 < before == signatures()


@pytest.fixture
def scaled(tmp_path, monkeypatch):
    """Imports afresh a kernel that multiplies by a constant from another file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "a_kernel.py").write_text(
        "from a_constant import FACTOR\nfrom radar_jax.estimators._compiled import kernel\n"
        "@kernel\ndef scaled(x):\n    return FACTOR * x\n"
    )

    def load(factor):
        (tmp_path / "a_constant.py").write_text(f"FACTOR = {factor}\n")
        for name in ("a_kernel", "a_constant"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("a_kernel").scaled

    return load


def test_a_cached_kernel_follows_a_constant_in_another_file(scaled):
    assert [scaled(factor)(1.0) for factor in (2, 3)] == [2, 3]
    again = scaled(3)
    assert again(1.0) == 3
    assert again.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_mended(scaled, tmp_path, suffix):
    scaled(2)(1.0)
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert scaled(2)(1.0) == 2
    again = scaled(2)
    again(1.0)
    assert again.stats.cache_hits


def test_a_cache_that_cannot_be_written_is_done_without(scaled, tmp_path):
    function = scaled(2)
    (folder,) = (tmp_path / "cache").iterdir()
    folder.rmdir()
    folder.touch()  # a file in the folder's place
    assert function(1.0) == 2


def test_the_estimators_do_not_import_jax():
    script = (
        "import sys, numpy as np; from radar_jax.estimators import RadarRegressor\n"
        "x = np.random.default_rng(0).normal(size=(600, 5))\n"
        "model = RadarRegressor(infer=[0]).fit(x, x[:, 0] + x[:, 1] ** 2)\n"
        "model.partial_fit(x, x[:, 0]).predict(x)\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
