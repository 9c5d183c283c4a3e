"""Coordinate descent on a quadratic with a weighted elastic net penalty, one output at a time."""

import numpy as np

from radar_jax.estimators._compiled import kernel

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
    chosen: Array,
    fields: tuple[Array, ...],
    threshold: Array,
    ridge: Array,
    lowest: float,
    past_total: Array,
    h: Array,
    moves: Array,
    shifts: Array,
) -> Array:
    """One sweep over columns outside the working set. Return their changes.

    The block's rows supply its cross terms, and the past acts as one more row, at its mean. Row i's
    score has moved by moves[i] + shifts[0] since `pull` was exact, and the past's by shifts[1].
    Both are kept up to date.
    """
    coef, pull, diagonal, centre, offset = fields
    changes = np.zeros(threshold.shape)
    for k in range(len(h)):
        weights, moved = h[k], moves[k]
        for place in range(len(chosen)):
            j, bar = chosen[place], threshold[k, place]
            if abs(pull[k, j]) <= bar and coef[k, j] == 0:
                continue
            first, last = np.uint64(starts[place]), np.uint64(starts[place + 1])
            common, is_full = shifts[k, 0], starts[place + 1] - starts[place] == len(moved)
            lost = past_total[k] * shifts[k, 1] * (centre[k, j] + offset[k, j])
            if is_full:  # the same sum, in a form that vectorises
                for i in range(last - first):
                    lost += weights[i] * values[first + i] * (moved[i] + common)
            else:
                for cell in range(first, last):
                    lost += weights[rows[cell]] * values[cell] * (moved[rows[cell]] + common)
            alone = pull[k, j] - lost + diagonal[k, j] * coef[k, j]
            change = shrink(alone, diagonal[k, j], bar, ridge[k, place], lowest) - coef[k, j]
            changes[k, place] = change
            shifts[k, 0] -= change * centre[k, j]
            shifts[k, 1] += change * offset[k, j]
            if is_full:
                for i in range(last - first):
                    moved[i] += change * values[first + i]
            elif change != 0:
                for cell in range(first, last):
                    moved[rows[cell]] += change * values[cell]
    return changes


@kernel
def lower_pull(pull: Array, lost: Array, centre: Array, offset: Array, past_move: Array) -> None:
    """Take from `pull` what the block's rows have `lost`, and what the past's mean has."""
    for k in range(len(pull)):
        for j in range(pull.shape[1]):
            pull[k, j] -= lost[k, j] + past_move[k] * (centre[k, j] + offset[k, j])


@kernel
def mean_shifts(changes: Array, chosen: Array, centre: Array, offset: Array) -> Array:
    """The `shifts` of `descend_rows` that follow from each set of changes to the chosen columns."""
    shifts = np.zeros((len(changes), len(centre), 2))
    for p in range(len(changes)):
        for k in range(len(centre)):
            for place, j in enumerate(chosen):
                shifts[p, k, 0] -= changes[p, k, place] * centre[k, j]
                shifts[p, k, 1] += changes[p, k, place] * offset[k, j]
    return shifts


@kernel
def add_at(values: Array, chosen: Array, changes: Array) -> None:
    """`values[:, chosen] += changes`, several times as fast."""
    for k in range(len(values)):
        for place, j in enumerate(chosen):
            values[k, j] += changes[k, place]
