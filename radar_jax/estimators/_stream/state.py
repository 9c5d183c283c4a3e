"""A stream: rows regrouped into blocks whose sizes do not depend on the calls."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import step
from radar_jax.estimators._stream.learner import Learner, Start
from radar_jax.estimators._stream.repeats import Repeats
from radar_jax.estimators._stream.settings import Settings

Array = np.ndarray
_SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 1024
_BLOCK_CELLS = 2**23  # nonzeros
_BLOCKS_PER_DOUBLING = 2  # of the rows: a large block knows more of the cross terms
_FIRST_AFTER_START = 128  # rows, which must tell the columns' scales
_LAG = 1 / 32  # the share of the rows that the published model may lack
_UNREACHABLE = 1e6  # standard errors: fewer rows than a block can tell only the intercept
_PATH_GROWTH = 2**0.5


class Model(NamedTuple):
    """A published model."""

    rows: int
    cells: Array  # the nonzeros' places in the flattened coefficients
    values: Array
    intercept: Array


@dataclasses.dataclass
class Stream:
    """Everything that a pass remembers. `absorb` returns a new one and leaves this one intact."""

    waiting: Rows  # too few for the next block
    start: Start | None = None  # until the first block
    learner: Learner | None = None
    seen: int = 0  # rows in finished blocks
    skipped: int = 0  # those of them in blocks that overflowed
    smallest: int = _SMALLEST_BLOCK  # or more, if the stream began with runs of equal rows
    largest: int = _LARGEST_BLOCK
    path: tuple[Model, ...] = ()
    model: Model | None = None
    is_stale: bool = False  # whether the settings have changed since the last block

    def absorb(self, rows: Rows, settings: Settings, tick: Callable[[int], object]) -> "Stream":
        new, first = dataclasses.replace(self), 0
        if len(new.waiting.weights) >= new._block_size(settings):  # blocks have been made smaller
            new.waiting = self.waiting.part(0, 0)
            new = new.absorb(self.waiting, settings, lambda _: None)
        # Rows of weight zero are dropped block by block, so that the input is never copied whole.
        kept = np.flatnonzero(rows.weights > 0)
        with np.errstate(all="ignore"):  # what overflows is skipped, or refused on publishing
            while len(kept) >= (needed := new._block_size(settings) - len(new.waiting.weights)):
                last, kept = int(kept[needed - 1]) + 1, kept[needed:]
                block = rows.part(first, last)
                if last - first > needed:
                    block = block.take(block.weights > 0)
                if len(new.waiting.weights):
                    block, new.waiting = new.waiting.join(block), new.waiting.part(0, 0)
                if new.learner and new.learner is self.learner:
                    new.learner = new.learner.copy()
                new._learn(block, settings)
                tick(last - first)
                first = last
            new.waiting = new.waiting.join(rows.part(first).take(rows.weights[first:] > 0))
            new.model = new._publish(settings)
        tick(len(rows.weights) - first)
        return new

    def _memory(self, settings: Settings) -> float:
        rows = self.learner.rows if self.learner else self.start.rows if self.start else 0
        return min(rows, settings.half_life / 2)

    def _block_size(self, settings: Settings) -> int:
        stretched = max(min(self.smallest, settings.half_life / 4), _SMALLEST_BLOCK)
        smallest = _FIRST_AFTER_START if self.start else stretched
        size = max(min(self._memory(settings) / _BLOCKS_PER_DOUBLING, self.largest), smallest)
        return 1 << (int(size).bit_length() - 1)

    def _learn(self, rows: Rows, settings: Settings) -> None:
        count = len(rows.weights)
        if not (self.learner or self.start) and _wants_more(rows, settings):
            self.waiting, self.smallest = rows.join(self.waiting), 2 * count
            return
        learner = self.learner or Learner.empty(rows, settings, self.start)
        self.seen += count
        if not learner.learn(rows, settings, self.start):
            self.skipped += count
            return
        if not self.learner:
            self.largest = largest_block(rows)
        self.learner, self.start, self.model, self.is_stale = learner, None, None, False
        if self.seen >= _PATH_GROWTH * (self.path[-1].rows if self.path else 0):
            self.path = (*self.path, _model(learner, self.seen, rows.x.shape[1]))

    def _publish(self, settings: Settings) -> Model:
        """The model after a trial step on the waiting rows, which leaves the learner as it was."""
        count, width = len(self.waiting.weights), self.waiting.x.shape[1]
        if self.start:
            flat = sparse.csr_array(self.start.coef.reshape(1, -1))
            return Model(self.seen, flat.indices, flat.data, self.start.intercept)
        if settings.alpha is None and not self.is_stale:
            count -= count % max(int(_LAG * self._memory(settings)), 1)
            if self.model and self.model.rows == self.seen + count:
                return self.model
        learner = self.learner
        if count:
            rows = self.waiting.part(0, count)
            trial = learner.copy() if learner else Learner.empty(rows, settings, None)
            if not learner and count < _SMALLEST_BLOCK:
                trial.strength = _UNREACHABLE
            learner = trial if trial.learn(rows, settings) else learner
        if not learner:
            return Model(self.seen, np.arange(0), np.zeros(0), np.zeros(settings.structure.outputs))
        if settings.alpha is not None:
            summary = step.polished(learner.summary, learner.penalty(settings), settings.tol)
            learner = dataclasses.replace(learner, summary=summary)
        return _model(learner, self.seen + count, width)


def largest_block(rows: Rows) -> int:
    """The most rows like these that a block may hold."""
    cells = int(np.count_nonzero(rows.x.data if rows.is_sparse else rows.x))
    return int(min(_BLOCK_CELLS * len(rows.weights) / max(cells, 1), _LARGEST_BLOCK))


def _wants_more(first: Rows, settings: Settings) -> bool:
    """Whether runs of equal rows leave a first block too few distinct ones, and it can double."""
    count = len(first.weights)
    is_few = settings.alpha is None and count < _SMALLEST_BLOCK * Repeats.none().after(first).copies
    return is_few and 2 * count <= min(largest_block(first), settings.half_life / 4)


def _model(learner: Learner, rows: int, width: int) -> Model:
    coef = learner.summary.coef
    cells = np.flatnonzero(coef != 0)
    outputs = cells // max(coef.shape[1], 1)
    places = cells - outputs * coef.shape[1]
    values, cells = coef.take(cells), outputs * width + learner.features[places]
    return Model(rows, cells, values, learner.summary.intercept)
