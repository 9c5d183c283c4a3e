"""Rows regrouped into blocks whose sizes do not depend on the calls, for one method or the other."""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.orthogonal import Orthogonal
from radar_jax.estimators._infer.question import Question, cells
from radar_jax.estimators._infer.table import Table
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.state import largest_block

_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 1024
# Rows for each column, from which no penalty is needed. At four, least squares is 15% longer than
# the bound. A likelihood needs more, since it is biased.
_ROWS_A_COLUMN = {"squared_error": 4, "poisson": 8, "logistic": 8}
_FEWEST_SCORED = 100  # rows: sparse fits on fewer are too poor to take out the other columns
_SPARE_ROWS = 10  # beyond the columns, for the residuals to tell the noise
_TABLE_CELLS = 2**22  # in a block of `fit`'s
_SHUFFLE_SEED = 0


class Inference(NamedTuple):
    """Everything that the intervals need. No method changes it."""

    question: Question
    waiting: Rows  # too few for the next block
    extremes: np.ndarray  # the least and greatest of each named column, and then of the target
    table: Table | None = None
    orthogonal: Orthogonal | None = None
    seen: int = 0  # rows in finished blocks
    largest: int = _LARGEST_BLOCK

    @staticmethod
    def empty(rows: Rows, question: Question) -> "Inference":
        extremes = np.outer([np.inf, -np.inf], np.ones(len(question.columns) + 1))
        return Inference(question, rows.part(0, 0).join(rows.part(0, 0)), extremes)

    @staticmethod
    def of_all(rows: Rows, question: Question) -> "Inference":
        """The rows in a shuffled order, since theirs may be sorted."""
        new = Inference.empty(rows, question)
        order = np.random.default_rng(_SHUFFLE_SEED).permutation(np.flatnonzero(rows.weights))
        is_table = new._is_narrow and len(order) >= _LARGEST_BLOCK
        size = _TABLE_CELLS // rows.x.shape[1] if is_table else _LARGEST_BLOCK
        for first in range(0, len(order), size):
            block = Rows(*(part[order[first : first + size]] for part in rows)).part(0)
            new = new._watch(block)._learn(block, True) if is_table else new.absorb(block)
        return new

    def absorb(self, rows: Rows, is_table: bool | None = None) -> "Inference":
        is_table = self._is_narrow if is_table is None else is_table
        new, kept, first = self, np.flatnonzero(rows.weights), 0
        while len(kept):
            size = _LARGEST_BLOCK if is_table else new._block_size
            taken, kept = np.split(kept, [size - len(new.waiting.weights)])
            part, first = rows.part(first, int(taken[-1]) + 1), int(taken[-1]) + 1
            part = part.take(part.weights > 0)
            new = new._watch(part)._replace(waiting=new.waiting.join(part))
            if len(new.waiting.weights) == size:
                empty = Inference.empty(part, self.question).waiting
                new = new._learn(new.waiting, is_table)._replace(waiting=empty)
        return new

    @property
    def rows(self) -> int:
        return self.seen + len(self.waiting.weights)

    @property
    def fewest_rows(self) -> int:
        """That any interval needs."""
        width = self.waiting.x.shape[1]
        return min(width + _SPARE_ROWS if self.question.is_linear else self._ample, _FEWEST_SCORED)

    def evidence(self) -> Evidence:
        """From all the rows, those that wait included."""
        question, waiting = self.question, self.waiting
        if self.rows < self.fewest_rows:
            return Evidence.none(len(question.columns))
        if self._is_narrow and (self.rows >= self._ample or self.rows < _FEWEST_SCORED):
            table = self._learn(waiting, True).table if len(waiting.weights) else self.table
            assert table is not None
            with np.errstate(all="ignore"):
                return table.evidence(question)
        new = Inference.empty(waiting, question).absorb(waiting, False) if self._is_narrow else self
        assert new.orthogonal is not None
        with np.errstate(all="ignore"):
            if not len(new.waiting.weights):
                return new.orthogonal.evidence(question)
            # A few rows cannot tell whether a column is determined by the others.
            scored = new.orthogonal.scored(new.waiting, question)
            return scored._replace(leftover=new.orthogonal.leftover).evidence(question)

    @property
    def _ample(self) -> int:
        """The rows from which the unpenalised fit is the better."""
        return int(_ROWS_A_COLUMN[self.question.loss_name] * self.waiting.x.shape[1])

    @property
    def _is_narrow(self) -> bool:
        """Whether the first block is ample. Until it is full, its rows serve either method."""
        return self._ample <= _LARGEST_BLOCK

    @property
    def _block_size(self) -> int:
        size = max(min(self.seen // 2, self.largest), _SMALLEST_BLOCK)
        return 1 << (size.bit_length() - 1)

    def _watch(self, rows: Rows) -> "Inference":
        values = np.column_stack([cells(rows, self.question.columns), rows.targets])
        values = np.vstack([values, self.extremes]) if self.rows else values
        return self._replace(extremes=np.array([values.min(axis=0), values.max(axis=0)]))

    def _learn(self, block: Rows, is_table: bool) -> "Inference":
        new, question = self._replace(seen=self.seen + len(block.weights)), self.question
        with np.errstate(all="ignore"):  # what overflows is refused when it is asked for
            if is_table:
                table = self.table or Table.empty(block, question)
                return new._replace(table=table.after(block, question))
            orthogonal = self.orthogonal or Orthogonal.empty(block, question)
            largest = self.largest if self.seen else largest_block(block)
            return new._replace(orthogonal=orthogonal.after(block, question), largest=largest)
