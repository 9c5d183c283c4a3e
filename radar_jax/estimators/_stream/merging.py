"""The sum of learners that had different rows."""

import functools

import numpy as np

from radar_jax.estimators._stream import penalty
from radar_jax.estimators._stream.cells import largest_working, strongest
from radar_jax.estimators._stream.dependence import Repeats
from radar_jax.estimators._stream.learner import Learner
from radar_jax.estimators._stream.monitor import Monitor
from radar_jax.estimators._stream.search import Price
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_COMMON = 0.1  # of the rows: columns that hold so many can be strongly correlated


def merged(parts: list[Learner], settings: Settings) -> Learner:
    """Sum the quadratics as seen from the mean of their models, and solve."""
    columns = functools.reduce(np.union1d, [part.summary.columns for part in parts])
    summaries = [part.summary.on(columns) for part in parts]
    stiffness = np.sum([each.diagonal for each in summaries], axis=0)
    coef = sum(each.diagonal * each.coef for each in summaries) / (stiffness + (stiffness == 0))
    holders, size = np.zeros(coef.shape), largest_working(len(coef))
    for each in summaries:
        holders[each.members] += 1
    if len(columns) > size:
        size = min(size, int(np.count_nonzero(holders, axis=1).max()))
    working = strongest(holders * (1 + (coef != 0)), size)
    summary = functools.reduce(Summary.plus, (each.at(coef).within(working) for each in summaries))

    numbers = [(part.strength, part.neighbours, part.delta, *part.price) for part in parts]
    means = np.average(numbers, axis=0, weights=[each.rows for each in summaries])
    strength, neighbours, delta, *price = means.tolist()
    monitor = Monitor.merged([part.monitor for part in parts])
    repeats = functools.reduce(Repeats.plus, (part.repeats for part in parts))
    new = Learner(summary, monitor, repeats, Price(*price), None, strength, 0.0, neighbours, delta)
    if not summary.is_whole:
        summary = summary._replace(squares=np.sum([each.squares for each in summaries], axis=0))
        is_doubted = (holders < len(parts)) & (summary.presence > _COMMON * summary.rows)
        held = _held_back(summary, new, settings)
        shared = held + (summary.pull - held) / _redundancy(summaries[0])[:, None]
        summary = summary._replace(pull=np.where(is_doubted, shared, summary.pull))
    return new._replace(summary=summary).polished(settings)


def _held_back(summary: Summary, learner: Learner, settings: Settings) -> Array:
    """The pull at which the penalty would keep the model where it is."""
    if settings.alpha is None:
        errors, strength = penalty.Errors(summary, settings, learner.dependence), learner.strength
        family, noise = penalty.Annealed(summary, settings, errors), errors.noise(summary, 0.0)
        terms = family.at(summary, noise, min(strength, errors.clear), strength)
    else:
        terms = penalty.fixed(summary, settings)
    slope = np.where(np.isinf(terms.l1), 0, terms.l1) / terms.norms(summary.coef) + terms.l2
    held = np.where(summary.coef != 0, slope * summary.coef, summary.pull.clip(-terms.l1, terms.l1))
    return np.asarray(held)


def _redundancy(summary: Summary) -> Array:
    """How many columns a typical one is alike to. Without cross terms each would claim its pull."""
    size, diagonal = summary.gram.shape[1], summary.diagonal[summary.members] + penalty.TINY
    squares = np.square(summary.gram) / diagonal[:, None] / diagonal[..., None]
    return np.asarray(np.fmax(squares.sum(axis=(1, 2)) / size - size / summary.rows, 1))
