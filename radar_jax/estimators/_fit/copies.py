"""Find copies and near copies of rows. Split across folds, they make overfitting look like skill.

Rows are compared through a few random projections. Two are *near* if they are much closer than
either is to its ordinary neighbours, and they are copies if they also have the same target.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from radar_jax.estimators._fit.design import Design

Array = np.ndarray
_FEWEST_CELLS = 4  # a row with fewer nonzeros recurs by chance, as it will in new data
_PROJECTIONS = 24
_PROBES = 128  # rows that stand for all, in telling whether there are copies and what is ordinary
_ORDINARY = 0.05  # a row's ordinary neighbours are at this quantile of its distances
_NEAR = 0.7, 0.4, 0.04, 1e-8  # shares of that squared distance, tried in turn
_ODDS = 10.0  # near rows must share their target at this many times the odds of any two rows
_LARGEST = 0.05  # of the rows: a set of copies so large is a region of the data instead
_WINDOW = 1024  # rows are compared with this many that follow them in sorted order


def copy_labels(
    design: Design, targets: Array, cells_a_row: float, random: np.random.RandomState
) -> Array:
    """A label from 0 up for each row, shared with its copies."""
    count, width = design.shape
    if cells_a_row < _FEWEST_CELLS or count * _LARGEST < 2:
        return np.arange(count)
    generator = np.random.default_rng(random.randint(2**31))
    _, codes, sizes = np.unique(
        targets @ generator.random(targets.shape[1]), return_inverse=True, return_counts=True
    )
    if sizes.max() == 1:
        return np.arange(count)
    sketch = design.times(generator.random((_PROJECTIONS, width)) - 0.5).T
    odds = 1 / sizes[codes]  # a rare class tells the most, so each target is probed alike
    probes = generator.choice(count, min(_PROBES, count), replace=False, p=odds / odds.sum())
    if _has_copies(sketch, codes, probes, (sizes - 1) / (count - 1)):
        first, second, closeness = _near_pairs(sketch, codes, probes)
        for bound in _NEAR[int(sizes.max() > _LARGEST * count) :]:  # a rare target says more
            pairs = first[closeness <= bound], second[closeness <= bound]
            links = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(count, count))
            labels = connected_components(links, directed=False)[1]
            if np.bincount(labels).max() <= _LARGEST * count:
                return np.asarray(labels)
    return np.arange(count)


def _has_copies(sketch: Array, codes: Array, probes: Array, chances: Array) -> bool:
    """Near rows whose targets differ are further observations, and tell a model something new."""
    near, is_same = [], []
    for part in np.array_split(probes, 1 + len(probes) * len(sketch) // 2**22):
        distances = _distances(sketch[part], sketch)
        distances[np.arange(len(part)), part] = np.inf
        is_near = distances.min(axis=1) <= _NEAR[1] * _ordinary(distances[:, probes])
        near += codes[part[is_near]].tolist()
        is_same += (codes[distances.argmin(axis=1)] == codes[part])[is_near].tolist()
    same, by_chance = sum(is_same), chances[near].sum()
    return bool(
        same > 1 and same * (len(near) - by_chance) > _ODDS * by_chance * (len(near) - same + 1)
    )


def _near_pairs(sketch: Array, codes: Array, probes: Array) -> tuple[Array, ...]:
    """Pairs of rows with one target, and their distance as a share of the ordinary one.

    A row is paired with the nearest of those after it, which is enough to link a set.
    """
    order, found = np.lexsort((sketch[:, 0], codes)), []
    for first in range(0, len(order), _WINDOW // 4):
        rows, later = order[first : first + _WINDOW // 4], order[first : first + _WINDOW]
        later = later[codes[later] <= codes[rows[-1]]]
        distances = _distances(sketch[rows], sketch[later])
        distances[(codes[rows, None] != codes[later]) | (np.tri(len(rows), len(later)) > 0)] = (
            np.inf
        )
        ordinary = _ordinary(_distances(sketch[rows], sketch[probes]))
        closeness = distances.min(axis=1) / np.maximum(ordinary, 1e-9)
        found.append((rows, later[distances.argmin(axis=1)], closeness))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _distances(a: Array, b: Array) -> Array:
    """Squared."""
    distances = (-2 * a) @ b.T
    distances += np.vecdot(b, b)
    distances += np.vecdot(a, a)[:, None]
    return np.asarray(distances)


def _ordinary(distances: Array) -> Array:
    place = int(_ORDINARY * distances.shape[1]) + 1
    return np.partition(distances, place, axis=1)[:, place]
