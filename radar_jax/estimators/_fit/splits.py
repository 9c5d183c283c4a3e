"""Which rows each fold learns from, and which it is scored on."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from radar_jax.estimators._fit.copies import copy_labels
from radar_jax.estimators._fit.problem import Problem

Array = np.ndarray
_FOLDS = 5
MANY_ROWS = 10_000  # from here on one held-out fold is enough


class Split(NamedTuple):
    training: Array  # a weight for each of the problem's rows
    held_out: Array  # row numbers
    weights: Array  # of those rows


def default_splits(problem: Problem, groups: Any, random: np.random.RandomState) -> list[Split]:
    """Shuffled folds, stratified for classes. A group, or a row and its copies, stays whole."""
    weights = problem.weights
    if groups is not None:
        labels = np.unique(np.asarray(groups)[problem.rows], return_inverse=True)[1]
        if not labels.any():
            raise ValueError("groups must hold at least two groups of rows to validate on.")
    elif problem.trials.max() >= 2:
        return _of_counts(weights, problem.trials, random)
    else:
        labels = np.unique(copy_labels(problem, random), return_inverse=True)[1]
        problem.distinct_share = (labels.max() + 1) / len(labels)
    order = random.permutation(labels.max() + 1)
    if problem.is_classification:
        classes = np.empty(len(order))
        classes[labels] = problem.targets @ np.arange(1, problem.shape[0] + 1)
        order = order[np.argsort(classes[order], kind="stable")]
    fold = np.empty(len(order), int)
    fold[order] = np.arange(len(order)) % _FOLDS  # dealt class by class, they are stratified
    wanted = 1 if len(order) >= MANY_ROWS else _FOLDS
    splits = [_without(weights, weights * (fold[labels] == k)) for k in range(wanted)]
    return [split for split in splits if split.training.any() and len(split.held_out)]


def given_splits(problem: Problem, cv: Any, x: Any, y: Any, groups: Any) -> list[Split]:
    """From scikit-learn's `cv`, whose indices are into all of the user's rows."""
    if isinstance(cv, numbers.Integral) and groups is not None:
        raise ValueError("A number of folds would ignore groups: pass cv=GroupKFold(k), or no cv.")
    splitter, splits = check_cv(cv, y, classifier=problem.is_classification), []
    for pair in splitter.split(x, y, groups):
        masks = [_mask(rows, x.shape[0])[problem.rows] for rows in pair]
        training, held_out = problem.weights * masks
        if np.any((training > 0) & (held_out > 0)):
            raise ValueError("cv gives a split that is scored on some of its own training rows.")
        if training.any() and held_out.any():
            splits.append(_without(problem.weights, held_out)._replace(training=training))
    if not splits:
        raise ValueError(
            "cv gives no split with both training and test rows of positive weight. "
            "A generator serves only once: make it a list."
        )
    return splits


def _mask(rows: Any, count: int) -> Array:
    mask, rows = np.zeros(count, bool), np.asarray(rows)
    try:
        mask[rows if rows.size else slice(0)] = True
    except IndexError as error:
        raise ValueError(f"cv gives indices that are not those of X's {count} rows.") from error
    return mask


def _of_counts(weights: Array, counts: Array, random: np.random.RandomState) -> list[Split]:
    """Deal each row's trials among the folds, as if the row had been repeated."""
    left = trials = np.clip(np.round(counts), 1, 2**62).astype(np.int64)
    splits = []
    for k in range(1 if len(weights) >= MANY_ROWS else _FOLDS):
        dealt = random.binomial(left, 1 / (_FOLDS - k))
        left = left - dealt
        if 0 < dealt.sum(dtype=float) < trials.sum(dtype=float):
            splits.append(_without(weights, weights * (dealt / trials)))
    return splits


def _without(weights: Array, held_out: Array) -> Split:
    rows = np.flatnonzero(held_out)
    return Split(weights - held_out, rows, held_out[rows])
