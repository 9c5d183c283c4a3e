"""Reading the user's matrix without copying or densifying it."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = Any  # a NumPy array, or a SciPy CSR or CSC array
_BLOCK_CELLS = 2**21


def as_float(x: Matrix, least_dtype: str = "float32") -> Matrix:
    dtype = np.result_type(x.dtype, least_dtype)
    if sparse.issparse(x) and dtype != x.dtype:  # its `astype` would also sort the indices
        return type(x)((x.data.astype(dtype), x.indices, x.indptr), shape=x.shape)
    return x.astype(dtype, copy=False)


def blocks(
    x: Matrix, rows: np.ndarray, cells: int = _BLOCK_CELLS
) -> Iterator[tuple[slice, Matrix]]:
    """The chosen rows of a dense matrix in small blocks, with their places among `rows`."""
    size = max(cells // x.shape[1], 16)
    for first in range(0, len(rows), size):
        part = rows[first : first + size]
        is_run = part[-1] - part[0] == len(part) - 1
        yield slice(first, first + size), x[part[0] : part[-1] + 1] if is_run else x[part]


def check_finite(x: Matrix) -> None:
    """Raise on NaN or infinity, naming the first such cell."""
    if x.dtype.kind != "f":
        return
    with np.errstate(all="ignore"):
        # A product reads the matrix once, at full speed, and any bad cell spoils it.
        probe = x.data.sum() if sparse.issparse(x) else (x @ np.ones(x.shape[1], x.dtype)).sum()
    if np.isfinite(probe):
        return
    parts = [(slice(0, 0), x)] if sparse.issparse(x) else blocks(x, np.arange(x.shape[0]))
    for place, part in parts:
        cells = sparse.coo_array(part if sparse.issparse(part) else part.astype(float))
        if len(bad := np.flatnonzero(~np.isfinite(cells.data))):
            kind = "NaN" if np.isnan(cells.data[bad[0]]) else "infinity"
            row, column = place.start + cells.row[bad[0]], cells.col[bad[0]]
            raise ValueError(f"Input X contains {kind}, at row {row} and column {column}.")


def check_indices(x: Matrix) -> None:
    """Raise on a sparse matrix that points outside itself: neither SciPy nor a kernel checks."""
    if x.format not in ("csr", "csc") or x.ndim != 2:
        return
    kind, size = ("column", x.shape[1]) if x.format == "csr" else ("row", x.shape[0])
    starts, count = x.indptr, min(len(x.indices), len(x.data))
    is_sound = len(starts) == sum(x.shape) - size + 1 and starts[0] == 0 and starts[-1] <= count
    if not is_sound or (starts[1:] < starts[:-1]).any():
        raise ValueError(f"Input X is malformed: its indptr must rise from 0 to {count}.")
    indices = x.indices[: starts[-1]]
    if len(indices) and indices.view(f"u{indices.itemsize}").max() >= size:  # or negative
        bad = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(
            f"Input X holds the {kind} index {bad}, but its {kind}s run from 0 to {size - 1}. "
            f"Are the indices one-based, or signed hashes?"
        )


def for_kernels(array: np.ndarray, dtype: Any = float) -> np.ndarray:
    """Contiguous and writable, copied only if need be. Any other kind of array compiles anew."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable and array.flags.aligned else array.copy()
