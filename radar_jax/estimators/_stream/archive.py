"""The state of the columns that a block lacks, so that a sparse block costs only its own columns.

Such a column has no coefficient, and its cells are zeros. All that the block does to its state is
then a multiple of that state, of its mean, or of its mean's square, with factors that every such
column shares. They are kept for each age, and applied when the column is next needed.
"""

import dataclasses

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_AGES = 128  # blocks, after which every column is brought up to date
_BAND = 128  # columns moved together, which stay in the cache from one output to the next
_UNCHANGED = 0.0, 1.0, 0.0, 1.0


@dataclasses.dataclass
class Archive:
    """Both tables end in the axes (outputs, 4): the pull, mean, diagonal and presence."""

    table: Array  # for each column, as it was at its stamp
    stamps: Array
    since: Array  # for each stamp, what has become of a column whose state was `_UNCHANGED`

    @staticmethod
    def empty(outputs: int, width: int) -> "Archive":
        since = np.tile(_UNCHANGED, (1, outputs, 1))
        return Archive(np.zeros((width, outputs, 4)), np.zeros(width, np.uint8), since)

    def copy(self) -> "Archive":
        return Archive(self.table.copy(), self.stamps.copy(), self.since)

    def exchange(self, summary: Summary, in_use: Array, columns: Array, width: int) -> Summary:
        """Store the summary's columns, and return it for these, which include its `in_use`."""
        if (extra := width - len(self.table)) > 0:
            old, self.table = self.table, np.zeros((width, *self.table.shape[1:]))
            self.table[: len(old)] = old
            self.stamps = np.append(self.stamps, np.zeros(extra, np.uint8))
        if len(self.since) >= _AGES:
            _refresh(self.table, self.stamps, self.since)
            self.since = self.since[-1:]
        _store(self.table, self.stamps, len(self.since) - 1, summary.columns, summary.fields)
        fields = _fetch(self.table, self.stamps, self.since, columns)
        working = _carry(summary.columns, summary.fields, summary.working, in_use, columns, fields)
        return Summary(summary.total, summary.level, columns, fields, working, summary.gram)

    def age(self, keep: float, past_total: Array, total: Array, moved: Array) -> None:
        """Record a block, which `moved` the score at the past's mean."""
        self.since = _aged(self.since, keep, past_total, total, moved)


@kernel
def _aged(since: Array, keep: float, past_total: Array, total: Array, moved: Array) -> Array:
    new = np.empty((len(since) + 1, len(total), 4))
    for k in range(len(total)):
        share = (total[k] - past_total[k]) / total[k]
        for stamp in range(len(since)):
            mean = since[stamp, k, 1]
            new[stamp, k, 0] = keep * since[stamp, k, 0] - past_total[k] * moved[k] * mean
            new[stamp, k, 1] = (1 - share) * mean
            new[stamp, k, 2] = keep * since[stamp, k, 2] + past_total[k] * share * mean * mean
            new[stamp, k, 3] = keep * since[stamp, k, 3]
        for kind in range(4):
            new[-1, k, kind] = _UNCHANGED[kind]
    return new


@kernel
def _current(
    table: Array, j: int | np.uint64, since: Array, stamp: int, k: int
) -> tuple[float, float, float, float]:
    mean, kept = table[j, k, 1], since[stamp, k, 3]
    return (
        kept * table[j, k, 0] + since[stamp, k, 0] * mean,
        since[stamp, k, 1] * mean,
        kept * table[j, k, 2] + since[stamp, k, 2] * mean * mean,
        kept * table[j, k, 3],
    )


@kernel
def _refresh(table: Array, stamps: Array, since: Array) -> None:
    for j in range(len(table)):
        for k in range(table.shape[1]):
            state = _current(table, j, since, stamps[j], k)
            table[j, k, 0], table[j, k, 1], table[j, k, 2], table[j, k, 3] = state
        stamps[j] = 0


@ordered_kernel
def _store(table: Array, stamps: Array, now: int, columns: Array, fields: Array) -> None:
    for first in range(0, len(columns), _BAND):
        band = range(np.uint64(first), np.uint64(min(first + _BAND, len(columns))))
        for k in range(table.shape[1]):
            for place in band:
                j = np.uint64(columns[place])
                stamps[j] = now
                for kind in range(4):
                    table[j, k, kind] = fields[2 + kind, k, place]


@ordered_kernel
def _fetch(table: Array, stamps: Array, since: Array, columns: Array) -> Array:
    fields = np.empty((6, table.shape[1], len(columns)))
    for first in range(0, len(columns), _BAND):
        band = range(np.uint64(first), np.uint64(min(first + _BAND, len(columns))))
        for k in range(table.shape[1]):
            for place in band:
                j = np.uint64(columns[place])
                state = _current(table, j, since, stamps[j], k)
                fields[2, k, place], fields[3, k, place] = state[0], state[1]
                fields[4, k, place], fields[5, k, place] = state[2], state[3]
    return fields


@ordered_kernel
def _carry(
    old_columns: Array, old: Array, working: Array, in_use: Array, columns: Array, fields: Array
) -> Array:
    """Copy the model and the probe to their new places, and return those of the working set."""
    places = np.empty(columns[-1] + 1 if len(columns) else 0, np.uint32)
    for place in range(len(columns)):
        places[np.uint64(columns[place])] = place
    for kind in range(2):
        for k in range(old.shape[1]):
            for place in range(len(columns)):
                fields[kind, k, place] = 0
            for used in in_use:
                fields[kind, k, places[np.uint64(old_columns[used])]] = old[kind, k, used]
    moved = np.empty(len(working), np.int64)
    for a in range(len(working)):
        moved[a] = places[old_columns[working[a]]]
    return moved
