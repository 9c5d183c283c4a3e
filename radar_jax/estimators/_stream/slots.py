"""A wide sparse stream keeps state only for columns that it has seen, each in a slot."""

import dataclasses

import numpy as np
from scipy import sparse

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._matrix import Matrix

Array = np.ndarray
# Every block reads all the slots, so with k tiers full, a column must be seen (k + 1)² times.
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

    def admit(self, x: Matrix) -> Matrix:
        """The rows with slots for columns. Cells of columns that have no slot yet are left out."""
        x = x if sparse.issparse(x) else sparse.csr_array(x.astype(float))
        needed = (1 + self.used // _TIER) ** 2
        slots, entrants = _admit(x.indices.astype(np.uint64), self.places, self.used, needed)
        first, self.used = self.used, self.used + len(entrants)
        if self.used > len(self.columns):
            spare = np.zeros(int(_HEADROOM * self.used) - len(self.columns), int)
            self.columns = np.append(self.columns, spare)
        self.columns[first : self.used] = entrants
        parts = x.data, slots, x.indptr
        if needed > 1:
            is_kept = slots >= 0
            parts = x.data[is_kept], slots[is_kept], np.append(0, is_kept.cumsum())[x.indptr]
        return sparse.csr_array(parts, shape=(x.shape[0], len(self.columns)))


@kernel
def _admit(columns: Array, places: Array, used: int, needed: int) -> tuple[Array, Array]:
    slots, entrants, count = np.empty(len(columns), np.int32), np.empty(len(columns), np.int64), 0
    for cell in range(len(columns)):
        j = columns[cell]
        if places[j] <= 0:
            places[j] -= 1
            if places[j] <= -needed:
                entrants[count] = j
                count += 1
                places[j] = used + count
        slots[cell] = places[j] - 1
    return slots, entrants[:count]
