"""Rows regrouped into blocks whose sizes do not depend on the calls, for either method."""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.opening import Opening
from radar_jax.estimators._infer.orthogonal import Orthogonal
from radar_jax.estimators._infer.question import Question, cells
from radar_jax.estimators._infer.table import Table
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.state import largest_block

_BLOCK = 1024
_SMALLEST_OPENING, _OPENING_CELLS = 256, 2**24  # for very wide dense rows
_MOST_ROWS = 2**15  # in a first block
_EVENTS = 256  # that a first block waits for: as telling as 1,024 rows of even classes
# Rows for each column, from which no column need be left out. At four, least squares is 15% longer
# than the bound. A likelihood needs more, since it is biased.
_ROWS_A_COLUMN = {"squared_error": 4, "poisson": 8, "logistic": 8}
_FEWEST_TO_SELECT = 100  # rows: fewer miss too many of the columns that matter
_SPARE_ROWS = 10  # beyond the columns, for the residuals to tell the noise
_SHUFFLE_SEED = 0


class Inference(NamedTuple):
    """Everything that the intervals need. No method changes it."""

    question: Question
    waiting: Rows  # too few for the next block
    extremes: np.ndarray  # the least and greatest of each named column, and then of the target
    size: int  # of the next block
    table: Table | None = None
    orthogonal: Orthogonal | None = None
    seen: int = 0  # rows in finished blocks

    @staticmethod
    def empty(rows: Rows, question: Question) -> "Inference":
        size = _BLOCK if rows.is_sparse else _OPENING_CELLS // rows.x.shape[1]
        size = min(max(size, _SMALLEST_OPENING), _BLOCK)
        return Inference(question, _none_of(rows), np.zeros((0, len(question.columns) + 1)), size)

    @staticmethod
    def of_all(rows: Rows, question: Question) -> "Inference":
        """With a first block as large as memory allows, and shuffled, since rows may be sorted."""
        new, (count, width) = Inference.empty(rows, question), rows.x.shape
        order = np.random.default_rng(_SHUFFLE_SEED).permutation(np.flatnonzero(rows.weights))
        length = rows.x.nnz // count + 1 if rows.is_sparse else width
        size = max(min(_OPENING_CELLS // length, _MOST_ROWS, len(order)), new.size)
        new = new._replace(size=size)
        for first in range(0, len(order), size):
            new = new.absorb(Rows(*(part[order[first : first + size]] for part in rows)))
        return new

    def absorb(self, rows: Rows) -> "Inference":
        new, kept, first = self, np.flatnonzero(rows.weights), 0
        while len(kept):
            taken, kept = np.split(kept, [new.size - len(new.waiting.weights)])
            part, first = rows.part(first, int(taken[-1]) + 1), int(taken[-1]) + 1
            part = part.take(part.weights > 0)
            values = np.column_stack([cells(part, self.question.columns), part.targets])
            values = np.vstack([values, new.extremes])
            extremes = np.array([values.min(axis=0), values.max(axis=0)])
            new = new._replace(waiting=new.waiting.join(part), extremes=extremes)
            if len(new.waiting.weights) == new.size:
                new = new._replace(size=2 * new.size) if new._wants_events else new._learned()
        return new

    @property
    def rows(self) -> int:
        return self.seen + len(self.waiting.weights)

    @property
    def fewest_rows(self) -> int:
        """That any interval needs."""
        least = self.waiting.x.shape[1] + _SPARE_ROWS if self.question.is_linear else self._ample
        return min(least, _FEWEST_TO_SELECT)

    def evidence(self) -> Evidence:
        """From all the rows, those that wait included."""
        question, waiting, has_waiting = self.question, self.waiting, self.rows > self.seen
        if self.rows < self.fewest_rows:
            return Evidence.none(len(question.columns))
        with np.errstate(all="ignore"):
            if scores := self.orthogonal:
                return (scores.scored(waiting, question)[0] if has_waiting else scores).evidence()
            if _FEWEST_TO_SELECT <= self.rows < self._ample:
                return Opening.of(waiting, question).evidence
            table = self.table or Table.empty(waiting, question)
            return (table.after(waiting, question) if has_waiting else table).evidence(question)

    @property
    def _ample(self) -> int:
        """The rows from which it is better to keep every column."""
        return int(_ROWS_A_COLUMN[self.question.loss_name] * self.waiting.x.shape[1])

    @property
    def _wants_events(self) -> bool:
        """Whether a first block has too few of the rarer outcome for a fit, and room to double."""
        if self.seen or self.question.is_linear:
            return False
        x, events = self.waiting.x, int(np.count_nonzero(self.waiting.targets))
        if self.question.loss_name == "logistic":
            events = min(events, self.size - events)
        held = len(x.data) if self.waiting.is_sparse else x.size
        return events < _EVENTS and 2 * self.size <= _MOST_ROWS and 2 * held <= _OPENING_CELLS

    def _learned(self) -> "Inference":
        block, question = self.waiting, self.question
        new = self._replace(waiting=_none_of(block), seen=self.rows)
        with np.errstate(all="ignore"):  # what overflows is refused when it is asked for
            if self._ample <= _BLOCK:
                table = self.table or Table.empty(block, question)
                return new._replace(table=table.after(block, question), size=_BLOCK)
            if self.orthogonal:
                return new._replace(orthogonal=self.orthogonal.after(block, question))
            size = max(largest_block(block), 1)
            return new._replace(orthogonal=Orthogonal.opened(block, question, size), size=size)


def _none_of(rows: Rows) -> Rows:
    """No rows, and no view that would keep these alive."""
    return rows.part(0, 0).join(rows.part(0, 0))
