"""One estimator and its share of the rows, with the tallies that go with it."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.tables import _cells
from radar_jax.tables._columns import Column, count_levels
from radar_jax.tables._encoder import Encoder
from radar_jax.tables._files import Piece
from radar_jax.tables._rows import Rows

_PROBE = 8192  # rows of a batch that are scored, and that show the terms' spread
_PROBE_GROWTH = 1.3  # reading a stream's model costs a solve, so probes grow rarer
_MANY_DISTINCT = 200  # with fewer distinct rows, equal ones are a design's cells and not copies
_SMALLEST_CHANCE = 1e-15


class NewClassError(ValueError):
    """Its argument says where a label is that the sample did not have."""

    def __str__(self) -> str:
        return f"{self.args[0]}, which is not among --classes."


class Batch(NamedTuple):
    x: Any
    y: np.ndarray
    weights: np.ndarray
    skipped: int = 0
    notes: frozenset[str] = frozenset()
    late: tuple[int, ...] = ()  # each vocabulary's late terms, with this batch's

    def take(self, rows: Any) -> "Batch":
        return Batch(self.x[rows], self.y[rows], self.weights[rows])


@dataclasses.dataclass
class Task:
    """What is to be learned. `names` are all the columns that are read."""

    names: list[str]
    target: Column
    classes: list[str]
    weight: Column | None

    def rows(self, pieces: Iterable[Piece], known: Iterable[Column] = ()) -> Rows:
        rows = Rows(pieces, self.names, [each.name for each in known if each.kind == "number"])
        if (is_total := rows.totals("and is left out as a total")).any():
            rows.keep(~is_total)
        return rows

    def labels(self, batches: Iterable[list[Piece]], most: int) -> set[str]:
        found: set[str] = set()
        for pieces in batches:
            found.update(count_levels(self.rows(pieces), self.target))
            if len(found) > most:
                break
        return found

    def targets(self, rows: Rows) -> np.ndarray:
        """Numbers, or the classes' numbers; NaN where there is no target."""
        if self.target.kind == "number":
            return self.target.numbers(rows)
        known = {_cells.level(label): place for place, label in enumerate(self.classes)}
        codes, texts = rows.distinct(self.target.name)
        levels = [_cells.level(text, self.target.missing) for text in texts.to_pylist()]
        y = np.array([known.get(level, np.inf) if level else np.nan for level in levels], float)[
            codes
        ]
        if (is_new := np.isinf(y)).any():
            raise NewClassError(rows.describe(int(is_new.argmax()), self.target.name))
        return y

    def batch(self, rows: Rows, encoder: Encoder, *, shuffle: bool = True) -> Batch:
        y, weights = self.targets(rows), np.ones(rows.size)
        if self.weight:
            weights = self.weight.numbers(rows)
            if (is_bad := ~(weights >= 0) & ~np.isnan(y)).any():
                rows.refuse(is_bad, self.weight.name, "but a weight must be a number, at least 0.")
        order = np.flatnonzero(~np.isnan(y) & (weights > 0))
        if shuffle:
            np.random.default_rng(len(order)).shuffle(order)
        x, skipped = encoder.encode(rows, order), rows.skipped + int(np.isnan(y).sum())
        late = tuple(vocabulary.late for vocabulary in encoder.vocabularies)
        return Batch(x, y[order], weights[order], skipped, frozenset(rows.notes), late)

    def totals(self, batch: Batch) -> np.ndarray:
        """The weight of each class, or the total weight and the weighted sum of the targets."""
        if self.classes:
            return np.bincount(batch.y.astype(int), batch.weights, len(self.classes))
        return np.array([batch.weights.sum(), (batch.weights * batch.y).sum()])

    def losses(self, estimator: Any, totals: np.ndarray, batch: Batch) -> np.ndarray:
        """The rows' weight, then weighted sums: the loss, a constant's, and the hits of both."""
        x, y, weights = batch[:3]
        if self.classes:
            labels, chances = y.astype(int), estimator.predict_proba(x)
            given = chances[np.arange(len(y)), labels], totals[labels] / totals.sum()
            losses = [-np.log(np.maximum(each, _SMALLEST_CHANCE)) for each in given]
            hits = [chances.argmax(axis=1) == labels, totals.argmax() == labels]
        else:
            losses = [(y - estimator.predict(x)) ** 2, (y - totals[1] / totals[0]) ** 2]
            hits = [0 * y, 0 * y]
        return np.array([(weights * each).sum() for each in (1, *losses, *hits)])


