"""Which coefficients a step may move, and which of them keep their cross terms."""

import math
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_GRAM_CELLS = 2**20  # over all outputs: 8 MB
_NEAR = 0.3  # the pressure from which a cell may enter
_REACH = 0.75  # of the strength: a search may always go this low
_COMMON = 0.003  # of the rows: rarer columns seldom meet
_PAIRS_A_CELL = 4.0  # that the working set of a sparse row may cost
_FEW = 64
_GROWTH, _SPARE = 2.0, 128  # a dense working set is so many times the model, and so many more
_OVERFLOW = 1.3  # the same for the dense cells beyond the largest working set, which are slow
_INCUMBENCY = 2.0  # a column that leaves the working set loses its cross terms


class Cells(NamedTuple):
    """Places among a summary's columns, for each output."""

    working: Array
    width: int
    chosen: Array | None = None  # the working set and then the others, unless it holds them all
    reach: float = 0.0  # below this share of the strength, cells that were left out would enter

    @staticmethod
    def near(
        summary: Summary, past: Summary, pressure: Array, settings: Settings, *, is_sparse: bool
    ) -> "Cells":
        """The model's cells, and those nearest to entering it."""
        structure, largest = settings.structure, largest_working(len(pressure))
        if settings.is_grouped:  # the solver must see each group whole
            chosen = np.tile(np.flatnonzero(pressure[0] > _NEAR), (len(pressure), 1))
            working = chosen[:, : largest * (chosen.shape[1] <= largest)]
            return Cells(working, pressure.shape[1], chosen, _NEAR**0.5)
        active = int(np.count_nonzero(summary.coef, axis=1).max())
        if is_sparse:
            working = _common(summary)
        else:
            worth = pressure + (summary.presence > summary.rows / 2)
            # Cells that would enter a step down the path must be there, or that step looks cheap.
            near = min((pressure > _REACH**2).sum(axis=1).max(), summary.rows)
            size = max(_GROWTH * active + _SPARE, near, past.working.shape[1])
            worth[past.members] *= _INCUMBENCY
            working = strongest(worth, int(min(size, largest)))
        np.put_along_axis(rest := pressure.copy(), working, -1, axis=1)
        count = int((rest > _NEAR).sum(axis=1).max())
        if not is_sparse and settings.alpha is None and structure.l1_ratio == 1:
            count = min(count, max(int(_OVERFLOW * active) - largest, 0))
        np.put_along_axis(rest, others := strongest(rest, count), 0, axis=1)
        reach = min(math.sqrt(max(rest.max(), 0)), _REACH)
        return Cells(working, pressure.shape[1], np.hstack([working, others]), reach)

    def of(self, summary: Summary) -> Summary:
        """A summary that has this working set, on the chosen cells alone."""
        return summary if self.chosen is None else summary.only(self.chosen)

    def spread(self, values: Array) -> Array:
        """From the chosen cells to all the columns."""
        if self.chosen is None:
            return values
        spread = np.zeros((len(values), self.width))
        np.put_along_axis(spread, self.chosen, values, axis=1)
        return spread


def largest_working(outputs: int) -> int:
    return int(math.sqrt(_GRAM_CELLS / outputs))


def strongest(worth: Array, count: int) -> Array:
    """The places of each output's `count` largest, in order."""
    if not 0 < count < worth.shape[1]:
        return np.tile(np.arange(min(count, worth.shape[1])), (len(worth), 1))
    return np.sort(np.argpartition(-worth, count - 1, axis=1)[:, :count], axis=1)


def _common(summary: Summary) -> Array:
    density, outputs = summary.presence / summary.rows, len(summary.total)
    common = np.flatnonzero(density > _COMMON)
    common = common[np.argsort(-density[common])[: largest_working(4 * outputs)]]
    is_affordable = density[common].cumsum() ** 2 <= _PAIRS_A_CELL * density.sum() / outputs
    is_affordable[:_FEW] |= density[common[:_FEW]] > 0.5  # a table's numbers, often collinear
    return np.tile(np.sort(common[is_affordable]), (outputs, 1))
