"""The loops that NumPy cannot vectorise.

They keep to scalars and plain arrays, which Numba compiles quickly. A *cell* is one coefficient:
`owners` gives its fold and output, as a row of the work arrays, and `columns` its column.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


class Cells(NamedTuple):
    """The terms of a penalised quadratic, cell by cell, with each block's cells adjacent."""

    owners: np.ndarray
    columns: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray  # a diagonal that bounds the block's Hessian
    l1: np.ndarray
    l2: np.ndarray
    tolerance: np.ndarray


@_kernel
def descend(
    weights: np.ndarray,
    cells: Cells,
    blocks: np.ndarray,
    problems: np.ndarray,
    lowest: float,
    most_sweeps: int,
    moved: np.ndarray,
    gram: tuple[np.ndarray, ...] | None,
    csc: tuple[np.ndarray, ...] | None,
) -> int:
    """Block coordinate descent on `weights`, in place. Returns the most sweeps that a problem took.

    `blocks` bounds the cells that share a norm, and `problems` the blocks that interact. `moved`
    accumulates the step's effect: on the gradient for a `gram`, on the rows' slopes for a `csc`.
    Numba drops the branches of the one that is None. A problem that has not converged counts one
    sweep more than `most_sweeps`.
    """
    owners, columns, gradient, curvature, l1, l2, tolerance = cells
    if gram is not None:
        products, offsets, sizes = gram
    if csc is not None:
        values, rows, starts, row_curvature, means, totals, shifts = csc
    pulls, longest = weights.copy(), 0
    for problem in range(len(problems) - 1):
        sweeps, is_moving = 0, True
        while is_moving and sweeps < most_sweeps:
            sweeps, is_moving = sweeps + 1, False
            for block in range(problems[problem], problems[problem + 1]):
                first, last, square = blocks[block], blocks[block + 1], 0.0
                for cell in range(first, last):
                    owner, column, slope = owners[cell], columns[cell], gradient[cell]
                    if gram is not None:
                        slope += moved[owner, column]
                    if csc is not None:
                        slope -= means[owner, column] * shifts[owner]
                        for at in range(starts[column], starts[column + 1]):
                            slope += values[at] * moved[owner, rows[at]]
                    pull = curvature[cell] * weights[cell] - slope
                    pulls[cell] = pull if pull > lowest else lowest
                    square += pulls[cell] * pulls[cell]

                # The block's minimiser is pull / (curvature + l2 + l1 / norm).
                excess, norm = math.sqrt(square) - l1[first], 0.0
                if excess > 0 and last == first + 1:
                    norm = excess / (curvature[first] + l2[first])
                elif excess > 0:
                    for _ in range(50):  # Newton's method on the secular equation, from below
                        total = rate = 0.0
                        for cell in range(first, last):
                            stiffness = curvature[cell] + l2[cell]
                            divisor = stiffness * norm + l1[first]
                            term = pulls[cell] * pulls[cell] / (divisor * divisor)
                            total, rate = total + term, rate + term * stiffness / divisor
                        rise = total * (math.sqrt(total) - 1) / rate
                        norm += rise
                        if rise <= 1e-10 * norm:
                            break

                for cell in range(first, last):
                    new = 0.0
                    if norm > 0:
                        new = pulls[cell] / (curvature[cell] + l2[cell] + l1[first] / norm)
                    step = new - weights[cell]
                    if step == 0:
                        continue
                    weights[cell], owner, column = new, owners[cell], columns[cell]
                    is_moving |= abs(step) * (curvature[cell] + l2[cell]) > tolerance[cell]
                    if gram is not None:
                        size = np.uint64(sizes[owner])  # unsigned indices let the loop vectorise
                        start = np.uint64(offsets[owner] + column * sizes[owner])
                        for other in range(size):
                            moved[owner, other] += step * products[start + other]
                    if csc is not None:
                        shifts[owner] += step * means[owner, column] * totals[owner]
                        for at in range(starts[column], starts[column + 1]):
                            row = rows[at]
                            moved[owner, row] += step * values[at] * row_curvature[owner, row]
        if sweeps + is_moving > longest:
            longest = sweeps + is_moving
    return longest


@_kernel
def multiply(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add `weights @ x.T` to `out` for a CSC `x`, skipping the weights that are zero."""
    for owner in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            weight = weights[owner, column]
            if weight != 0:
                for at in range(starts[column], starts[column + 1]):
                    out[owner, rows[at]] += weight * values[at]


@_kernel
def multiply_transposed(
    values: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    vectors: np.ndarray,
    mask: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` to `vectors @ x` for a CSC `x`, only where `mask` holds."""
    for owner in range(mask.shape[0]):
        for column in range(mask.shape[1]):
            if mask[owner, column]:
                total = 0.0
                for at in range(starts[column], starts[column + 1]):
                    total += values[at] * vectors[owner, rows[at]]
                out[owner, column] = total