def moments(batch: Batch) -> sparse.csr_array:
    """Each slot's weighted sum and sum of squares, and in a last column the total weight."""
    x, width = batch.x, batch.x.shape[1]
    weighted = x.data * np.repeat(batch.weights, np.diff(x.indptr))
    slots, codes = np.unique(x.indices, return_inverse=True)
    sums = [
        np.append(np.bincount(codes, w), batch.weights.sum()) for w in (weighted, weighted * x.data)
    ]
    parts = np.concatenate(sums), np.tile(np.append(slots, width), 2), np.arange(3) * len(sums[0])
    return sparse.csr_array(parts, (2, width + 1))


@contextlib.contextmanager
def noting(notes: set[str]) -> Iterator[None]:
    """Warnings become notes, which can travel from a worker and are told once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    notes.update(str(warning.message) for warning in caught)


@dataclasses.dataclass
class Lane:
    """`done` counts the batches, or on a cluster the tasks, that have been learned."""

    task: Task
    encoder: Encoder
    settings: dict[str, Any]
    estimator: Any = None
    done: int = 0
    rows: int = 0
    skipped: int = 0
    scored: int = 0
    next_probe: float = 0.0
    totals: Any = 0.0
    losses: Any = 0.0
    moments: Any = 0
    notes: set[str] = dataclasses.field(default_factory=set)

    def begin(self) -> None:
        """Make the estimator, as late as possible: its import takes a second."""
        from radar_jax.estimators import RadarClassifier, RadarRegressor

        if self.estimator is None:
            kind: Any = RadarClassifier if self.task.classes else RadarRegressor
            self.estimator = kind(random_state=0, **self.settings)

    def fit(self, batch: Batch, progress: bool) -> None:
        """All rows at once, after a trial without a fifth of them for the score."""
        if len(batch.y) < 2:
            raise ValueError(f"{len(batch.y)} rows have a target and a weight, and two are needed.")
        self.begin()
        self.estimator.set_params(progress=progress)
        self.rows, self.skipped, self.moments = len(batch.y), batch.skipped, moments(batch)
        if batch.x.nnz > np.prod(batch.x.shape) / 3:
            batch = batch._replace(x=batch.x.toarray())
        if (is_held := _held_out(batch, bool(self.task.classes))).any():
            rest, trial = batch.take(~is_held), copy.copy(self.estimator).set_params(infer=None)
            self._call(trial.fit, rest, set())
            self.losses = self.task.losses(trial, self.task.totals(rest), batch.take(is_held))
            self.scored = int(is_held.sum())
        self._call(self.estimator.fit, batch, self.notes)

    def _call(self, method: Any, batch: Batch, notes: set[str], **extra: Any) -> None:
        y = batch.y.astype(int) if self.task.classes else batch.y
        with noting(notes):
            method(batch.x, y, sample_weight=batch.weights if self.task.weight else None, **extra)

    def prepare(self, pieces: list[Piece]) -> Batch:
        rows = self.task.rows(pieces, [self.task.target, *self.encoder.columns])
        return self.task.batch(rows, self.encoder)

    def learn(self, batch: Batch) -> None:
        self.skipped += batch.skipped
        self.notes |= batch.notes
        if not self.rows:  # a table of one batch needs rows to score too
            first = len(batch.y) - min(len(batch.y) // 5, _PROBE)
            self._absorb(batch.take(slice(first)))
            batch = batch.take(slice(first, None))
        self._absorb(batch)

    def _absorb(self, batch: Batch) -> None:
        if not len(batch.y):
            return
        if self.rows >= self.next_probe:
            probe = batch.take(slice(_PROBE))
            self.moments = self.moments + moments(probe)
            self.next_probe = self.rows * _PROBE_GROWTH
            if self.rows:  # later probes count for more, as their model is nearer to the last
                self.losses += self.rows * self.task.losses(self.estimator, self.totals, probe)
                self.scored += len(probe.y)
        extra = {"classes": np.arange(len(self.task.classes))} if self.task.classes else {}
        self._call(self.estimator.partial_fit, batch, self.notes, **extra)
        self.totals += self.task.totals(batch)
        self.rows += len(batch.y)


def _held_out(batch: Batch, has_classes: bool) -> np.ndarray:
    """A fifth of the rows, in which copies of a row stay together. Every class keeps a row."""
    rng = np.random.default_rng(0)
    keys, groups = np.unique(batch.x @ rng.random(batch.x.shape[1]), return_inverse=True)
    groups = groups if len(keys) >= _MANY_DISTINCT else np.arange(len(groups))
    is_held = rng.permutation(groups.max() + 1) % 5 == 4
    if has_classes:
        is_held[groups[np.unique(batch.y, return_index=True)[1]]] = False
    return np.asarray(is_held[groups])
