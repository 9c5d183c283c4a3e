"""Time and peak memory at the usual size and at ten times it. Each case is a new process."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import radar_jax
from radar_jax.estimators import RadarRegressor

CHUNK = 10_000


def simulated(rows: int, dim: int) -> tuple[float, float]:
    problem = radar_jax.problems.regression(jax.random.key(0), dim=dim, sparsity=10, batch_size=8)
    options = {"steps": rows // 8, "loss": problem.loss, "sampler": problem.sample}
    program = jax.jit(lambda k: radar_jax.run(radar_jax.auto_radar(), jnp.zeros(dim), k, **options))
    compiled = program.lower(jax.random.key(1)).compile()
    start = time.perf_counter()
    error = float(problem.error(compiled(jax.random.key(1)).estimate))
    return time.perf_counter() - start, error


def sparse_rows(seed: int, rows: int, dim: int, cells: int) -> tuple[sparse.csr_array, np.ndarray]:
    """A tenth of the cells fall in the first 100 columns, of which ten matter."""
    rng = np.random.default_rng(seed)
    columns = rng.integers(dim, size=(rows, cells), dtype=np.int32)
    columns[:, : cells // 10] %= 100
    values, starts = rng.standard_normal(columns.size, np.float32), np.arange(rows + 1) * cells
    x = sparse.csr_array((values, columns.ravel(), starts.astype(np.int32)), (rows, dim))
    x.sum_duplicates()
    return x, x[:, :10].sum(axis=1) + 0.5 * rng.standard_normal(rows)


def error(model: RadarRegressor) -> float:
    return float(model.coef_ @ model.coef_ - 2 * model.coef_[:10].sum() + 10)


def sparse_stream(rows: int, dim: int, cells: int) -> tuple[float, float]:
    for chunks in (1, rows // CHUNK):  # the first round compiles
        model, seconds = RadarRegressor(), 0.0
        for seed in range(chunks):
            chunk = sparse_rows(seed, CHUNK, dim, cells)
            start = time.perf_counter()
            model.partial_fit(*chunk)
            seconds += time.perf_counter() - start
    return seconds, error(model)


def timed_fit(x: np.ndarray | sparse.csr_array, y: np.ndarray) -> tuple[float, float]:
    start = time.perf_counter()
    model = RadarRegressor(random_state=0).fit(x, y)
    return time.perf_counter() - start, error(model)


def sparse_fit(rows: int, dim: int, cells: int) -> tuple[float, float]:
    return timed_fit(*sparse_rows(0, rows, dim, cells))


def dense_fit(rows: int, dim: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, dim), np.float32)
    return timed_fit(x, x[:, :10].sum(axis=1) + rng.standard_normal(rows))


CASES = [
    *[(simulated, size) for size in [(20_000, 20_000), (200_000, 20_000), (20_000, 200_000)]],
    *[(sparse_stream, (100_000, dim, 100)) for dim in (10**5, 10**6, 10**7)],
    (sparse_stream, (1_000_000, 10**5, 100)),
    (sparse_stream, (100_000, 10**5, 1000)),
    (sparse_stream, (1_000_000, 10**7, 100)),
    (sparse_fit, (100_000, 10**7, 100)),
    *[(dense_fit, size) for size in [(20_000, 2_000), (200_000, 2_000), (20_000, 20_000)]],
]


def with_peak(work: Callable, size: tuple) -> tuple[float, float, float]:
    seconds, squared_error = work(*size)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return (
        seconds,
        squared_error,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = sorted({work.__name__ for work, _ in CASES})
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    only = parser.parse_args().only
    print(
        f"{'rows, columns, cells a row':44}{'seconds':>9}{'µs/row':>9}{'peak GB':>9}{'error':>10}"
    )
    for work, size in (case for case in CASES if case[0].__name__ in only):
        with multiprocessing.get_context("spawn").Pool(1) as process:
            seconds, squared_error, peak = process.apply(with_peak, (work, size))
        title = f"{work.__name__:14}" + " × ".join(f"{number:,}" for number in size)
        cells = (
            f"{seconds:9.2f}{1e6 * seconds / size[0]:9.1f}{peak / 1e9:9.2f}{squared_error:10.1e}"
        )
        print(f"{title:44}{cells}", flush=True)


if __name__ == "__main__":
    main()
