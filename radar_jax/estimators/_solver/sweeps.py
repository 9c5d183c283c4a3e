"""Coordinate descent, and products with sparse columns.

The loops keep to scalars and plain arrays, which Numba compiles quickly. A column that has every
row is read without its indices, which lets the loop vectorise.
"""

import math

import numpy as np

from radar_jax.estimators._compiled import kernel

Array = np.ndarray
# The rows of `terms`, which has a column for each cell, output after output.
WEIGHT, GRADIENT, L1, L2, TOLERANCE, DIAGONAL, PROPOSAL = range(7)
_MOST_ROOT_STEPS = 50


@kernel
def sweep(
    terms: Array,
    positive: bool,
    order: Array,
    most: int,
    blocks: tuple[Array, ...] | None,
    gram: Array | None,
    csc: tuple[Array, ...] | None,
) -> int:
    """Move each block that violates its conditions, until a sweep finds none.

    Returns the sweeps made, or `most` + 1 if the last still moved. Numba compiles no branch for an
    argument that is None, so one function serves both kinds of Hessian and of penalty.
    """
    if blocks is not None:
        members, bounds = blocks
    if gram is not None:
        width = gram.shape[1]
    if csc is not None:  # `moved` and `shifts` gather the effect on the rows and on their mean
        values, rows, starts, right, right_rows, right_starts = csc[:6]
        columns, curvature, means, totals, initial, moved, shifts = csc[6:]
        width = len(columns)
    random = order[0] + most
    for made in range(1, most + 1):
        has_moved = False
        for turn in range(len(order)):
            # Shuffle on the way: a fixed order crawls when columns share a common factor.
            random = (random * 1664525 + 1013904223) & 0xFFFFFFFF
            drawn = turn + (random * (len(order) - turn) >> 32)
            block, order[drawn] = order[drawn], order[turn]
            order[turn] = block
            first, last = block, block + 1
            if blocks is not None:
                first, last = bounds[block], bounds[block + 1]

            for place in range(first, last):
                cell, output, j = place, 0, place
                if blocks is not None:
                    cell = members[place]
                    output, j = divmod(cell, width)
                if csc is not None:
                    low, high = starts[columns[j]], starts[columns[j] + 1]
                    slope = initial[cell] - means[output, j] * shifts[output]
                    if high - low == moved.shape[1]:
                        for row in range(high - low):
                            slope += values[low + row] * moved[output, row]
                    else:
                        for at in range(low, high):
                            slope += values[at] * moved[output, rows[at]]
                    terms[GRADIENT, cell] = slope
            if blocks is None:
                if not _propose(terms, block, positive):
                    continue
            elif not _propose_block(terms, members[first:last], positive):
                continue

            for place in range(first, last):
                cell, output, j = place, 0, place
                if blocks is not None:
                    cell = members[place]
                    output, j = divmod(cell, width)
                step = terms[PROPOSAL, cell] - terms[WEIGHT, cell]
                if step == 0:
                    continue
                terms[WEIGHT, cell], has_moved = terms[PROPOSAL, cell], True
                if gram is not None:  # unsigned indices let the loop vectorise
                    own, start = output % len(gram), np.uint64(output * width)
                    for other in range(np.uint64(width)):
                        terms[GRADIENT, start + other] += step * gram[own, j, other]
                if csc is not None:
                    shifts[output] += step * means[output, j] * totals[output]
                    low, high = right_starts[columns[j]], right_starts[columns[j] + 1]
                    if high - low == moved.shape[1]:
                        for row in range(high - low):
                            moved[output, row] += step * right[low + row] * curvature[output, row]
                    else:
                        for at in range(low, high):
                            row = right_rows[at]
                            moved[output, row] += step * right[at] * curvature[output, row]
        if not has_moved:
            return made
    return most + 1


