"""Counts and extremes over all the rows, which show faults that no fit is needed to see."""

from typing import NamedTuple

import numpy as np

from radar_jax._support.student import FEWEST_ROWS
from radar_jax.estimators._infer.question import Question
from radar_jax.estimators._rows import Rows

Array = np.ndarray
# Rare events set the sandwich alone, and a normal z makes three of them worth one effective row.
EVENTS_A_ROW = 3
_ROUNDING = 2.0**-46  # of the targets' size: some dozens of roundings in double precision


class Tally(NamedTuple):
    """Each field has a first entry for the rows whose target is zero, and a second for the rest."""

    counts: Array
    least: Array  # of each named column, and then of the target
    greatest: Array

    @staticmethod
    def empty(question: Question) -> "Tally":
        endless = np.full((2, len(question.columns) + 1), np.inf)
        return Tally(np.zeros(2), endless, -endless)

    def after(self, rows: Rows, question: Question) -> "Tally":
        values = np.column_stack([rows.cells(question.columns), rows.targets])
        is_event = values[:, -1] != 0
        parts = values[~is_event], values[is_event]
        least = np.array([part.min(axis=0, initial=np.inf) for part in parts])
        greatest = np.array([part.max(axis=0, initial=-np.inf) for part in parts])
        return self.plus(Tally(np.bincount(is_event, rows.counts, 2), least, greatest))

    def plus(self, other: "Tally") -> "Tally":
        ends = np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest)
        return Tally(self.counts + other.counts, *ends)

    def events(self, question: Question) -> float:
        """The rows of the rarer class, or with a count above zero. They hold the information."""
        if question.is_linear:
            return np.inf
        return int(self.counts.min() if question.loss_name == "logistic" else self.counts[1])

    def resolution(self, question: Question) -> Array | float:
        """The least standard errors: where y has no noise, rounding must not pass for an effect."""
        if not (question.is_linear and self.counts.any()):
            return 0.0
        sizes = np.maximum(self.greatest, -self.least).max(axis=0)
        return np.asarray(_ROUNDING * sizes[-1] / np.where(sizes > 0, sizes, np.inf)[:-1])

    def objection(self, place: int, question: Question) -> str:
        least, greatest = self.least.min(axis=0), self.greatest.max(axis=0)
        if least[place] == greatest[place] and (question.fit_intercept or least[place] == 0):
            return "it has been constant"
        if least[-1] == greatest[-1]:
            return "the target has been constant"
        is_logistic = question.loss_name == "logistic"
        if (events := self.events(question)) < (needed := EVENTS_A_ROW * FEWEST_ROWS):
            kind = "the rarer class" if is_logistic else "a count above zero"
            return f"too few rows with {kind}, {events} where {needed} are needed"
        is_apart = (self.greatest[:, place] <= self.least[::-1, place]).any()
        if is_logistic and is_apart and least[place] < greatest[place]:
            return "it separates the classes, so no finite coefficient fits best"
        return ""
