"""A wide sparse stream keeps state only for columns that it has seen, each in a slot."""

import dataclasses

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel
from radar_jax.estimators._rows import Compressed

Array = np.ndarray
# Every call copies all the slots, so with k tiers full, a column must be seen (k + 1)² times.
_TIER = 100_000
_HEADROOM = 10_000  # slots: up to this many, their room doubles
_BAND = 512  # cells, whose places stay in the cache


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
        slots, entrants = _admit(x.indices, self.places, self.used, needed)
        first, self.used = self.used, self.used + len(entrants)
        if self.used > len(self.columns):
            room = min(self.used + min(self.used, _HEADROOM), len(self.places))
            self.columns = np.append(self.columns, np.zeros(room - len(self.columns), int))
        self.columns[first : self.used] = entrants
        cells = x.data, slots, x.indptr
        data, slots, starts = cells if needed == 1 else _admitted(*cells)
        return Compressed(data, slots.view(np.uint32), starts, (x.shape[0], self.used))


@ordered_kernel
def _admit(columns: Array, places: Array, used: int, needed: int) -> tuple[Array, Array]:
    """Each cell's slot, negative for none, and the columns that entered."""
    slots, entrants, count = np.empty(len(columns), np.int32), np.empty_like(columns), 0
    for first in range(0, len(columns), _BAND):
        band, found = columns[first : first + _BAND], slots[first : first + _BAND]
        for cell in range(len(band)):  # without branches, cache misses overlap
            found[cell] = places[band[cell]] - 1
        for cell in range(len(band)):
            if found[cell] < 0:
                place = int(places[band[cell]])  # an earlier row of the band may have changed it
                place -= place <= 0
                if place <= -needed:
                    entrants[count] = band[cell]
                    count += 1
                    place = used + count
                places[band[cell]], found[cell] = place, place - 1
    return slots, entrants[:count]


@kernel
def _admitted(values: Array, slots: Array, starts: Array) -> tuple[Array, Array, Array]:
    """The cells that have a slot. `slots` is overwritten."""
    kept, new_starts, end = np.empty_like(values), np.zeros_like(starts), np.uint64(0)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            slots[end], kept[end] = slots[cell], values[cell]
            end += np.uint64(slots[cell] >= 0)
        new_starts[i + 1] = end
    return kept[:end], slots[:end], new_starts
