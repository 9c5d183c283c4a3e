"""Learning from one block: predict it, tune the penalty, add it to the summary, and solve."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Compressed, Rows
from radar_jax.estimators._stream import expansion, step
from radar_jax.estimators._stream import summary as summaries
from radar_jax.estimators._stream.archive import Archive
from radar_jax.estimators._stream.block import Block, Part
from radar_jax.estimators._stream.dense import DenseBlock
from radar_jax.estimators._stream.extremes import extreme_rows, outgrown
from radar_jax.estimators._stream.monitor import Monitor, evidence, is_clustered
from radar_jax.estimators._stream.penalty import Penalty
from radar_jax.estimators._stream.repeats import Repeats
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.slots import Slots
from radar_jax.estimators._stream.sparse import SparseBlock
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_WIDEST_UNSLOTTED = 2**14
_RECENCY = 3.0  # running means weigh row t as t², so that the poor early models are soon forgotten
_PACE = 0.2  # the change in the penalty's logarithm for one standard error of evidence
_MOST_EVIDENCE = 2.0  # that one block may give
_FEWEST_JUDGES = 6  # distinct rows, for a block to move the penalty
_LEAN = 0.2  # standard errors in favour of the sparser model, which wins a tie
_LARGEST_RISE = 2.0  # of one block's loss over the running mean, so that an outlier is soon past
_ASTRAY = 2.0  # times the constant's loss: a model that loses more is no place to expand at
_LONE = 1.5  # rows: between one and two
_DISTRUST = 1.1  # a starting model that loses this much more than a constant is worth no rows
_TINY, _LARGEST_EXPONENT = float(np.finfo(float).tiny), 700.0
_RESOLUTION = 1e-12  # residuals below this share of the targets' level are rounding


class Start(NamedTuple):
    """A model to go on from, and the number of rows that it is worth."""

    coef: sparse.csr_array  # of shape (outputs, features)
    intercept: Array
    rows: float


class Expanded(NamedTuple):
    """A block as the model sees it. Its losses, r and h carry the rows' weights."""

    block: Block
    loss: Loss
    targets: Array
    losses: Array  # of each row, for the model, its probe and the constant model
    r: Array
    h: Array
    moments: Array
    has_absurd: bool  # whether some score was too wrong to expand the loss at


