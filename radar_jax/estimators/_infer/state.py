"""Rows regrouped into blocks whose sizes do not depend on the calls, for either method."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.opening import Opening
from radar_jax.estimators._infer.orthogonal import Orthogonal, as_sums
from radar_jax.estimators._infer.question import Question
from radar_jax.estimators._infer.table import Table
from radar_jax.estimators._infer.tally import EVENTS_A_ROW, Tally
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.state import largest_block

_BLOCK = 1024
_SMALLEST_OPENING, _OPENING_CELLS = 256, 2**24  # for very wide dense rows
_MOST_ROWS = 2**15  # in a first block
_EVENTS = 256  # that a first block waits for: as telling as 1,024 rows of even classes
# Rows for each column, from which no column need be left out. At four, least squares is 15% longer
# than the bound. A likelihood needs more, since it is biased.
_ROWS_A_COLUMN = {"squared_error": 4, "poisson": 8, "logistic": 8}
_EVENTS_A_COLUMN = 4  # as in those eight rows, if the classes are even
_FEWEST_TO_SELECT = 100  # rows: fewer miss too many of the columns that matter
_SPARE_ROWS = 10  # beyond the columns, for the residuals to tell the noise
_SHUFFLE_SEED = 0


class Inference(NamedTuple):
    """Everything that the intervals need. No method changes it."""

    question: Question
    waiting: Rows  # too few for the next block
    tally: Tally
    size: int  # of the next block
    table: Table | None = None
    orthogonal: Orthogonal | None = None
    seen: int = 0  # rows in finished blocks

    @staticmethod
    def empty(rows: Rows, question: Question) -> "Inference":
        size = _BLOCK if rows.is_sparse else _OPENING_CELLS // rows.x.shape[1]
        size = min(max(size, _SMALLEST_OPENING), _BLOCK)
        return Inference(question, _none_of(rows), Tally.empty(question), size)

    @staticmethod
    def of_all(rows: Rows, question: Question) -> "Inference":
        """With a first block as large as memory allows, and shuffled, since rows may be sorted."""
        new, (count, width) = Inference.empty(rows, question), rows.x.shape
        order = np.random.default_rng(_SHUFFLE_SEED).permutation(np.flatnonzero(rows.weights))
        length = rows.x.nnz // count + 1 if rows.is_sparse else width
        size = max(min(_OPENING_CELLS // length, _MOST_ROWS, len(order)), new.size)
        new = new._replace(size=size)
        for first in range(0, len(order), size):
            new = new.absorb(rows.take(order[first : first + size]))
        return new

    def absorb(self, rows: Rows) -> "Inference":
        new, kept, first = self, np.flatnonzero(rows.weights), 0
        while len(kept):
            taken, kept = np.split(kept, [new.size - len(new.waiting.weights)])
            part, first = rows.part(first, int(taken[-1]) + 1), int(taken[-1]) + 1
            part = part.take(part.weights > 0)
            tally = new.tally.after(part, self.question)
            new = new._replace(waiting=Rows.joined([new.waiting, part]), tally=tally)
            if len(new.waiting.weights) == new.size:
                new = new._replace(size=2 * new.size) if new._wants_events else new._learned()
        return new

    @staticmethod
    def merged(parts: Sequence["Inference"]) -> "Inference":
        """The sum of the finished blocks, which then takes all the waiting rows."""
        new = max(parts, key=lambda part: (part.orthogonal is not None, part.seen))
        question, tables = new.question, [part.table for part in parts if part.table]
        with np.errstate(all="ignore"):
            table = functools.reduce(Table.plus, tables) if tables else None
            if scores := new.orthogonal:
                others = [each.orthogonal for each in parts if each.orthogonal]
                sums = [(each.sums, each.expected) for each in others if each is not scores]
                if table:
                    information = table.information[0] / scores.noise
                    sums.append(as_sums(table.evidence(question), information))
                table, scores = None, scores.pooled(sums)
        seen = sum(part.seen for part in parts)
        size = new.size if seen else Inference.empty(new.waiting, question).size
        new = Inference(
            question, _none_of(new.waiting), Tally.empty(question), size, table, scores, seen
        )
        tallies = [part.tally for part in parts]
        for part in parts:
            new = new.absorb(part.waiting)
        return new._replace(tally=functools.reduce(Tally.plus, tallies))

    @property
    def rows(self) -> int:
        return self.seen + len(self.waiting.weights)

    @property
    def fewest_rows(self) -> int:
        """That any interval needs."""
        least = self._width + _SPARE_ROWS if self.question.is_linear else self._ample_rows
        return min(least, _FEWEST_TO_SELECT)

    def evidence(self) -> Evidence:
        """From all the rows, those that wait included."""
        found = self._evidence()
        return found._replace(rows=np.minimum(found.rows, self._events / EVENTS_A_ROW))

    def _evidence(self) -> Evidence:
        question, waiting, has_waiting = self.question, self.waiting, self.rows > self.seen
        if self.rows < self.fewest_rows:
            return Evidence.none(len(question.columns))
        with np.errstate(all="ignore"):
            if scores := self.orthogonal:
                return (scores.scored(waiting, question)[0] if has_waiting else scores).evidence()
            if self.rows >= _FEWEST_TO_SELECT and not self._keeps_every_column:
                return Opening.of(waiting, question).evidence
            table = self.table or Table.empty(waiting, question)
            return (table.after(waiting, question) if has_waiting else table).evidence(question)

    @property
    def _events(self) -> float:
        return self.tally.events(self.question)

    @property
    def _width(self) -> int:
        return int(self.waiting.x.shape[1])

    @property
    def _ample_rows(self) -> int:
        return _ROWS_A_COLUMN[self.question.loss_name] * self._width

    @property
    def _keeps_every_column(self) -> bool:
        """Whether the columns are few, and the rows tell enough to fit them all."""
        has_rows = self._ample_rows <= min(self.rows, _BLOCK)
        return bool(self.table) or (has_rows and self._events >= _EVENTS_A_COLUMN * self._width)

    @property
    def _wants_events(self) -> bool:
        """Whether a first block has too few events for a fit, and room to double."""
        x, is_narrow = self.waiting.x, self._ample_rows <= _BLOCK
        wanted = max(_EVENTS, is_narrow * _EVENTS_A_COLUMN * self._width)
        held = len(x.data) if self.waiting.is_sparse else x.size
        has_room = 2 * self.size <= _MOST_ROWS and 2 * held <= _OPENING_CELLS
        return not self.seen and self._events < wanted and has_room

    def _learned(self) -> "Inference":
        block, question = self.waiting, self.question
        new = self._replace(waiting=_none_of(block), seen=self.rows)
        with np.errstate(all="ignore"):  # what overflows is refused when it is asked for
            if self.orthogonal:
                return new._replace(orthogonal=self.orthogonal.after(block, question))
            if self._keeps_every_column:
                table = self.table or Table.empty(block, question)
                return new._replace(table=table.after(block, question), size=_BLOCK)
            size = min(largest_block(block), _BLOCK)
            return new._replace(orthogonal=Orthogonal.opened(block, question, size), size=size)


def _none_of(rows: Rows) -> Rows:
    """No rows, and no view that would keep these alive."""
    return Rows.joined([rows.part(0, 0)])
