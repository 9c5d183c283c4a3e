"""What either method has found about the named columns, and why it may give no interval."""

from typing import NamedTuple

import numpy as np

from radar_jax._support.student import FEWEST_ROWS

Array = np.ndarray
_SEPARATED = 0.1  # of the likelihood's variance: a sandwich this small has seen only one outcome


class Evidence(NamedTuple):
    """Each field has an entry for each named column."""

    estimate: Array
    variance: Array  # the sandwich
    expected: Array  # the variance that the likelihood implies, or 0 for the squared loss
    rows: Array  # effective
    twin: Array  # if other columns determine this one, the chief of them, and otherwise -1

    @staticmethod
    def none(count: int) -> "Evidence":
        estimate, variance, expected, rows = np.zeros((4, count))
        return Evidence(estimate, variance, expected, rows, np.full(count, -1))

    def objection(self, place: int, names: Array | None) -> str:
        estimate, variance, expected, rows, twin = (field[place] for field in self)
        if twin >= 0:
            other = int(twin) if names is None else str(names[twin])
            return f"it duplicates column {other!r}, or a combination of that and others"
        if not np.isfinite([estimate, variance, rows]).all():
            return "the squares of X or y overflow"
        if rows < FEWEST_ROWS:
            return "too few rows tell it apart from the other columns"
        if variance < _SEPARATED * expected:
            return "the rows that bear on it have nearly all had the same outcome"
        return ""