@dataclasses.dataclass
class Learner:
    """The model and its statistics. `learn` changes it in place."""

    width: int
    summary: Summary
    archive: Archive | None  # once a block has left some columns out
    monitor: Monitor
    slots: Slots | None
    repeats: Repeats
    squares: Array  # for each output, a running mean that is the noise times `curvature`
    curvature: Array  # for each output, the running mean of h
    rows: float = 0.0  # learned from, with those that a `Start` stood for
    weight: float = 0.0  # their discounted weight
    strength: float = 1.0  # in standard errors, before `strictness`
    loss: float = 0.0  # the running mean that sets the discount
    delta: float = 0.0  # the Huber loss's, if the user gave none

    @staticmethod
    def empty(rows: Rows, settings: Settings, start: Start | None) -> "Learner":
        """A constant model, or the start, for a stream that begins with these rows."""
        width, outputs, slots = rows.x.shape[1], settings.structure.outputs, None
        is_whole = summaries.working_size(outputs, width) == width
        features = columns = np.arange(0 if rows.is_sparse and not is_whole else width)
        if start and not len(columns):
            features = columns = np.unique(start.coef.indices).astype(np.int64)
        if rows.is_sparse and width > _WIDEST_UNSLOTTED:
            slots, columns = Slots.holding(features, width), np.arange(len(features))
        summary = Summary.empty(outputs, columns, is_whole=is_whole)
        mean = np.average(rows.targets, axis=0, weights=rows.weights)
        if start:
            summary.coef[:] = summary.probe[:] = start.coef[:, features].toarray()
            summary.level = start.intercept.astype(float)
        elif settings.loss.is_regression:
            summary.level = settings.loss.standardise(*rows[1:], settings.fit_intercept)[0]
        elif settings.fit_intercept:
            summary.level = expansion.constant_scores(settings.loss, mean, len(rows.weights))
        monitor = Monitor(mean, rows.targets.mean(axis=0), rows.targets[0].copy())
        means = np.zeros((2, outputs))
        return Learner(width, summary, None, monitor, slots, Repeats.none(), *means)

    def copy(self) -> "Learner":
        new = dataclasses.replace(self, summary=self.summary.copy())
        new.archive, new.slots = (
            self.archive and self.archive.copy(),
            self.slots and self.slots.copy(),
        )
        new.monitor = dataclasses.replace(self.monitor)
        return new

    @property
    def features(self) -> Array:
        """The user's numbers for the summary's columns."""
        return self.slots.columns[self.summary.columns] if self.slots else self.summary.columns

    def learn(
        self, rows: Rows, settings: Settings, start: Start | None = None, *, screens: bool = True
    ) -> bool:
        """Return whether the rows could be used: their squares must not overflow.

        With `screens`, rows that hold an extreme cell are left out.
        """
        self.repeats = self.repeats.after(rows)
        if self.slots:
            rows = rows._replace(
                x=self.slots.admit(rows.x if rows.is_sparse else Compressed.of(rows.x))
            )
        seen = self._expand(rows, settings)
        if settings.alpha is None and screens:
            is_extreme = extreme_rows(
                seen.block, seen.moments, self.summary.diagonal, len(rows.weights)
            )
            if is_extreme is not None:
                rows = rows.take(~is_extreme)
                seen = self._expand(rows, settings)
        if not _is_in_range(seen.moments, seen.r):
            return False
        ours, _, constant = seen.losses.sum(axis=1).tolist()
        seen = self._retreat(seen, rows, settings)
        if start and ours <= _DISTRUST * constant:
            self._trust(seen, rows.weights, settings, min(start.rows, settings.half_life))

        count, total = len(rows.weights), float(rows.weights.sum())
        decay = 0.5 ** (count / settings.half_life)
        rate = max(self._recent_share(count), 1 - decay) if self.monitor.rows else 1
        is_exact = self._is_whole and seen.loss.name == "squared_error"
        is_fresh = not self.repeats.is_replay
        if is_fresh:
            self.monitor.watch_losses(seen.losses, total, rate, self.repeats.copies)
        self.monitor.watch_targets(seen.targets, rows.weights, total, decay)
        self.monitor.judge(settings.half_life, self.repeats.copies, order_matters=not is_exact)
        fall = self._fall(ours / total, rate)
        keep = decay * (1 if is_exact else fall)
        is_telling = is_fresh and count >= _FEWEST_JUDGES * self.repeats.copies
        if settings.alpha is None and self.rows and is_telling:
            if self._brings_new_groups(seen, settings):
                # Rows of new groups cannot tell what the old groups' columns are worth, so one
                # half of the block is learned from, and the other half judges.
                is_even, rate = np.arange(count) % 2 == 0, 1 - math.sqrt(1 - rate)
                even, rows = rows.take(is_even), rows.take(~is_even)
                self._solve(self._expand(even, settings), even.weights, settings, keep, rate)
                seen, keep = self._retreat(self._expand(rows, settings), rows, settings), 1.0
            self._tune(seen.losses, settings)
        self._solve(seen, rows.weights, settings, keep, rate)
        return True

    def penalty(self, settings: Settings, lone: Array | None = None) -> Penalty:
        structure, sizes = settings.structure, None
        if structure.groups is not None:
            sizes = np.bincount(structure.groups)
        for name in ("groups", "penalty_factor"):
            if (values := getattr(structure, name)) is not None:
                structure = structure._replace(**{name: values[self.features]})
        is_fixed, strength = False, settings.strictness * self.strength
        if settings.alpha is not None:
            is_fixed, strength = True, settings.alpha * self.weight
        rows = min(self.rows, settings.half_life) / self.repeats.copies
        noise = _noise(self.squares, self.curvature, self.summary.level, self.repeats.copies)
        lone = np.zeros(len(noise)) if lone is None else lone
        return Penalty(structure, sizes, is_fixed, strength, noise, self._clear, rows, lone)

    @property
    def _working_size(self) -> int:
        return summaries.working_size(len(self.squares), self.width)

    @property
    def _is_whole(self) -> bool:
        return self._working_size == self.width

    @property
    def _clear(self) -> float:
        """About the largest of as many standard normal draws as there are coefficients."""
        return math.sqrt(2 * math.log(1 + self.width * len(self.squares)))

    def _recent_share(self, count: int) -> float:
        """The share of a running mean that goes to the next `count` rows."""
        return float(1 - (self.rows / (self.rows + count)) ** _RECENCY)

    def _block(self, rows: Rows, settings: Settings) -> Block:
        """The rows as a block, with the summary moved to the block's columns."""
        summary, width, centred = self.summary, rows.x.shape[1], settings.fit_intercept
        in_use = summary.working if self._is_whole else summary.in_use
        block: Block
        if rows.is_sparse:
            needs_all = self._is_whole or settings.structure.groups is not None
            wanted = np.arange(width) if needs_all else summary.columns.take(in_use)
            block = SparseBlock(rows.x, wanted, centred=centred)
            columns = block.numbers
        else:
            block = DenseBlock(rows.x, centred=centred, size=self._working_size)
            columns = np.arange(width)
        if not len(columns) == len(summary.columns) == width:
            room = len(self.slots.columns) if self.slots else width
            self.archive = self.archive or Archive.empty(len(self.squares), room)
            self.summary = self.archive.exchange(summary, in_use, columns, room)
        return block

    def _expand(self, rows: Rows, settings: Settings, before: Expanded | None = None) -> Expanded:
        block = before.block if before else self._block(rows, settings)
        loss = before.loss if before else self._loss(rows, settings)
        weights, targets = rows.weights, rows.targets.T.copy()
        constant = expansion.constant_scores(loss, self.monitor.mean, max(self.rows, len(weights)))
        scores = np.empty((3, *targets.shape))
        scores[:2] = self.summary.scores(block)
        scores[2] = constant[:, None] if settings.fit_intercept else 0
        losses = np.multiply(loss.value(scores.transpose(0, 2, 1), targets.T), weights, order="C")
        r, h, has_absurd = expansion.expand(loss, scores[0], targets, constant)
        r, h = np.multiply(r, weights, order="C"), np.multiply(h, weights, order="C")
        return Expanded(block, loss, targets, losses, r, h, block.moments(h, r), has_absurd)

    def _retreat(self, seen: Expanded, rows: Rows, settings: Settings) -> Expanded:
        """If the model is astray, drop the coefficients whose columns have outgrown them.

        Other columns would be fitted to their errors, and all would look clear enough to go
        unpenalised. The losses stay those of the predictions that were made.
        """
        if not (seen.has_absurd or seen.losses[0].sum() > _ASTRAY * seen.losses[2].sum()):
            return seen
        is_outgrown = outgrown(self.summary, seen.block.origin, seen.moments, seen.h)
        if not is_outgrown.any():
            return seen
        summaries.withdraw(self.summary, is_outgrown)
        return self._expand(rows, settings, seen)._replace(losses=seen.losses)

    def _loss(self, rows: Rows, settings: Settings) -> Loss:
        """A Huber loss without a `delta` follows the targets' median absolute deviation."""
        if settings.loss.name != "huber" or settings.loss.delta < np.inf:
            return settings.loss
        if np.ptp(rows.targets, axis=0).any():
            spread = settings.loss.standardise(rows.targets, rows.weights, True)[1]
            share = self._recent_share(len(rows.weights))
            self.delta += (share if self.delta else 1) * (spread - self.delta)
        return Loss("huber", self.delta or np.inf)

    def _brings_new_groups(self, seen: Expanded, settings: Settings) -> bool:
        """Whether the rows come group by group, with columns that have not varied before.

        Neighbours in a time series err alike too, and copies of a row do. They must not judge each
        other, which would reward fitting their shared noise.
        """
        if self.repeats.copies > 1 or settings.half_life < np.inf or not is_clustered(seen.r):
            return False
        is_new = (self.summary.diagonal == 0) & (seen.moments[2] > 0)
        return bool(is_new.any() and np.ptp(seen.targets, axis=1).any())

    def _tune(self, losses: Array, settings: Settings) -> None:
        """Move the penalty toward the model or the probe, whichever predicted the block better."""
        excess = evidence(losses[1], losses[0], self.repeats.copies)
        if excess or (losses[1] != losses[0]).any():
            push = min(max(excess, -_MOST_EVIDENCE), _MOST_EVIDENCE)
            # Below one standard error, each further column must earn more. Several outputs give a
            # column several chances, so that starts earlier.
            looseness = math.log(len(self.squares)) / 6 - math.log(max(self.strength, _TINY))
            push += _LEAN * (1 + max(looseness, 0) ** 4)
        else:  # nothing is near its threshold
            push = -1.0 * (self.strength > 1)
        push += math.log(settings.strictness)
        self.strength = min(
            self.strength * math.exp(min(_PACE * push, _LARGEST_EXPONENT)), self._clear
        )

    def _fall(self, loss: float, rate: float) -> float:
        """The factor by which the running loss falls: older quadratics came from worse models."""
        before = self.loss
        if not before > 0:
            self.loss = loss if math.isfinite(loss) else 0.0
            return 1.0
        self.loss += rate * (min(_LARGEST_RISE * before, loss) - before)
        return min(max(self.loss / before, 1 / _LARGEST_RISE**2), 1.0)

    def _solve(
        self, seen: Expanded, weights: Array, settings: Settings, keep: float, rate: float
    ) -> None:
        summary, (block, loss, _, _, r, h, moments, _) = self.summary, seen
        self.rows, self.weight = self.rows + len(weights), keep * self.weight + float(weights.sum())
        centred = settings.fit_intercept
        past, lift = summaries.merge(summary, moments, block.origin, h, r, keep, centred)
        working = summary.working
        narrow: Part = block
        if not self._is_whole:
            working = summaries.choose_working(summary, moments[0, 0], self._working_size)
            narrow = block.narrowed(working)
        sums = moments[1] if centred else np.zeros_like(moments[1])
        past_gram = summaries.merge_gram(summary, past, working, narrow.gram(h), sums, keep)

        has_noise = loss.is_regression or loss.name == "poisson"  # labels have no scale to find
        self.squares, self.curvature = _before_step(
            self.squares, self.curvature, r, h, lift, weights, rate, has_noise
        )
        penalty = self.penalty(settings, _lone_presence(h, has_noise))
        if self._is_whole:
            change = step.whole_step(summary, penalty)
            moved = summary.moves(block, change) if has_noise else h[:0]
        else:
            blocks = block, narrow
            moved, behind = step.wide_step(summary, past, past_gram, blocks, moments, h, penalty)
            if self.archive:
                self.archive.age(keep, past.total, summary.total, lift + behind)
        if has_noise:
            self.squares = _after_step(self.squares, r, h, lift, moved, rate)

    def _trust(self, seen: Expanded, weights: Array, settings: Settings, rows: float) -> None:
        """Take the starting model for the solution on so many earlier rows like the block's."""
        summary, times, loss = self.summary, rows / len(weights), seen.loss
        moments = seen.moments * np.array([times, times, times, 0])[:, None, None]
        earlier = seen.block.origin, times * seen.h, 0 * seen.r
        summaries.merge(summary, moments, *earlier, 1.0, settings.fit_intercept)
        has_noise = loss.is_regression or loss.name == "poisson"
        self.squares = (seen.r**2 if has_noise else weights * seen.h).mean(axis=1)
        self.curvature, self.rows, self.weight = seen.h.mean(axis=1), rows, times * weights.sum()
        noise = self.penalty(settings).noise[:, None]

        # A column that the block lacks gets the evidence that a coefficient just admitted has.
        is_unseen = (summary.coef != 0) & (summary.presence == 0)
        summary.presence[is_unseen] = (times * self.curvature[:, None] * is_unseen)[is_unseen]
        typical = np.nan_to_num(np.nanmedian(np.append(summary.diagonal / summary.presence, 1)))
        summary.diagonal[is_unseen] = np.minimum(
            typical * summary.presence, _MOST_EVIDENCE**2 * noise / summary.coef**2
        )[is_unseen]
        places = np.arange(len(summary.working))
        summary.gram[:, places, places] = summary.diagonal[:, summary.working]

        density = summary.presence / summary.total[:, None]
        errors = np.abs(summary.coef) * np.sqrt(summary.diagonal / noise * np.sqrt(density))
        if (errors > 0).any():
            self.strength = float(min(np.median(errors[errors > 0]), 1))
        threshold, ridge = self.penalty(settings).terms(summary, np.arange(density.shape[1]))
        threshold[np.isinf(threshold)] = 0
        summary.pull[:] = threshold * np.sign(summary.coef) + ridge * summary.coef


