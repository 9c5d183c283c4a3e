"""One step: minimise the past's quadratic, a block's quadratic and the penalty.

Each step is taken twice. The second, at a lower penalty, gives a probe for the next block to judge.
"""

import dataclasses

import numpy as np

from radar_jax.estimators._stream import descent
from radar_jax.estimators._stream.block import Block
from radar_jax.estimators._stream.penalty import Penalty
from radar_jax.estimators._stream.summary import Past, Summary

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
    summary.coef, summary.pull = _solve_working(summary, penalty, penalty.terms(summary, every))
    summary.probe = _solve_working(summary, penalty, _lowered(penalty).terms(summary, every))[0]


def wide_step(
    summary: Summary,
    past: Past,
    past_gram: Array,
    blocks: tuple[Block, Block],
    h: Array,
    penalty: Penalty,
) -> Array:
    """Solve in place: the working set, and then the rest. Return how far the rows' scores moved.

    `blocks` are the block and its working set's columns.
    """
    (block, narrow), working = blocks, summary.working
    centre = summary.mean - block.origin
    inner = np.array(
        [_solve_working(summary, penalty, each)[0] for each in _terms(summary, penalty, working)]
    )
    inner -= summary.coef.take(working, axis=1)
    moves = narrow.scores(*inner)
    shifts = descent.mean_shifts(inner, working, centre, past.offset)

    is_candidate = _lowered(penalty).candidates(summary)
    is_candidate[working] = False
    others = np.flatnonzero(is_candidate)
    fields = summary.coef, summary.pull, summary.diagonal, centre, past.offset
    shared = *block.columns(others), others, fields
    doubt, outer = np.where(summary.is_common(others) & (not penalty.is_fixed), _DOUBT, 1.0), []
    for p, (threshold, ridge) in enumerate(_terms(summary, penalty, others)):
        terms = doubt * threshold, ridge, penalty.lowest
        outer.append(descent.descend_rows(*shared, *terms, past.total, h, moves[p], shifts[p]))

    moved, past_move = moves[0] + shifts[0, :, :1], past.total * shifts[0, :, 1]
    descent.lower_pull(summary.pull, block.pull_back(h * moved), centre, past.offset, past_move)
    summary.pull[:, working] -= np.einsum("kab,kb->ka", past_gram, inner[0])
    descent.add_at(summary.pull, others, -past.diagonal.take(others, axis=1) * outer[0])
    summary.probe[:] = summary.coef
    for p, coef in enumerate((summary.coef, summary.probe)):
        descent.add_at(coef, working, inner[p])
        descent.add_at(coef, others, outer[p])
    return np.asarray(moved)


def polished(summary: Summary, penalty: Penalty, tol: float) -> Summary:
    """The summary with its working set solved to convergence, for a fixed `alpha`."""
    new = dataclasses.replace(summary, coef=summary.coef.copy(), pull=summary.pull.copy())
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
    terms: tuple[Array, Array],
    work: int = _STEP_WORK,
    tolerance: float = _TOLERANCE,
) -> tuple[Array, Array]:
    """The working set's best coefficients with the others held, and the pull there."""
    coef, pull = (part.take(summary.working, axis=1) for part in (summary.coef, summary.pull))
    threshold, ridge = terms
    if penalty.structure.l1_ratio < 1:  # evening out equal columns gains very little a sweep
        tolerance = min(tolerance, _TOLERANCE**3)
    sweeps = min(max(work // max(summary.gram[0].size, 1), _FEWEST_SWEEPS), _MOST_SWEEPS)
    for k, gram in enumerate(summary.gram):
        limits = penalty.lowest, sweeps, tolerance * penalty.noise[k]
        descent.descend_gram(gram, coef[k], pull[k], threshold[k], ridge[k], *limits)
    return coef, pull


def _terms(summary: Summary, penalty: Penalty, chosen: Array) -> list[tuple[Array, Array]]:
    """The thresholds and ridges of the model, and then those of its probe."""
    threshold, ridge = terms = penalty.terms(summary, chosen)
    if penalty.is_fixed or penalty.is_grouped:
        return [terms, _lowered(penalty).terms(summary, chosen)]
    return [terms, (_PROBE * threshold, _PROBE * ridge)]


def _lowered(penalty: Penalty) -> Penalty:
    return penalty if penalty.is_fixed else penalty._replace(strength=_PROBE * penalty.strength)
