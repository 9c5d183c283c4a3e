"""The loops that NumPy cannot vectorise.

They keep to scalars and plain arrays, which Numba compiles quickly. A *cell* is one coefficient:
`owners` gives its fold and output, as a row of the work arrays, and `columns` its column.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import kernel

_MOST_ROOT_STEPS = 50


class Cells(NamedTuple):
    """The terms of a penalised quadratic, cell by cell, with each block's cells adjacent."""

    owners: np.ndarray
    columns: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray  # a diagonal that bounds the block's Hessian
    stiffness: np.ndarray  # that, plus the l2 penalty
    l1: np.ndarray
    tolerance: np.ndarray


@kernel
def descend(
    weights: np.ndarray,
    cells: Cells,
    blocks: np.ndarray | None,
    problems: np.ndarray,
    order: np.ndarray,
    pulls: np.ndarray,
    lowest: float,
    most_sweeps: int,
    moved: np.ndarray,
    gram: tuple[np.ndarray, ...] | None,
    csc: tuple[np.ndarray, ...] | None,
) -> int:
    """Block coordinate descent on `weights`, in place. Returns the most sweeps that a problem took.

    `blocks` bounds the cells that share a norm, if any do, and `problems` the blocks that interact.
    `order` and `pulls` are scratch space, and `lowest` is the bound on a weight. `moved` gathers
    the step's effect: on the gradient for a `gram`, on the rows' slopes for a `csc`. A problem that
    has not converged counts one sweep more than `most_sweeps`.

    This is one function because each further one adds to the first fit's wait. Numba compiles no
    branch for an argument that is None.
    """
    owners, columns, gradient, curvature, stiffness, l1, tolerance = cells
    if gram is not None:
        products, offsets, sizes = gram
    if csc is not None:
        values, rows, starts, row_curvature, means, totals, shifts = csc
    longest, random = 0, 1
    for problem in range(len(problems) - 1):
        sweeps, is_moving = 0, True
        while is_moving and sweeps < most_sweeps:
            sweeps, is_moving = sweeps + 1, False
            for turn in range(problems[problem], problems[problem + 1]):
                # Shuffle on the way: a fixed order crawls when columns share a common factor.
                random = (random * 1664525 + 1013904223) & 0xFFFFFFFF
                drawn = turn + (random * (problems[problem + 1] - turn) >> 32)
                block, order[drawn] = order[drawn], order[turn]
                order[turn] = block
                first, last = block, block + 1
                if blocks is not None:
                    first, last = blocks[first], blocks[last]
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

                if blocks is not None:
                    _shrink_block(pulls, stiffness, l1[first], first, last)
                for cell in range(first, last):
                    new = pulls[cell]
                    if blocks is None:
                        excess = abs(new) - l1[cell]
                        new = math.copysign(excess, new) / stiffness[cell] if excess > 0 else 0.0
                    step = new - weights[cell]
                    if step == 0:
                        continue
                    weights[cell], owner, column = new, owners[cell], columns[cell]
                    is_moving |= abs(step) * stiffness[cell] > tolerance[cell]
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


@kernel
def _shrink_block(
    pulls: np.ndarray, stiffness: np.ndarray, l1: float, first: int, last: int
) -> None:
    """Replace a block's pulls by the w that minimises stiffness · w² / 2 - pulls · w + l1 · ‖w‖.

    That is pulls / (stiffness + l1 / ‖w‖), and Newton's method finds ‖w‖ from below.
    """
    norm = 0.0
    for _ in range(_MOST_ROOT_STEPS if l1 > 0 else 0):
        total = rate = 0.0
        for cell in range(first, last):
            divisor = stiffness[cell] * norm + l1
            term = pulls[cell] * pulls[cell] / (divisor * divisor)
            total, rate = total + term, rate + term * stiffness[cell] / divisor
        if total <= 1:
            break
        rise = (math.sqrt(total) - 1) * (total / rate)
        norm += rise
        if rise <= 1e-10 * norm:
            break
    for cell in range(first, last):
        pulls[cell] /= stiffness[cell] + (l1 / norm if l1 > 0 else 0.0)


@kernel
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


@kernel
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
