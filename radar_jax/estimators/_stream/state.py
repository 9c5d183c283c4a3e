"""`partial_fit`: one pass of `auto_radar`, in batches that do not depend on the calls."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from radar_jax import _transform
from radar_jax._engine import core
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.auto.rule import AutoRule
from radar_jax._rules.auto.tuning import Tuning
from radar_jax.estimators._fit import columns as column_statistics
from radar_jax.estimators._fit.path import flatten
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, Scaling, Standardised
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import overshoot
from radar_jax.estimators._structure import Structure

WARM_UP = 128  # rows that fix the centring and scaling
_FIRST_SLOTS = 2**15
_SIGHTINGS = 8  # a column seen less often could not pass the threshold anyway
_SLOTS_PER_DOUBLING = 2**18  # of that number, so that a long stream cannot fill the memory
_PATH_GROWTH = 2**0.5


@dataclasses.dataclass
class Stream:
    """Everything that a pass remembers. `absorb` returns a new one and leaves this one intact."""

    loss: Loss
    structure: Structure
    fit_intercept: bool
    strictness: float
    waiting: Rows  # too few for the next batch
    start: tuple[sparse.csr_array, np.ndarray] | None = None  # a fitted model to go on from
    recent: Rows | None = None  # while the stream is young, to check the model on
    seen: int = 0
    path: tuple[tuple[int, sparse.csr_array], ...] = ()
    # The rest is set after the warm-up.
    state: Any = None
    scaling: Any = None
    target_offset: Any = None
    target_scale: float = 1.0
    weight_scale: float = 1.0
    cells_per_row: float = 0.0  # zero for dense rows
    # A wide sparse stream trains only on columns seen often enough, each in a slot of the state.
    features: Any = None  # the column in each slot; slot 0 collects the others
    slots: Any = None  # per column: its slot, or else minus the times that it was seen
    slots_used: int = 0

    def absorb(self, rows: Rows, tick: Callable[[int], object]) -> "Stream":
        new, query, first = dataclasses.replace(self), None, 0
        total = len(rows.weights)
        # Rows of weight zero are dropped batch by batch, so that the input is never copied whole.
        kept = np.flatnonzero(rows.weights)
        while len(kept) >= (needed := new._batch_size() - len(new.waiting.weights)):
            last, kept = kept[needed - 1] + 1, kept[needed:]
            batch = rows.part(first, last).take(rows.weights[first:last] > 0)
            if len(new.waiting.weights):
                batch, new.waiting = new.waiting.join(batch), new.waiting.part(0, 0)
            if new.state is None:
                batch = new._begin(batch)
                new = new.absorb(batch, lambda _: None)
            else:
                query = new._learn(batch, new._own_state() if query is None else query)
            tick(int(last - first))
            first = last
        new.waiting = new.waiting.join(rows.part(first).take(rows.weights[first:] > 0))
        tick(int(total - first))
        new.recent = overshoot.recent_rows(self.recent, rows, new.seen)
        if new.state is not None and new.state is not self.state:
            before = 0 if self.state is None else int(self.state.skipped)
            _transform.warn_if_skipped(int(new.state.skipped) - before)
        return new

    def model(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The flattened coefficients and the intercepts, in the user's units."""
        coef, intercepts = self._estimate()
        if self.state is None or self.recent is None:
            return coef, intercepts
        gain = intercepts - self.target_offset
        scores = overshoot.scores(self.recent.x, coef, gain) / self.target_scale
        targets = (self.recent.targets - self.target_offset) / self.target_scale
        share = overshoot.share_to_keep(self.loss, scores, targets, self.recent.weights)
        return share * coef, intercepts - (1 - share) * gain

    def _estimate(self) -> tuple[sparse.csr_array, np.ndarray]:
        width, outputs = self.waiting.x.shape[1], self.structure.outputs
        if self.state is None:
            offset = np.zeros(outputs)
            if len(self.waiting.weights):
                offset = self.loss.standardise(*self.waiting[1:], self.fit_intercept)[0]
            return self.start or (sparse.csr_array((1, width * outputs)), offset)
        weights, intercepts = (np.array(x, float) for x in core.estimate(self.state))
        coef = self.target_scale * weights * self.scaling.factor[:, None]
        centred = self.target_scale * intercepts - self.scaling.shift(coef)
        features = np.arange(width) if self.slots is None else self.features
        return flatten(coef, features, width), self.target_offset + centred

    @functools.cached_property
    def rule(self) -> AutoRule:
        # Standardised targets make the scale known, and growing batches do the work of a stride.
        tuning = Tuning(strictness=self.strictness, first_temperature=1.0, stride_doublings=0)
        if self.cells_per_row:
            # Rare columns make gradients look bursty, and give some a deceptively small variance.
            tuning = tuning._replace(crowding=0.25, variance_floor=2.0)
        return AutoRule(self.structure.geometry(), tuning)

    def _batch_size(self) -> int:
        """Batches double as the model settles, until a step costs little beside its rows."""
        if self.state is None:
            return WARM_UP
        slots, smallest, steps_per_doubling = len(self.scaling.factor), 8, 64
        if not self.cells_per_row:
            largest = np.clip(2**20 / slots, 64, 1024)
        else:
            largest = max(4 * slots / self.cells_per_row, 256)
            if not self.loss.is_regression:  # labels are noisy enough for few steps to keep up
                smallest, steps_per_doubling = np.clip(largest / 32, 8, 32), 20
        return 2 ** int(np.log2(np.clip(self.seen / steps_per_doubling, smallest, largest)))

    def _begin(self, rows: Rows) -> Rows:
        """Fix the scaling from the first rows, and return those that are fit to learn from."""
        x, present = _compact(rows.x)
        everyone = np.arange(len(rows.weights))
        columns = column_statistics.describe(x, everyone, rows.weights)
        if (is_extreme := column_statistics.extreme_rows(x, everyone, columns)).any():
            rows = rows.take(~is_extreme)
            columns = column_statistics.describe(x, everyone[~is_extreme], rows.weights)
        width = size = rows.x.shape[1]
        known = np.zeros(0, int) if self.start is None else self.start[0].indices
        places = present
        if sparse.issparse(x):
            self.cells_per_row = max(x.nnz / x.shape[0], 1)
            if width > _FIRST_SLOTS and self.structure.groups is None:
                is_common = np.bincount(x.indices, minlength=x.shape[1]) >= _SIGHTINGS
                entrants = np.union1d(present[is_common], known % width)
                size = _slot_count(len(entrants) + 1, width)
                self.slots, self.features = np.zeros(width, np.int32), np.zeros(size, np.int64)
                self.slots[entrants] = np.arange(1, len(entrants) + 1)
                self.features[1 : len(entrants) + 1] = entrants
                places, self.slots_used = self.slots[present], len(entrants) + 1

        # Centring a mostly zero column would only spread noise into the rows that lack it.
        centre, spread, unit = np.zeros((3, size))
        centre[places] = columns.mean * (columns.density > 0.25) * self.fit_intercept
        spread[places] = np.hypot(columns.deviation, columns.mean - centre[places])
        unit[places] = spread[places] / np.sqrt(np.maximum(columns.density, 1e-300))
        unit[unit == 0] = np.median(unit[unit > 0]) if unit.any() else 1
        factor = 1 / unit
        if self.slots is not None:
            factor[0] = 0
        self.scaling = Scaling.of(centre, factor, spread)
        self.target_offset, self.target_scale, self.loss = self.loss.standardise(
            rows.targets, rows.weights, self.fit_intercept
        )

        weights, intercepts = np.zeros((size, self.structure.outputs)), self.target_offset
        if self.start is not None:
            place = known % width if self.slots is None else self.slots[known % width]
            weights[place, known // width] = self.start[0].data
            intercepts = self.start[1] + centre @ weights
        params = weights * unit[:, None], intercepts - self.target_offset
        params = tuple((part / self.target_scale).astype(np.float32) for part in params)
        self.state, self.start = _init(self.rule, params), None
        # Gradients start as sums over a batch, which puts their temperature near one.
        self.weight_scale = float(rows.weights.mean()) / self._batch_size()
        return rows

    def _own_state(self) -> Tree:
        """Copy what `_learn` changes in place, and return the next query."""
        if self.slots is not None:
            self.slots, self.features = self.slots.copy(), self.features.copy()
        self.state, query = _copy(self.rule, self.state)
        return query

    def _learn(self, batch: Rows, query: Tree) -> Tree:
        x = batch.x
        if self.slots is not None:
            size = len(self.features)
            x = self._in_slots(x if sparse.issparse(x) else sparse.csr_array(x))
            query = query if size == len(self.features) else self._own_state()
        matrix = Standardised(x if sparse.issparse(x) else np.ascontiguousarray(x), self.scaling)
        with np.errstate(over="ignore", invalid="ignore"):  # the engine skips what overflows
            scores = matrix.scores(np.asarray(query[0])) + np.asarray(query[1])
            targets = (batch.targets - self.target_offset) / self.target_scale
            shares = batch.weights[:, None] / (self.weight_scale * len(targets))
            slopes = shares * self.loss.slope(scores, targets)
            grads = matrix.pull_back(slopes), self.fit_intercept * slopes.sum(axis=0)
            grads = grads[0].astype(np.float32), grads[1].astype(np.float32)
        self.state, query = _step(self.rule, self.state, grads)
        self.seen += len(targets)
        if self.seen >= _PATH_GROWTH * (self.path[-1][0] if self.path else WARM_UP):
            self.path = (*self.path, (self.seen, self._estimate()[0]))
        return query

    def _in_slots(self, x: Matrix) -> Matrix:
        slots = self.slots.take(x.indices)
        sleepers = x.indices[slots <= 0]
        np.subtract.at(self.slots, sleepers, np.int32(1))
        used = self.slots_used
        needed = _SIGHTINGS << (used // _SLOTS_PER_DOUBLING)
        entrants = np.unique(sleepers[self.slots.take(sleepers) <= -needed])
        if used + len(entrants) > len(self.features):
            self._widen(_slot_count(used + len(entrants), len(self.slots)))
        self.slots[entrants] = np.arange(used, used + len(entrants))
        self.features[used : used + len(entrants)] = entrants
        self.slots_used += len(entrants)
        parts = (
            x.data.astype(np.result_type(x.dtype, np.float32)),
            np.maximum(slots, 0, out=slots),
            x.indptr,
        )
        return sparse.csr_array(parts, shape=(x.shape[0], len(self.features)))

    def _widen(self, size: int) -> None:
        extra = size - len(self.features)
        centre, factor, offset_columns = self.scaling
        factor = np.pad(factor, (0, extra), constant_values=np.median(factor))
        self.scaling = Scaling(np.pad(centre, (0, extra)), factor, offset_columns)
        self.features = np.pad(self.features, (0, extra))
        self.state = jax.tree.map(
            lambda leaf: jnp.pad(leaf, ((0, extra), (0, 0))) if leaf.ndim == 2 else leaf, self.state
        )


def _compact(x: Matrix) -> tuple[Matrix, np.ndarray]:
    """The matrix without its unstored columns, and the numbers of those that remain."""
    if not sparse.issparse(x) or x.nnz == 0:
        return (x[:, :1], np.arange(1)) if sparse.issparse(x) else (x, np.arange(x.shape[1]))
    present, indices = np.unique(x.indices, return_inverse=True)
    parts = x.data.astype(float), indices, x.indptr
    return sparse.csr_array(parts, shape=(x.shape[0], len(present))), present


def _slot_count(needed: int, width: int) -> int:
    size = _FIRST_SLOTS
    while size < needed:
        size *= 4
    return min(size, width + 1)


_init = jax.jit(core.init, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _copy(rule: AutoRule, state: core.State) -> tuple[core.State, Tree]:
    return jax.tree.map(jnp.copy, state), rule.query(state)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _step(rule: AutoRule, state: core.State, grads: Tree) -> tuple[core.State, Tree]:
    state = core.step(rule, state, grads)
    return state, rule.query(state)
