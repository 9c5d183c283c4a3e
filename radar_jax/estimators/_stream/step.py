"""One step: minimise the past's quadratic, a block's quadratic and the penalty.

Each step is taken twice. The second, at a lower penalty, gives a probe for the next block to judge.
"""

import dataclasses

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream import descent
from radar_jax.estimators._stream.block import Block
from radar_jax.estimators._stream.penalty import Penalty
from radar_jax.estimators._stream.summary import COMMON, Past, Summary

Array = np.ndarray
_PROBE = 0.85  # of the penalty: near enough for the two solutions to be equally well converged
# A common column outside the working set needs this much more evidence: without cross terms, its
# pull still holds what related columns have since explained.
_DOUBT = 2.0
_TOLERANCE = 0.02  # the gain of a last sweep, in units of what one parameter gains by chance
_STEP_WORK = 2**22  # multiplications for one output's sweeps, which the next step carries on
_FEWEST_SWEEPS = 8
_POLISH_WORK, _MOST_SWEEPS, _GROUP_ROUNDS = 2**28, 100_000, 200


def whole_step(summary: Summary, penalty: Penalty) -> None:
    """Solve in place, when the working set is every column."""
    every = summary.working
    summary.coef[:], summary.pull[:] = _solve_working(
        summary, penalty, penalty.terms(summary, every)
    )
    summary.probe[:] = _solve_working(summary, penalty, _lowered(penalty).terms(summary, every))[0]


def wide_step(
    summary: Summary,
    past: Past,
    past_gram: Array,
    blocks: tuple[Block, Block],
    moments: Array,
    h: Array,
    penalty: Penalty,
) -> tuple[Array, Array]:
    """Solve in place: the working set, and then the rest.

    `blocks` are the block and its working set's columns. Return how far the rows' scores moved, and
    how far the score at the past's mean did.
    """
    (block, narrow), working, fields = blocks, summary.working, summary.fields
    terms = _terms(summary, penalty, working)
    model, probe = (_solve_working(summary, penalty, each)[0] for each in (terms[:2], terms[2:]))
    inner, shifts = descent.working_changes(
        model, probe, working, fields, block.origin, past.offset
    )
    moves = narrow.scores(inner)

    others = _lowered(penalty).candidates(summary, moments[0, 0])
    terms = _terms(summary, penalty, others)
    if not penalty.is_fixed:
        _doubt(terms[0], terms[2], others, summary.presence, summary.total.sum())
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
        terms = penalty.terms(new, working)
        coef, pull = _solve_working(new, penalty, terms, _POLISH_WORK // rounds, tol**2)
        gains = ((coef - new.coef[:, working]) ** 2 * new.diagonal[:, working]).sum(axis=1)
        new.coef[:, working], new.pull[:, working] = coef, pull
        if np.all(gains <= tol**2 * penalty.noise):
            break
    return new


def _solve_working(
    summary: Summary,
    penalty: Penalty,
    terms: tuple[Array, ...],
    work: int = _STEP_WORK,
    tolerance: float = _TOLERANCE,
) -> tuple[Array, Array]:
    """The working set's best coefficients with the others held, and the pull there."""
    if penalty.structure.l1_ratio < 1:  # evening out equal columns gains very little a sweep
        tolerance = min(tolerance, _TOLERANCE**3)
    sweeps = min(max(work // max(len(summary.working) ** 2, 1), _FEWEST_SWEEPS), _MOST_SWEEPS)
    limits = penalty.lowest, sweeps, tolerance * penalty.noise
    state, (threshold, ridge) = (summary.gram, summary.fields, summary.working), terms
    return descent.descend_gram(*state, threshold, ridge, *limits)


def _terms(summary: Summary, penalty: Penalty, chosen: Array) -> tuple[Array, Array, Array, Array]:
    """The thresholds and ridges of the model, and then those of its probe."""
    threshold, ridge = penalty.terms(summary, chosen)
    if penalty.is_fixed or penalty.is_grouped:
        return threshold, ridge, *_lowered(penalty).terms(summary, chosen)
    return threshold, ridge, _PROBE * threshold, _PROBE * ridge


@kernel
def _doubt(model: Array, probe: Array, chosen: Array, presence: Array, total: float) -> None:
    """Raise both thresholds of the common columns among those chosen."""
    for place, j in enumerate(chosen):
        present = 0.0
        for k in range(len(model)):
            present += presence[k, j]
        if present >= COMMON * total:
            for k in range(len(model)):
                model[k, place] *= _DOUBT
                probe[k, place] *= _DOUBT


def _lowered(penalty: Penalty) -> Penalty:
    return penalty if penalty.is_fixed else penalty._replace(strength=_PROBE * penalty.strength)
