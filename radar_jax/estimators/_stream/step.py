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
    summary.coef, summary.pull = _solve_working(summary, penalty)
    summary.probe = _solve_working(summary, _lowered(penalty))[0]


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
    (block, narrow), working, penalties = blocks, summary.working, (penalty, _lowered(penalty))
    centre = summary.mean - block.origin
    inner = np.stack([_solve_working(summary, each)[0] for each in penalties])
    inner -= summary.coef[:, working]
    moves = narrow.scores(inner.reshape(2 * len(h), -1)).reshape(2, *h.shape)
    shifts = np.empty((2, len(h), 2))
    shifts[..., 0] = -(inner * centre[:, working]).sum(axis=2)
    shifts[..., 1] = (inner * past.offset[:, working]).sum(axis=2)

    is_candidate = penalties[1].candidates(summary)
    is_candidate[working] = False
    others = np.flatnonzero(is_candidate)
    fields = summary.coef, summary.pull, summary.diagonal, centre, past.offset
    shared = *block.columns(others), others, fields
    doubt, outer = np.where(summary.is_common(others) & (not penalty.is_fixed), _DOUBT, 1.0), []
    for p, each in enumerate(penalties):
        threshold, ridge = each.terms(summary, others)
        terms = doubt * threshold, ridge, each.lowest
        outer.append(descent.descend_rows(*shared, *terms, past.total, h, moves[p], shifts[p]))

    moved, past_move = moves[0] + shifts[0, :, :1], past.total * shifts[0, :, 1]
    descent.lower_pull(summary.pull, block.pull_back(h * moved), centre, past.offset, past_move)
    summary.pull[:, working] -= np.einsum("kab,kb->ka", past_gram, inner[0])
    summary.probe[:] = summary.coef
    for k in range(len(h)):
        summary.pull[k][others] -= past.diagonal[k][others] * outer[0][k]
        for p, coef in enumerate((summary.coef[k], summary.probe[k])):
            coef[working] += inner[p, k]
            coef[others] += outer[p][k]
    return np.asarray(moved)


def polished(summary: Summary, penalty: Penalty, tol: float) -> Summary:
    """The summary with its working set solved to convergence, for a fixed `alpha`."""
    new = dataclasses.replace(summary, coef=summary.coef.copy(), pull=summary.pull.copy())
    rounds, working = _GROUP_ROUNDS if penalty.is_grouped else 1, summary.working
    for _ in range(rounds):
        coef, pull = _solve_working(new, penalty, _POLISH_WORK // rounds, tol**2)
        gains = ((coef - new.coef[:, working]) ** 2 * new.diagonal[:, working]).sum(axis=1)
        new.coef[:, working], new.pull[:, working] = coef, pull
        if np.all(gains <= tol**2 * penalty.noise):
            break
    return new


def _solve_working(
    summary: Summary, penalty: Penalty, work: int = _STEP_WORK, tolerance: float = _TOLERANCE
) -> tuple[Array, Array]:
    """The working set's best coefficients with the others held, and the pull there."""
    coef, pull = (part.take(summary.working, axis=1) for part in (summary.coef, summary.pull))
    threshold, ridge = penalty.terms(summary, summary.working)
    if penalty.structure.l1_ratio < 1:  # evening out equal columns gains very little a sweep
        tolerance = min(tolerance, _TOLERANCE**3)
    sweeps = min(max(work // max(summary.gram[0].size, 1), _FEWEST_SWEEPS), _MOST_SWEEPS)
    for k, gram in enumerate(summary.gram):
        limits = penalty.lowest, sweeps, tolerance * penalty.noise[k]
        descent.descend_gram(gram, coef[k], pull[k], threshold[k], ridge[k], *limits)
    return coef, pull


def _lowered(penalty: Penalty) -> Penalty:
    return penalty if penalty.is_fixed else penalty._replace(strength=_PROBE * penalty.strength)
