"""Find copies and near copies of rows. Split across folds, they make overfitting look like skill.

Rows are compared through a few random projections. Two are *near* if they are much closer than
either is to its ordinary neighbours, and they are copies if they also have the same target.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from radar_jax.estimators._fit.problem import Problem

Array = np.ndarray
_FEWEST_CELLS = 4  # a row with fewer nonzeros recurs by chance, as it will in new data
_PROJECTIONS = 24
_PROBES = 128  # rows that stand for all, in telling whether there are copies and what is ordinary
_ORDINARY = 0.05  # a row's ordinary neighbours are at this quantile of its distances
_NEAR, _FARTHEST = 0.4, 0.7  # shares of that squared distance: to tell of copies, and to be one
_REACH = 6.0  # times the usual distance between copies: rows further apart are only alike
_ODDS = 10.0  # near rows must share their target at this many times the odds of any two rows
_LARGEST = 0.05, 0.2  # of all rows, and of a class: a larger set is a region of the data instead
_WINDOW = 1024  # rows are compared with up to this many that follow them in sorted order


def copy_labels(problem: Problem, random: np.random.RandomState) -> Array:
    """A label for each row, shared with its copies."""
    (outputs, width), labels = problem.shape, np.arange(count := len(problem.weights))
    if problem.cells_a_row < _FEWEST_CELLS or count * _LARGEST[0] < 2:
        return labels
    generator = np.random.default_rng(random.randint(2**31))
    mixed = np.vecdot(problem.targets, generator.random(outputs))
    _, codes, sizes = np.unique(mixed, return_inverse=True, return_counts=True)
    if sizes.max() == 1:
        return labels
    # Each nonzero cell counts alike. At unit variance a shared rare level would outweigh the rest.
    sketch = problem.design.times((generator.random((_PROJECTIONS, width)) - 0.5) * problem.sizes).T
    odds = 1 / sizes[codes]  # a rare class tells the most, so each target is probed alike
    probes = generator.choice(count, min(_PROBES, count), replace=False, p=odds / odds.sum())
    if not (bound := _reach(sketch, codes, probes, (sizes - 1) / (count - 1))):
        return labels
    bound = min(bound, _NEAR if problem.is_classification else _FARTHEST)  # a class says little
    partners, distances, ordinary = _nearest(sketch, codes, probes)
    linked = np.flatnonzero(distances <= bound * ordinary)
    links = sparse.coo_array((np.ones(len(linked)), (linked, partners[linked])), (count, count))
    sets = connected_components(links, directed=False)[1]
    members, centres = np.bincount(sets)[sets], np.zeros((count, _PROJECTIONS))
    np.add.at(centres, sets, sketch / members[:, None])
    spreads = 2 * np.bincount(sets, np.square(sketch - centres[sets]).sum(axis=1))
    is_set = (spreads <= bound * np.bincount(sets, ordinary))[sets]  # not a chain of neighbours
    is_set &= members <= _LARGEST[0] * count
    is_set &= (members <= _LARGEST[1] * sizes[codes]) | (not problem.is_classification)
    return np.where(is_set, count + sets, labels)


def _reach(sketch: Array, codes: Array, probes: Array, chances: Array) -> float:
    """How near a row's copies are, or 0. Near rows whose targets differ are new observations."""
    found = []
    for part in np.array_split(probes, 1 + len(probes) * len(sketch) // 2**22):
        distances = _distances(sketch[part], sketch)
        distances[np.arange(len(part)), part] = np.inf
        found.append((distances.min(axis=1) / _ordinary(distances[:, probes]), distances.argmin(1)))
    shares, nearest = map(np.concatenate, zip(*found, strict=True))
    is_near = shares <= _NEAR
    same = shares[is_near & (codes[nearest] == codes[probes])]
    near, by_chance = is_near.sum(), chances[codes[probes]] @ is_near
    if len(same) < 2 or len(same) * (near - by_chance) <= _ODDS * by_chance * (
        near - len(same) + 1
    ):
        return 0.0
    return max(_REACH * float(np.median(same)), 1e-3)


def _nearest(sketch: Array, codes: Array, probes: Array) -> tuple[Array, Array, Array]:
    """For each row the nearest later one with its target, their distance, and the ordinary one."""
    order, partners = np.lexsort((sketch[:, 0], codes)), np.empty(len(codes), int)
    least, ordinary = np.empty((2, len(codes)))
    for first in range(0, len(order), _WINDOW // 4):
        rows, later = order[first : first + _WINDOW // 4], order[first : first + _WINDOW]
        later = later[codes[later] <= codes[rows[-1]]]
        is_barred = (codes[rows, None] != codes[later]) | (np.tri(len(rows), len(later)) > 0)
        distances = np.where(is_barred, np.inf, _distances(sketch[rows], sketch[later]))
        partners[rows], least[rows] = later[distances.argmin(axis=1)], distances.min(axis=1)
        ordinary[rows] = _ordinary(_distances(sketch[rows], sketch[probes]))
    return partners, least, ordinary


def _distances(a: Array, b: Array) -> Array:
    """Squared."""
    distances = (-2 * a) @ b.T
    distances += np.vecdot(b, b)
    distances += np.vecdot(a, a)[:, None]
    return np.asarray(distances)


def _ordinary(distances: Array) -> Array:
    place = int(_ORDINARY * distances.shape[1]) + 1
    return np.asarray(np.maximum(np.partition(distances, place, axis=1)[:, place], 1e-6))
