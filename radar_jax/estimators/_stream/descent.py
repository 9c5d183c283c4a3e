"""Coordinate descent on a quadratic with a weighted elastic net penalty, one output at a time."""

import numpy as np

from radar_jax.estimators._stream.compiled import kernel

Array = np.ndarray


@kernel
def shrink(alone: float, curvature: float, threshold: float, ridge: float, lowest: float) -> float:
    """The θ ≥ lowest that minimises (curvature + ridge) θ²/2 − alone · θ + threshold · |θ|."""
    excess = abs(alone) - threshold
    if excess <= 0 or curvature <= 0:
        return 0.0
    return max(np.copysign(excess, alone) / (curvature + ridge), lowest)


@kernel
def descend_gram(
    gram: Array,
    coef: Array,
    pull: Array,
    threshold: Array,
    ridge: Array,
    lowest: float,
    sweeps: int,
    tolerance: float,
) -> None:
    """Update `coef` and `pull` until a sweep gains less than `tolerance`."""
    for _ in range(sweeps):
        gain = 0.0
        for j in range(len(coef)):
            curvature = gram[j, j]
            new = shrink(pull[j] + curvature * coef[j], curvature, threshold[j], ridge[j], lowest)
            change = new - coef[j]
            if change != 0:
                coef[j], line = new, gram[j]
                gain += curvature * change * change
                for other in range(len(coef)):
                    pull[other] -= change * line[other]
        if gain <= tolerance:
            break


@kernel
def descend_rows(
    starts: Array,
    rows: Array,
    values: Array,
    h: Array,
    moves: Array,
    shifts: Array,
    past_total: float,
    table: Array,
    lowest: float,
    sweeps: int,
) -> Array:
    """New coefficients for columns outside the working set.

    The block's rows supply its cross terms, and the past acts as one more row, at its mean. Row i's
    score has moved by moves[i] + shifts[0] since `pull` was exact, and the past's by shifts[1].
    Both are kept up to date.
    """
    coef, pull, diagonal, past_diagonal = table[0], table[1], table[2], table[3]
    centre, offset, threshold, ridge = table[4], table[5], table[6], table[7]
    new = coef.copy()
    common, past = shifts[0], shifts[1]
    for _ in range(sweeps):
        for j in range(len(coef)):
            if abs(pull[j]) <= threshold[j] and coef[j] == 0:
                continue
            first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
            lost = 0.0
            for cell in range(first, last):
                lost += h[rows[cell]] * values[cell] * (moves[rows[cell]] + common)
            lost += past_total * past * (centre[j] + offset[j])
            lost += past_diagonal[j] * (new[j] - coef[j])
            alone = pull[j] - lost + diagonal[j] * new[j]
            value = shrink(alone, diagonal[j], threshold[j], ridge[j], lowest)
            change = value - new[j]
            if change != 0:
                new[j] = value
                common -= change * centre[j]
                past += change * offset[j]
                for cell in range(first, last):
                    moves[rows[cell]] += change * values[cell]
    shifts[0], shifts[1] = common, past
    return new
