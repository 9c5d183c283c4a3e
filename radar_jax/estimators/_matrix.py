"""Products with the user's matrix, centred and scaled without copying or densifying it."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = Any  # a NumPy array, or a SciPy CSR or CSC array
_BLOCK_CELLS = 2**21


class Scaling(NamedTuple):
    """The standardised matrix is (x - centre) * factor. A factor of zero drops its column."""

    centre: np.ndarray
    factor: np.ndarray
    offset_columns: np.ndarray  # so far from zero that they must be centred before any product

    @staticmethod
    def of(centre: np.ndarray, factor: np.ndarray, deviation: np.ndarray) -> "Scaling":
        is_offset = (np.abs(centre) > 10 * deviation) & (factor > 0)
        return Scaling(centre, factor, np.flatnonzero(is_offset))

    def shift(self, coef: np.ndarray) -> np.ndarray:
        """`centre @ coef`, without waking BLAS's threads to compete with XLA's."""
        return np.asarray(np.einsum("i,ij->j", self.centre, coef))


class Standardised:
    """Some rows of a matrix, seen through a `Scaling`."""

    def __init__(self, x: Matrix, scaling: Scaling) -> None:
        self.x, self.scaling = as_float(x), scaling
        self.offset_part = None
        if len(columns := scaling.offset_columns):
            self.offset_part = dense(self.x[:, columns]) - scaling.centre[columns]

    def scores(self, weights: np.ndarray) -> np.ndarray:
        _, factor, columns = self.scaling
        raw = weights * factor[:, None]
        extra: np.ndarray | float = 0.0
        if self.offset_part is not None:
            extra = self.offset_part @ raw[columns]
            raw[columns] = 0
        return np.asarray(_product(self.x, raw) - self.scaling.shift(raw) + extra)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """The transposed product."""
        centre, factor, columns = self.scaling
        raw = _product(self.x.T, slopes)
        raw = raw - centre[:, None] * slopes.sum(axis=0)
        if self.offset_part is not None:
            raw[columns] = self.offset_part.T @ slopes
        return np.asarray(np.multiply(raw, factor[:, None], out=raw))


def _product(x: Matrix, columns: np.ndarray) -> np.ndarray:
    columns = columns.astype(x.dtype, copy=False)
    if not sparse.issparse(x):
        return np.asarray((columns.T @ x.T).T)  # BLAS prefers the thin factor first
    if columns.shape[1] > 3:
        return np.asarray(x @ columns)
    return np.array([x @ column for column in columns.T]).T  # SciPy's fastest kernel


def as_float(x: Matrix, least_dtype: str = "float32") -> Matrix:
    dtype = np.result_type(x.dtype, least_dtype)
    if sparse.issparse(x) and dtype != x.dtype:  # its `astype` would also sort the indices
        return type(x)((x.data.astype(dtype), x.indices, x.indptr), shape=x.shape)
    return x.astype(dtype, copy=False)


def dense(x: Matrix) -> np.ndarray:
    return np.asarray(x.toarray() if sparse.issparse(x) else x)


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
