"""A stream: rows regrouped into blocks whose sizes do not depend on the calls."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import merging, monitor
from radar_jax.estimators._stream.dependence import Repeats
from radar_jax.estimators._stream.learner import Learner
from radar_jax.estimators._stream.monitor import Order
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.start import Start
from radar_jax.estimators._threads import one_blas_thread

Array = np.ndarray
_FIRST_LOOK, _FIRST_BLOCK, _LARGEST_BLOCK = 16, 2**12, 2**15  # rows
_CHEAP_LOOK = 256  # rows: a growing block is learned as it doubles to these, then as it quadruples
_BLOCK_CELLS = 7 * 2**20  # stored ones: 28 MB in float32, which the allocator still reuses
_SMALLEST_BLOCK = 8
_FIRST_AFTER_START = 128  # rows, which must tell the columns' scales
_LAG = 32  # the published model may lack one row in so many
_PATH_GROWTH = 2**0.5
_MOST_PARTS = 32  # in which rows wait
_LARGEST = 1e150  # of a cell or target, whose squares can still be summed


class Model(NamedTuple):
    rows: int
    cells: Array  # the nonzeros' places in the flattened coefficients
    values: Array
    intercept: Array
    score: float = 0.0


@dataclasses.dataclass
class Stream:
    """Everything that a pass remembers. `absorb` returns a new one and leaves this one intact.

    The first block is learned again as it grows, so that no quadratic is kept that was
    formed at a poor model.
    """

    waiting: tuple[Rows, ...]
    start: Start | None = None  # until the first block is full
    learner: Learner | None = None
    seen: int = 0  # rows in finished blocks
    known: int = 0  # rows of the first block that the learner has had so far
    largest: int = _LARGEST_BLOCK
    skipped: int = 0  # rows whose squares overflow
    order: Order = dataclasses.field(default_factory=Order)
    warning: str = ""  # the first that was due
    path: tuple[Model, ...] = ()

    @property
    def held(self) -> int:
        return sum(part.size for part in self.waiting)

    @property
    def width(self) -> int:
        return int(self.waiting[0].x.shape[1])

    @property
    def copies(self) -> float:
        """How many times the rows have come, those that wait included."""
        repeats = self.learner.repeats if self.learner else Repeats()
        return repeats.after(Rows.joined(self.waiting).part(self.known)).copies

    def absorb(
        self, rows: Rows, settings: Settings, tick: Callable[[int], object] = int
    ) -> "Stream":
        new, first = dataclasses.replace(self), 0
        if self.held >= self._block_size(settings):  # blocks have been made smaller
            new.waiting, new.known = (self.waiting[0].part(0, 0),), 0
            new.learner = None if self.known else self.learner
            new = new.absorb(Rows.joined(self.waiting), settings)
        with np.errstate(all="ignore"):
            is_kept = (rows.weights > 0) & _is_in_range(rows)
            new.skipped += int(np.count_nonzero(rows.weights) - np.count_nonzero(is_kept))
            new.order = self.order.after(rows.targets if is_kept.all() else rows.targets[is_kept])
            kept = np.flatnonzero(is_kept)
            while len(kept) >= (needed := new._block_size(settings) - new.held):
                last, kept = int(kept[needed - 1]) + 1, kept[needed:]
                new._learn(rows.part(first, last).take(is_kept[first:last]), settings)
                tick(last - first)
                first = last
        rest = rows.part(first).take(is_kept[first:])
        if len(new.waiting) < _MOST_PARTS:
            new.waiting = (*new.waiting, Rows.joined([rest]))
        else:
            new.waiting = (Rows.joined([*new.waiting, rest]),)
        if (learner := new.learner) and not learner.is_exact(settings):
            new.warning = new.warning or monitor.SORTED * new.order.is_sorted(learner.dependence)
        tick(rows.size - first)
        return new

    def published_rows(self, settings: Settings) -> int:
        """How many of the waiting rows the published model learns from."""
        if settings.alpha is not None or (self.learner and self.learner.is_exact(settings)):
            return self.held
        memory = min(self.seen + self.held, settings.half_life / 2)
        return max(self.held - self.held % _power_of_two(memory / _LAG), self.known)

    def published(self, settings: Settings) -> tuple[Model, bool]:
        """The model after a trial step on the waiting rows, and whether its solver converged."""
        learner, count = self.learner, self.published_rows(settings)
        if self.start and count < _FIRST_AFTER_START and not learner:
            columns, coef, intercept, _ = self.start
            return self._model(columns, coef, intercept, self.seen), True
        if not (count or learner):
            none = np.zeros((settings.structure.outputs, 0))
            return self._model(np.arange(0), none, none.sum(axis=1), self.seen), True
        with np.errstate(all="ignore"), one_blas_thread():
            if count and self.held > self.known:
                due = dataclasses.replace(self, learner=learner and learner._replace(tuned_rows=0))
                rows, half = Rows.joined(self.waiting), count // 2
                if self.known and half > self.known:  # a fresher model to expand at and to judge
                    due.learner, due.known = due._learned(rows.part(0, half), settings), half
                learner = due._learned(rows.part(0, count), settings)
            assert learner
            is_tuned = count and settings.alpha is None and not learner.is_exact(settings)
            if learner.summary.is_whole and not is_tuned:
                learner = learner.polished(settings)
        return self._of(learner, self.seen + count), learner.has_converged

    @staticmethod
    def merged(streams: Sequence["Stream"], settings: Settings) -> "Stream":
        """The sum of the finished blocks, which then learns from all the waiting rows."""
        streams = [each._finished(settings) if each.start else each for each in streams]
        new = Stream((streams[0].waiting[0].part(0, 0),))
        if learners := [each.learner for each in streams if each.learner and not each.known]:
            with np.errstate(all="ignore"), one_blas_thread():
                new.learner = merging.merged(learners, settings) if learners[1:] else learners[0]
            new.seen = sum(each.seen for each in streams)
            new.largest = min(each.largest for each in streams)
        for each in streams:
            new = new.absorb(Rows.joined(each.waiting), settings)
        new.order = functools.reduce(Order.plus, (each.order for each in streams))
        new.skipped = sum(each.skipped for each in streams)
        return new

    def _finished(self, settings: Settings) -> "Stream":
        """With the first block ended early, which turns the start into a quadratic."""
        if self.held < _FIRST_AFTER_START:
            raise ValueError(
                f"A stream that goes on from a fitted model needs {_FIRST_AFTER_START} rows "
                f"before it can be merged, but one has had {self.held}."
            )
        with np.errstate(all="ignore"), one_blas_thread():
            learner = self._learned(Rows.joined(self.waiting), settings)
        waiting, seen = (self.waiting[0].part(0, 0),), self.seen + self.held
        return dataclasses.replace(self, waiting=waiting, learner=learner, seen=seen, known=0)

    def _block_size(self, settings: Settings) -> int:
        """The number of waiting rows at which the learner next has them."""
        size = self._full_size(settings)
        if self.learner and not self.known:
            return size
        grown = self.known * (2 if self.known < _CHEAP_LOOK else 4)
        return min(max(grown, _FIRST_AFTER_START if self.start else _FIRST_LOOK), size)

    def _full_size(self, settings: Settings) -> int:
        size = _power_of_two(max(self.seen / 2, _FIRST_BLOCK))
        size = int(min(size, self.largest, settings.half_life / 4))
        return max(size, _FIRST_AFTER_START if self.start else _SMALLEST_BLOCK)

    def _learned(self, rows: Rows, settings: Settings) -> Learner:
        if self.learner and not self.known:
            return self.learner.learn(rows, settings)
        learner = self.learner or Learner.first(rows, settings, self.start)
        return learner.learn(rows, settings, known=self.known, start=self.start)

    def _learn(self, last: Rows, settings: Settings) -> None:
        rows = Rows.joined([*self.waiting, last]) if self.held else last
        is_first = self.known or not self.learner
        with one_blas_thread():
            self.learner = self._learned(rows, settings)
        self.largest = min(largest_block(rows), _LARGEST_BLOCK)
        count = self.seen + rows.size
        if is_first and rows.size < self._full_size(settings):
            self.waiting, self.known = (Rows.joined([rows]) if rows is last else rows,), rows.size
        else:
            self.waiting = (Rows.joined([rows.part(0, 0)]),)
            self.seen, self.known, self.start = count, 0, None
        if self.learner.monitor.is_worse(settings.half_life):
            is_sorted = self.order.is_sorted(self.learner.dependence)
            self.warning = self.warning or (monitor.SORTED if is_sorted else monitor.WORSE)
        if count >= _PATH_GROWTH * (self.path[-1].rows if self.path else 0):
            self.path = (*self.path, self._of(self.learner, count))

    def _of(self, learner: Learner, rows: int) -> Model:
        summary = learner.summary
        model = self._model(summary.columns, summary.coef, summary.score_at(0.0), rows)
        return model._replace(score=learner.monitor.score)

    def _model(self, columns: Array, coef: Array, intercept: Array, rows: int) -> Model:
        outputs, places = np.divmod(np.flatnonzero(coef != 0), coef.shape[1] or 1)
        return Model(rows, outputs * self.width + columns[places], coef[outputs, places], intercept)


def largest_block(rows: Rows) -> int:
    """The most rows like these that a block may hold."""
    cells = len(rows.x.data) if rows.is_sparse else rows.x.size
    return max(_BLOCK_CELLS * rows.size // max(cells, 1), 1)


def _power_of_two(bound: float) -> int:
    return 1 << (max(int(bound), 1).bit_length() - 1)


def _is_in_range(rows: Rows) -> Array:
    """For each row, whether its squares can be summed."""
    is_in_range = np.abs(rows.targets).max(axis=1) < _LARGEST
    cells = rows.x.data if rows.is_sparse else rows.x
    if cells.dtype == float and not np.vecdot(cells, cells).sum() < _LARGEST**2:
        x = rows.part(0).x.to_scipy() if rows.is_sparse else rows.x
        is_in_range &= (abs(x) >= _LARGEST).sum(axis=1) == 0
    return np.asarray(is_in_range)
