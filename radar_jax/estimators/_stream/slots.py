"""A wide sparse stream keeps state only for columns that it has seen, each in a slot."""

import dataclasses

import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._rows import Compressed

Array = np.ndarray
# Every call copies all the slots, so with k tiers full, a column must be seen (k + 1)² times.
_TIER = 100_000
_HEADROOM = 1.25


@dataclasses.dataclass
class Slots:
    places: Array  # for each column: its slot plus one, or else minus the times that it was seen
    columns: Array  # the column in each slot; the spare slots at the end name column 0
    used: int

    @staticmethod
    def holding(columns: Array, width: int) -> "Slots":
        places = np.zeros(width, np.int32)
        places[columns] = np.arange(1, len(columns) + 1)
        return Slots(places, np.append(columns, 0), len(columns))

    def copy(self) -> "Slots":
        return Slots(self.places.copy(), self.columns.copy(), self.used)

    def admit(self, x: Compressed) -> Compressed:
        """The rows with slots for columns. Cells of columns that have no slot yet are left out."""
        needed = (1 + self.used // _TIER) ** 2
        cells = x.indptr, x.indices, x.data
        starts, slots, values, entrants = _admit(*cells, self.places, self.used, needed)
        first, self.used = self.used, self.used + len(entrants)
        if self.used > len(self.columns):
            spare = np.zeros(int(_HEADROOM * self.used) - len(self.columns), int)
            self.columns = np.append(self.columns, spare)
        self.columns[first : self.used] = entrants
        return Compressed(values, slots.view(np.uint32), starts, (x.shape[0], self.used))


@kernel
def _admit(
    starts: Array, columns: Array, values: Array, places: Array, used: int, needed: int
) -> tuple[Array, Array, Array, Array]:
    """The starts, slots and values of the cells that have a slot, and the columns that entered."""
    slots, entrants = np.empty(len(columns), np.int32), np.empty(len(columns), np.int64)
    new_starts, count, end = np.zeros(len(starts), np.uint64), 0, np.uint64(0)
    kept = np.empty_like(values)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):  # without branches, cache misses overlap
            slots[cell] = places[columns[cell]]
        for cell in range(starts[i], starts[i + 1]):
            j, place = columns[cell], slots[cell]
            if place <= 0:
                place -= 1
                if place <= -needed:
                    entrants[count] = j
                    count += 1
                    place = used + count
                places[j] = place
            slots[end], kept[end] = place - 1, values[cell]
            end += np.uint64(place > 0)
        new_starts[i + 1] = end
    return new_starts, slots[:end], kept[:end], entrants[:count]