@kernel
def _is_in_range(moments: Array, r: Array) -> bool:
    """Whether the squares of the cells and of the residuals are finite."""
    total = 0.0
    for k in range(len(r)):
        for j in range(moments.shape[2]):
            total += moments[2, k, j]
        for i in range(r.shape[1]):
            total += r[k, i] * r[k, i]
    return math.isfinite(total)


@kernel
def _lone_presence(h: Array, has_noise: bool) -> Array:
    """More than one row's h. Among labels the rows that pull have the large ones, so h weighs."""
    lone = np.empty(len(h))
    for k in range(len(h)):
        total = squares = 0.0
        for i in range(h.shape[1]):
            total, squares = total + h[k, i], squares + h[k, i] ** 2
        lone[k] = _LONE * (total / h.shape[1] if has_noise else squares / total)
    return lone


@kernel
def _before_step(
    squares: Array,
    curvature: Array,
    r: Array,
    h: Array,
    lift: Array,
    weights: Array,
    rate: float,
    has_noise: bool,
) -> tuple[Array, Array]:
    """The running means of these names. A noise that must be found waits for `_after_step`."""
    squares, curvature = squares.copy(), curvature.copy()
    for k in range(len(h)):
        square = total = 0.0
        for i in range(len(weights)):
            square += (r[k, i] - h[k, i] * lift[k]) ** 2 if has_noise else weights[i] * h[k, i]
            total += h[k, i]
        square /= len(weights)
        curvature[k] += rate * (total / len(weights) - curvature[k])
        if not squares[k] > _RESOLUTION**2 * square:  # constant targets say nothing of the noise
            squares[k] = square
        elif not has_noise:
            squares[k] += rate * (square - squares[k])
    return squares, curvature


@kernel
def _after_step(
    squares: Array, r: Array, h: Array, lift: Array, moved: Array, rate: float
) -> Array:
    """As in recursive least squares, add the residuals before a step times those after it."""
    squares = squares.copy()
    for k in range(len(h)):
        total = 0.0
        for i in range(h.shape[1]):
            before = r[k, i] - h[k, i] * lift[k]
            total += before * (before - h[k, i] * moved[k, i])
        squares[k] += rate * (abs(total) / h.shape[1] - squares[k])
    return squares


@kernel
def _noise(squares: Array, curvature: Array, level: Array, copies: int) -> Array:
    noise = np.empty(len(squares))
    for k in range(len(noise)):
        floor = curvature[k] * (_RESOLUTION * level[k]) ** 2 + _TINY
        noise[k] = copies * max(squares[k] / curvature[k], floor)
    return noise