@kernel
def _propose(terms: Array, cell: int, positive: bool) -> bool:
    """Soft thresholding. Returns whether the cell is to move."""
    old, stiffness = terms[WEIGHT, cell], terms[DIAGONAL, cell] + terms[L2, cell]
    pull = terms[DIAGONAL, cell] * old - terms[GRADIENT, cell]
    excess = (pull if positive else abs(pull)) - terms[L1, cell]
    new = math.copysign(excess, pull) / stiffness if excess > 0 and stiffness > 0 else 0.0
    terms[PROPOSAL, cell] = new
    return bool(
        abs(new - old) * stiffness > terms[TOLERANCE, cell] or (old != 0 and new * old <= 0)
    )


@kernel
def _propose_block(terms: Array, cells: Array, positive: bool) -> bool:
    """Minimise a bound: the block's Hessian is at most its size times its diagonal.

    The minimiser is pull / (stiffness + l1 / ‖w‖), and Newton's method finds ‖w‖ from below.
    """
    l1, size, old_norm, pressure = terms[L1, cells[0]], len(cells), 0.0, 0.0
    for cell in cells:
        pull = size * terms[DIAGONAL, cell] * terms[WEIGHT, cell] - terms[GRADIENT, cell]
        terms[PROPOSAL, cell] = pull = 0.0 if positive and pull < 0 else pull
        old_norm, pressure = old_norm + terms[WEIGHT, cell] ** 2, pressure + pull * pull
    old_norm, pressure, is_violated = math.sqrt(old_norm), math.sqrt(pressure), False
    for cell in cells:
        old, violation = terms[WEIGHT, cell], pressure - l1
        if old_norm > 0:
            slope = terms[GRADIENT, cell] + old * (terms[L2, cell] + l1 / old_norm)
            violation = -slope if positive and old <= 0 else abs(slope)
        is_violated |= not violation <= terms[TOLERANCE, cell] or (positive and old < 0)
    if not is_violated:
        return False
    norm = 0.0
    for _ in range(_MOST_ROOT_STEPS if 0 < l1 < pressure else 0):
        total = rate = 0.0
        for cell in cells:
            stiffness = size * terms[DIAGONAL, cell] + terms[L2, cell]
            term = (terms[PROPOSAL, cell] / (stiffness * norm + l1)) ** 2
            total, rate = total + term, rate + term * stiffness / (stiffness * norm + l1)
        rise = (math.sqrt(total) - 1) * (total / rate) if rate > 0 else 0.0
        norm += rise
        if rise <= 1e-10 * norm:
            break
    for cell in cells:
        stiffness = size * terms[DIAGONAL, cell] + terms[L2, cell] + (l1 / norm if l1 > 0 else 0.0)
        terms[PROPOSAL, cell] = terms[PROPOSAL, cell] / stiffness if stiffness > 0 else 0.0
    return True


@kernel
def add_columns(
    values: Array, rows: Array, starts: Array, columns: Array, weights: Array, out: Array
) -> None:
    """out += x[:, columns] @ weights, skipping the weights that are zero."""
    for j in range(len(columns)):
        weight, low, high = weights[j], starts[columns[j]], starts[columns[j] + 1]
        if weight != 0 and high - low == len(out):
            for row in range(high - low):
                out[row] += weight * values[low + row]
        elif weight != 0:
            for at in range(low, high):
                out[rows[at]] += weight * values[at]


@kernel
def column_products(
    values: Array, rows: Array, starts: Array, columns: Array, vector: Array, out: Array
) -> None:
    """Set the rows of `out` to vector @ x[:, columns], and the same for the squares of x."""
    for j in range(len(columns)):
        total, squares, low, high = 0.0, 0.0, starts[columns[j]], starts[columns[j] + 1]
        if high - low == len(vector):
            for row in range(high - low):
                term = values[low + row] * vector[row]
                total, squares = total + term, squares + term * values[low + row]
        else:
            for at in range(low, high):
                term = values[at] * vector[rows[at]]
                total, squares = total + term, squares + term * values[at]
        out[0, j], out[1, j] = total, squares
