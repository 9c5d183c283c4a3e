"""Timing and data loading for the benchmarks."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse


class Timing(NamedTuple):
    result: Any
    seconds: float  # the best of the later calls
    warm_up: float  # what the first call took beyond that: mostly compilation


def measure(works: dict[str, Callable[[], Any]], repeats: int = 3) -> dict[str, Timing]:
    """Time rivals in turns, so that a busy spell on the machine falls on all of them."""
    results, times = {}, {name: [] for name in works}
    for _ in range(repeats + 1):
        for name, work in works.items():
            start = time.perf_counter()
            results[name] = jax.block_until_ready(work())
            times[name].append(time.perf_counter() - start)
    return {
        name: Timing(results[name], min(later), max(first - min(later), 0))
        for name, (first, *later) in times.items()
    }


def load(path: Path) -> tuple[Any, np.ndarray]:
    """An .npz of `X` and `y`, or of CSR `data`, `indices`, `indptr`, `shape` and `y`."""
    with np.load(path) as file:
        if "X" in file:
            return file["X"], file["y"]
        parts = file["data"], file["indices"], file["indptr"]
        return sparse.csr_matrix(parts, tuple(file["shape"])), file["y"]
