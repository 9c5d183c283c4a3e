"""Column statistics, and the rows whose extreme cells would spoil them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._matrix import Matrix, blocks

_EXTREME = 100.0  # spreads beyond a column's middle 80%
_MOST_IGNORED = 0.05


class Columns(NamedTuple):
    mean: np.ndarray
    deviation: np.ndarray  # exactly zero for a constant column
    density: np.ndarray  # the weighted share of nonzero cells
    peak: np.ndarray  # the largest distance from the mean


def describe(x: Matrix, rows: np.ndarray, weights: np.ndarray) -> Columns:
    """Weighted statistics of the chosen rows, in float64, safe against huge offsets."""
    shares = weights / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        if sparse.issparse(x):
            return _describe_sparse(x if len(rows) == x.shape[0] else x[rows], shares)
        origin = x[rows[0]].astype(float)
        mean, square, density, peak = np.zeros((4, x.shape[1]))
        for place, block in blocks(x, rows):
            mean += shares[place] @ (block - origin)
        mean += origin
        for place, block in blocks(x, rows):
            distance = np.abs(block - mean)
            np.maximum(peak, distance.max(axis=0), out=peak)
            square += shares[place] @ np.square(distance, out=distance)
            density += shares[place] @ (block != 0)
    return Columns(mean, np.sqrt(square), density, peak)


def _describe_sparse(x: Matrix, shares: np.ndarray) -> Columns:
    counts = np.diff(x.indptr)
    filled = np.flatnonzero(counts)

    def per_column(values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        result = np.zeros(x.shape[1])
        result[filled] = operation.reduceat(values, x.indptr[filled])
        return result

    cell_shares, is_full = shares[x.indices], counts == x.shape[0]
    origin = per_column(x.data, np.maximum) * is_full
    mean = origin + per_column(cell_shares * (x.data - np.repeat(origin, counts)))
    distance = np.abs(x.data - np.repeat(mean, counts))
    unstored = np.maximum(1 - per_column(cell_shares), 0) * ~is_full
    variance = per_column(cell_shares * distance**2) + unstored * mean**2
    peak = np.maximum(per_column(distance, np.maximum), np.abs(mean) * ~is_full)
    return Columns(mean, np.sqrt(variance), per_column(cell_shares * (x.data != 0)), peak)


def extreme_rows(x: Matrix, rows: np.ndarray, columns: Columns) -> np.ndarray:
    """Which of `rows` hold a cell far outside the nonzero values of its column.

    If many do, such cells are a feature of the data, and none is reported.
    """
    # Only a column whose variance comes largely from a few cells is worth sorting.
    lopsided = ~(columns.peak < 0.25 * np.sqrt(len(rows)) * columns.deviation)
    suspects = np.flatnonzero(lopsided & (columns.peak > 0) & (columns.density * len(rows) >= 20))
    is_extreme = np.zeros(len(rows), bool)
    if not sparse.issparse(x):
        width = max(2**21 // len(rows), 1)
        for first in range(0, len(suspects), width):
            part = x[:, suspects[first : first + width]][rows].T.astype(float, order="C")
            part[part == 0] = np.nan  # which sorts last and compares false
            starts, counts = len(rows) * np.arange(len(part)), np.sum(part == part, axis=1)
            low, high = _fences(np.sort(part).ravel(), starts, counts)
            is_extreme |= np.any((part < low[:, None]) | (part > high[:, None]), axis=0)
    elif len(suspects):
        part = sparse.csc_array(x[:, suspects][rows].astype(float))
        part.eliminate_zeros()
        counts = np.diff(part.indptr)
        owner = np.repeat(np.arange(len(counts)), counts)
        low, high = _fences(part.data[np.lexsort((part.data, owner))], part.indptr[:-1], counts)
        is_extreme[part.indices[(part.data < low[owner]) | (part.data > high[owner])]] = True
    return is_extreme & (is_extreme.sum() <= max(_MOST_IGNORED * len(rows), 1))


def _fences(ordered: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Beyond which a cell is extreme, for columns whose sorted values are runs of `ordered`."""
    low, high = ordered[starts + counts // 10], ordered[starts + counts - 1 - counts // 10]
    margin = _EXTREME * np.where(high > low, high - low, np.abs(high))
    return low - margin, high + margin
