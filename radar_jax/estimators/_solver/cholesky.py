"""Exact steps on the support, from a Cholesky factor that is updated as cells enter and leave.

The factor is lower triangular and packed row after row, so a new row moves nothing.
"""

import math

import numpy as np
from scipy.linalg import lapack

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._solver.sweeps import GRADIENT, L1, L2, WEIGHT

Array = np.ndarray
# Of the diagonal. A column that depends on others then gives a long step that changes no score,
# and which ends where one of them reaches zero.
JITTER = 1e-13
_FEW = 64  # cells: for more, LAPACK builds a new factor faster
_SLOPE, _STEP, _OLD, _COSINE, _SINE = range(5)


class Factor:
    """Of the Hessian plus the ridge, on the first `size` cells of `members`."""

    def __init__(self) -> None:
        self.packed, self.members, self.size = np.empty(0), np.empty(0, np.int64), 0
        self.ridge, self.sweeps_without = b"", 0

    def price(self, terms: Array) -> int:
        """The sweeps still to make before they have cost as much as bringing the factor up."""
        if not terms[L2].tobytes().startswith(self.ridge):
            self.size, self.ridge = 0, b""
        support = np.count_nonzero(terms[WEIGHT])
        cost = (support**3 - self.size**3) // (6 * terms.shape[1] * support + 1)
        return int(cost - self.sweeps_without)

    def step(self, matrix: Array, terms: Array, positive: bool) -> None:
        width = terms.shape[1]
        if width > len(self.members):
            packed, members = np.empty(width * (width + 1) // 2), np.empty(width, np.int64)
            used = self.size * (self.size + 1) // 2
            packed[:used], members[: self.size] = self.packed[:used], self.members[: self.size]
            self.packed, self.members = packed, members
        if not self.size and len(cells := np.flatnonzero(terms[WEIGHT])) > _FEW:
            part = matrix.take(cells, 0).take(cells, 1)
            np.einsum("ii->i", part)[:] = (part.diagonal() + terms[L2, cells]) * (1 + JITTER)
            upper, has_failed = lapack.dpotrf(part.T, clean=False, overwrite_a=True)
            if not has_failed:  # or else cell by cell, which copes with dependent ones
                packed, self.size = lapack.dtrttp(upper)[0], len(cells)
                self.packed[: len(packed)], self.members[: self.size] = packed, cells
        state = self.packed, self.members, self.size, np.empty((5, width))
        self.size = _step_on_support(matrix, terms, positive, *state)
        self.ridge, self.sweeps_without = terms[L2].tobytes(), 0


@kernel
def _step_on_support(
    matrix: Array, terms: Array, positive: bool, factor: Array, members: Array, size: int, w: Array
) -> int:
    """With signs held the problem is linear. Go to its solution, dropping what reaches zero.

    `w` is scratch space. Returns the factor's new size.
    """
    width = len(matrix)
    for cell in range(width):
        weight = terms[WEIGHT, cell]
        if (weight != 0 and terms[L1, cell] == np.inf) or (positive and weight < 0):
            return size  # a start that the penalty forbids, which a sweep will mend
    for place in range(size - 1, -1, -1):
        if terms[WEIGHT, members[place]] == 0:
            _remove(factor, members, size, place, w)
            size -= 1
    for cell in range(width):
        w[_OLD, cell] = w[_STEP, cell] = terms[WEIGHT, cell]
    for place in range(size):
        w[_STEP, members[place]] = 0
    for cell in range(width):
        if w[_STEP, cell] != 0:
            row = factor[size * (size + 1) // 2 :]
            for place in range(size):
                row[place] = matrix[cell, members[place]]
            diagonal = matrix[cell, cell] + terms[L2, cell]
            left = diagonal - _solve_lower(factor, size, row)
            row[size], members[size] = math.sqrt(abs(left) + JITTER * diagonal), cell
            size += row[size] > 0

    step = w[_STEP]
    for place in range(size):
        cell = members[place]
        rate = terms[L2, cell] + terms[L1, cell] / abs(terms[WEIGHT, cell])
        w[_SLOPE, cell] = terms[GRADIENT, cell] + rate * terms[WEIGHT, cell]
    while size:
        for place in range(size):
            step[place] = -w[_SLOPE, members[place]]
        _solve_lower(factor, size, step)
        for place in range(size - 1, -1, -1):
            start = np.uint64(place * (place + 1) // 2)
            step[place] = value = step[place] / factor[start + np.uint64(place)]
            for other in range(np.uint64(place)):
                step[other] -= value * factor[start + other]
        length, first = 1.0, -1
        for place in range(size):
            weight, has_corner = terms[WEIGHT, members[place]], terms[L1, members[place]] > 0
            if (positive or has_corner) and weight * (weight + length * step[place]) < 0:
                length, first = -weight / step[place], place
        for place in range(size):
            terms[WEIGHT, members[place]] += length * step[place]
            w[_SLOPE, members[place]] *= 1 - length
        if first < 0:
            break
        terms[WEIGHT, members[first]] = 0
        _remove(factor, members, size, first, w)
        size -= 1

    for cell in range(width):
        change = terms[WEIGHT, cell] - w[_OLD, cell]
        if change != 0:
            for other in range(width):
                terms[GRADIENT, other] += change * matrix[cell, other]
    return size


@kernel
def _solve_lower(factor: Array, size: int, vector: Array) -> float:
    """In place. Returns the solution's squared norm."""
    squares = 0.0
    for place in range(size):
        start, value = np.uint64(place * (place + 1) // 2), vector[place]
        for other in range(np.uint64(place)):
            value -= factor[start + other] * vector[other]
        vector[place] = value = value / factor[start + np.uint64(place)]
        squares += value * value
    return squares


@kernel
def _remove(factor: Array, members: Array, size: int, gone: int, w: Array) -> None:
    """Move the later rows up, and rotate each pair of columns to keep the factor triangular."""
    for row in range(gone, size - 1):
        members[row] = members[row + 1]
        target, source = row * (row + 1) // 2, (row + 1) * (row + 2) // 2
        for k in range(gone):
            factor[target + k] = factor[source + k]
        carry = factor[source + gone]
        for k in range(gone, row):
            value = factor[source + k + 1]
            factor[target + k] = w[_COSINE, k] * carry + w[_SINE, k] * value
            carry = w[_COSINE, k] * value - w[_SINE, k] * carry
        value = factor[source + row + 1]
        factor[target + row] = norm = math.sqrt(carry * carry + value * value)
        w[_COSINE, row], w[_SINE, row] = carry / norm, value / norm
