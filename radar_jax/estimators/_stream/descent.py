"""Coordinate descent on a quadratic with a weighted elastic net penalty, one output at a time.

A first axis of length two is for the model and its probe.
"""

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel
from radar_jax.estimators._stream.summary import COEF, DIAGONAL, MEAN, PROBE, PULL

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
    grams: Array,
    fields: Array,
    working: Array,
    terms: Array,
    lowest: float,
    sweeps: int,
    tolerance: float,
    noise: Array,
) -> tuple[Array, Array]:
    """The working set's coefficients and pulls, once a sweep gains under `tolerance` · `noise`."""
    coefs, pulls = np.empty(terms[:, 0].shape), np.empty(terms[:, 0].shape)
    for turn in range(len(grams) * len(terms)):
        k, p = divmod(turn, len(terms))
        gram, coef, pull = grams[k], coefs[p, k], pulls[p, k]
        for j in range(len(working)):
            coef[j], pull[j] = fields[COEF, k, working[j]], fields[PULL, k, working[j]]
        for _ in range(sweeps):
            gain = 0.0
            for j in range(len(coef)):
                curvature = gram[j, j]
                alone = pull[j] + curvature * coef[j]
                new = shrink(alone, curvature, terms[p, 0, k, j], terms[p, 1, k, j], lowest)
                change = new - coef[j]
                if change != 0:
                    coef[j] = new
                    gain += curvature * change * change
                    for other in range(len(coef)):
                        pull[other] -= change * gram[j, other]
            if gain <= tolerance * noise[k]:
                break
    return coefs, pulls


@kernel
def working_changes(
    coefs: Array, working: Array, fields: Array, origin: Array, offset: Array
) -> tuple[Array, Array]:
    """The changes that lead to these coefficients, and their `shifts` for `descend_rows`."""
    changes, shifts = np.empty(coefs.shape), np.zeros((2, len(offset), 2))
    for p, new in enumerate(coefs):
        for k in range(len(offset)):
            for place, j in enumerate(working):
                changes[p, k, place] = change = new[k, place] - fields[COEF, k, j]
                shifts[p, k, 0] -= change * (fields[MEAN, k, j] - origin[j])
                shifts[p, k, 1] += change * offset[k, j]
    return changes, shifts


@ordered_kernel
def descend_rows(
    columns: tuple[Array, ...],
    chosen: Array,
    fields: Array,
    origin: Array,
    sums: Array,
    past: tuple[Array, ...],
    terms: Array,
    lowest: float,
    h: Array,
    moves: Array,
    shifts: Array,
) -> Array:
    """One sweep over columns outside the working set. Return their changes.

    The block's rows supply its cross terms, and the past acts as one more row, at its mean. Row i's
    score has moved by moves[i] + shifts[0] since `pull` was exact, and the past's by shifts[1].
    Both are kept up to date. `sums` are the block's of h · x.
    """
    (firsts, lasts, rows, values), (past_total, offset, _) = columns, past
    threshold, probe_threshold = terms[0, 0], terms[1, 0]
    ridge, probe_ridge = terms[0, 1], terms[1, 1]
    changes = np.zeros((2, *threshold.shape))
    for k in range(len(h)):
        weights, model, probe = h[k], moves[0, k], moves[1, k]
        common, behind = shifts[0, k, 0], shifts[0, k, 1]
        probe_common, probe_behind = shifts[1, k, 0], shifts[1, k, 1]
        for place in range(len(chosen)):
            j, first, last = np.uint64(chosen[place]), firsts[place], lasts[place]
            coef, pull, diagonal = fields[COEF, k, j], fields[PULL, k, j], fields[DIAGONAL, k, j]
            if (coef == 0) & (abs(pull) <= probe_threshold[k, place]):
                continue
            is_full, lost, probe_lost = last - first == len(weights), 0.0, 0.0
            if is_full:
                lost, probe_lost = _full_products(values[first:last], weights, model, probe)
            else:
                for cell in range(first, last):
                    weighted = weights[rows[cell]] * values[cell]
                    lost += weighted * model[rows[cell]]
                    probe_lost += weighted * probe[rows[cell]]
            centre = fields[MEAN, k, j] - origin[j]
            alone, past_sum = pull + diagonal * coef, past_total[k] * (centre + offset[k, j])
            lost += common * sums[k, j] + behind * past_sum
            probe_lost += probe_common * sums[k, j] + probe_behind * past_sum
            bar, probe_bar = threshold[k, place], probe_threshold[k, place]
            one = shrink(alone - lost, diagonal, bar, ridge[k, place], lowest) - coef
            one = 0.0 if (coef == 0) & (abs(pull) <= bar) else one
            other = shrink(alone - probe_lost, diagonal, probe_bar, probe_ridge[k, place], lowest)
            other -= coef
            changes[0, k, place], changes[1, k, place] = one, other
            common, behind = common - one * centre, behind + one * offset[k, j]
            probe_common -= other * centre
            probe_behind += other * offset[k, j]
            if (one == 0) & (other == 0):
                continue
            if is_full:
                _add_full(values[first:last], one, other, model, probe)
            else:
                for cell in range(first, last):
                    i, x = rows[cell], values[cell]
                    model[i] += one * x
                    probe[i] += other * x
        shifts[0, k, 0], shifts[0, k, 1] = common, behind
    return changes


@kernel
def _full_products(x: Array, h: Array, model: Array, probe: Array) -> tuple[float, float]:
    one = other = 0.0
    for i in range(len(x)):
        one += h[i] * x[i] * model[i]
        other += h[i] * x[i] * probe[i]
    return one, other


@kernel
def _add_full(x: Array, one: float, other: float, model: Array, probe: Array) -> None:
    for i in range(len(x)):
        model[i] += one * x[i]
        probe[i] += other * x[i]


@kernel
def lower_pull(
    fields: Array, lost: Array, origin: Array, past: tuple[Array, ...], shifts: Array
) -> None:
    """Take from the pull what the block's rows have `lost`, and what the past's mean has."""
    past_total, offset, _ = past
    for k in range(len(lost)):
        pull, mean, past_move = fields[PULL, k], fields[MEAN, k], past_total[k] * shifts[0, k, 1]
        for j in range(len(origin)):
            pull[j] -= lost[k, j] + past_move * ((mean[j] - origin[j]) + offset[k, j])


@kernel
def apply_changes(
    fields: Array,
    working: Array,
    inner: Array,
    past_gram: Array,
    others: Array,
    outer: Array,
    past_diagonal: Array,
) -> None:
    """Move the model and its probe, and take from the pull what the past's curvature undoes."""
    for k in range(fields.shape[1]):
        coef, probe, pull = fields[COEF, k], fields[PROBE, k], fields[PULL, k]
        for j in range(len(coef)):
            probe[j] = coef[j]
        for place, j in enumerate(working):
            undone = 0.0
            for other in range(len(working)):
                undone += past_gram[k, place, other] * inner[0, k, other]
            pull[j] -= undone
            coef[j], probe[j] = coef[j] + inner[0, k, place], coef[j] + inner[1, k, place]
        for place, j in enumerate(others):
            pull[j] -= past_diagonal[k, j] * outer[0, k, place]
            coef[j], probe[j] = coef[j] + outer[0, k, place], coef[j] + outer[1, k, place]
