"""One step: minimise the past's quadratic, a block's quadratic and the penalty.

Each step is taken twice. The second, at a lower penalty, gives a probe for the next block to judge.
"""

import dataclasses

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream import descent
from radar_jax.estimators._stream.block import Block, Part
from radar_jax.estimators._stream.penalty import Penalty
from radar_jax.estimators._stream.summary import COMMON, Past, Summary

Array = np.ndarray
_PROBE = 0.85  # of the penalty: near enough for the two solutions to be equally well converged
_BOTH = np.array([1, _PROBE])[:, None, None, None]
# A common column outside the working set needs this much more evidence: without cross terms, its
# pull still holds what related columns have since explained.
_DOUBT = 2.0
_TOLERANCE = 0.02  # the gain of a last sweep, in units of what one parameter gains by chance
_STEP_WORK = 2**22  # multiplications for one output's sweeps, which the next step carries on
_FEWEST_SWEEPS = 8
_POLISH_WORK, _MOST_SWEEPS, _GROUP_ROUNDS = 2**28, 100_000, 200


def whole_step(summary: Summary, penalty: Penalty) -> Array:
    """Solve in place, when the working set is every column. Return the model's change."""
    coefs, pulls = _solve_working(summary, penalty, _terms(summary, penalty, summary.working))
    change = coefs[0] - summary.coef
    summary.fields[:2], summary.pull[:] = coefs, pulls[0]
    return np.asarray(change)


def wide_step(
    summary: Summary,
    past: Past,
    past_gram: Array,
    blocks: tuple[Block, Part],
    moments: Array,
    h: Array,
    penalty: Penalty,
) -> tuple[Array, Array]:
    """Solve in place: the working set, and then the rest.

    `blocks` are the block and its working set's columns. Return how far the rows' scores moved, and
    how far the score at the past's mean did.
    """
    (block, narrow), working, fields = blocks, summary.working, summary.fields
    coefs, _ = _solve_working(summary, penalty, _terms(summary, penalty, working))
    inner, shifts = descent.working_changes(coefs, working, fields, block.origin, past.offset)
    moves = narrow.scores(inner)

    others = _lowered(penalty).candidates(summary, moments[0, 0])
    terms = _terms(summary, penalty, others)
    if not penalty.is_fixed:
        _doubt(terms, others, summary.presence, summary.total)
    state = fields, block.origin, moments[1], tuple(past)
    outer = descent.descend_rows(
        tuple(block.columns(others)), others, *state, terms, penalty.lowest, h, moves, shifts
    )

    moved = moves[0] + shifts[0, :, :1]
    descent.lower_pull(fields, block.pull_back(h * moved), block.origin, tuple(past), shifts)
    descent.apply_changes(fields, working, inner, past_gram, others, outer, past.diagonal)
    return moved, shifts[0, :, 1]


def polished(summary: Summary, penalty: Penalty, tol: float) -> Summary:
    """The summary with its working set solved to convergence, for a fixed `alpha`."""
    new = dataclasses.replace(summary, fields=summary.fields.copy())
    rounds, working = _GROUP_ROUNDS if penalty.is_grouped else 1, summary.working
    for _ in range(rounds):
        terms = penalty.terms(new, working)[None]
        (coef,), (pull,) = _solve_working(new, penalty, terms, _POLISH_WORK // rounds, tol**2)
        gains = ((coef - new.coef[:, working]) ** 2 * new.diagonal[:, working]).sum(axis=1)
        new.coef[:, working], new.pull[:, working] = coef, pull
        if np.all(gains <= tol**2 * penalty.noise):
            break
    return new


def _solve_working(
    summary: Summary,
    penalty: Penalty,
    terms: Array,
    work: int = _STEP_WORK,
    tolerance: float = _TOLERANCE,
) -> tuple[Array, Array]:
    """The working set's best coefficients with the others held, and their pulls, for each term."""
    if penalty.structure.l1_ratio < 1:  # evening out equal columns gains very little a sweep
        tolerance = min(tolerance, _TOLERANCE**3)
    sweeps = min(max(work // max(len(summary.working) ** 2, 1), _FEWEST_SWEEPS), _MOST_SWEEPS)
    limits = penalty.lowest, sweeps, tolerance, penalty.noise
    return descent.descend_gram(summary.gram, summary.fields, summary.working, terms, *limits)


def _terms(summary: Summary, penalty: Penalty, chosen: Array) -> Array:
    """The penalty's terms for the model and its probe, stacked."""
    terms = penalty.terms(summary, chosen)
    if penalty.is_fixed or penalty.is_grouped:
        return np.array([terms, _lowered(penalty).terms(summary, chosen)])
    return np.asarray(_BOTH * terms)


@kernel
def _doubt(terms: Array, chosen: Array, presence: Array, total: Array) -> None:
    """Raise both thresholds of the common columns among those chosen."""
    least = COMMON * total.sum()
    for place, j in enumerate(chosen):
        present = 0.0
        for k in range(len(total)):
            present += presence[k, j]
        if present >= least:
            for k in range(len(total)):
                terms[0, 0, k, place] *= _DOUBT
                terms[1, 0, k, place] *= _DOUBT


def _lowered(penalty: Penalty) -> Penalty:
    return penalty if penalty.is_fixed else penalty._replace(strength=_PROBE * penalty.strength)
