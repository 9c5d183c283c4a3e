"""Learning from a block: predict it, add its quadratic to the past's, and solve."""

import math
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import dependence, expansion, penalty
from radar_jax.estimators._stream.cells import Cells, largest_working
from radar_jax.estimators._stream.dependence import Repeats
from radar_jax.estimators._stream.extremes import extreme_rows
from radar_jax.estimators._stream.monitor import Monitor
from radar_jax.estimators._stream.penalty import Errors
from radar_jax.estimators._stream.quadratic import Quadratic
from radar_jax.estimators._stream.search import Price, Probe, Search, solve_fixed
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.start import Start
from radar_jax.estimators._stream.summary import Summary
from radar_jax.estimators._stream.window import Window

Array = np.ndarray
_ROUNDS = 8  # on one block, which the next carries on
_ROWS_TO_SPARE = 1024  # times rounds: a larger block leaves it to the next to walk down the path
# The same for the first block, and the most for many classes and columns, whose steps crawl.
_FIRST_TO_SPARE, _FIRST_AT_MOST = 1200, 5000
_RETUNING = 1.9  # times the rows at which the strength was last chosen
_DRIFT = 0.2  # the power of the rows by which a strength below 1 tends to fall
_FAR = 0.3  # a strength that falls this much needs a quadratic formed at its own model
_ASTRAY = 2.0  # times the constant's loss: a model that loses more is no place to expand at
_ROUGH = 0.01  # the tolerance under a fixed alpha, until a model is published


class Learner(NamedTuple):
    """The model and its statistics. No method changes it."""

    summary: Summary
    monitor: Monitor
    repeats: Repeats = Repeats()
    price: Price = Price()
    probe: Probe | None = None
    strength: float = math.inf  # of the penalty, in standard errors
    tuned_rows: float = 0.0  # when the strength was last chosen
    neighbours: float = 1.0  # so many rows in a run give the evidence of one
    delta: float = 0.0  # the Huber loss's, if the user gave none
    has_converged: bool = True

    @staticmethod
    def first(rows: Rows, settings: Settings, start: Start | None = None) -> "Learner":
        """The start, or a constant model, for a stream that begins with these rows."""
        mean = np.average(rows.targets, axis=0, weights=rows.weights)
        start = start or Start(np.arange(0), np.zeros((len(mean), 0)), _constant(rows, settings), 0)
        return Learner(Summary.empty(*start[:3]), Monitor(mean))

    @property
    def dependence(self) -> float:
        copies = self.repeats.copies  # an exact count, where the neighbours give an estimate
        return self.neighbours if copies == 1 or self.neighbours > 1.5 * copies else copies

    def is_exact(self, settings: Settings) -> bool:
        return settings.loss.name == "squared_error" and self.summary.is_whole

    def learn(
        self,
        rows: Rows,
        settings: Settings,
        *,
        known: int | None = None,
        start: Start | None = None,
        screens: bool = True,
    ) -> "Learner":
        """Add the rows to the summary. With `known` they replace it: it was of their first so many.

        With `screens`, rows that hold an extreme cell are left out.
        """
        fresh, delta = rows.part(known or 0), self._delta(rows, settings)
        loss, centred = Loss("huber", delta) if delta else settings.loss, settings.fit_intercept
        window = Window(rows, loss, self.summary, centred=centred)
        is_fresh = np.arange(rows.size) >= (known or 0)
        while screens and settings.alpha is None and (is_wild := extreme_rows(window)).any():
            rows, is_fresh = rows.take(~is_wild), is_fresh[~is_wild]
            window = Window(rows, loss, self.summary, centred=centred)
        runs, decay = dependence.run_length(rows), 0.5 ** (fresh.size / settings.half_life)
        neighbours, repeats = max(self.neighbours, runs), self.repeats.after(fresh)
        new = self._replace(repeats=repeats, neighbours=neighbours, delta=delta, probe=None)

        level = expansion.constant_scores(loss, self.monitor.mean, self.monitor.rows or rows.size)
        constant = window.losses(np.broadcast_to(centred * level[:, None], window.scores.shape))
        if is_fresh.any():
            at: slice | Array = is_fresh if known else slice(None)
            is_test = bool(self.summary.rows or start) and repeats.copies < neighbours + 1
            losses = np.array([window.row_losses[at], constant[at]]) if is_test else None
            watched = rows.targets[at], rows.weights[at], decay, new.dependence
            new = new._replace(monitor=self.monitor.after(losses, *watched))
            if self.probe and is_test:
                gains = window.gains(self.summary, self.probe.change, self.probe.noise)[at]
                times = self.summary.rows / rows.counts[at].sum()
                new = new._replace(price=self.price.after(self.probe, gains, times))

        past = window.model
        if start:
            past = start.as_past(window, constant.sum(), settings.half_life).at(past.coef)
        elif known is not None:
            past = Summary.empty(past.columns, past.coef, past.score_at(0.0))
        else:
            past = past.discounted(np.full(len(past.total), decay), decay)
        if loss.name != "squared_error" and not window.row_losses.sum() <= _ASTRAY * constant.sum():
            past = past.at(np.zeros(past.coef.shape))
            window.move_to(Summary.empty(past.columns, past.coef, _constant(rows, settings)))
        elif settings.alpha is None and (times := window.boldness(is_fresh)) > 1:
            past = past.stretched(times)
            window.move_to(window.model.stretched(times), times * window.scores)
        count = past.rows + window.own.rows
        if new.strength < 1:
            new = new._replace(strength=new.strength * (self.summary.rows / count) ** _DRIFT)
        is_due = count >= _RETUNING * self.tuned_rows or known or settings.half_life < math.inf
        new = new._solved(window, past, settings, tunes=bool(is_due))
        if new.monitor.bad_rows and window.losses(window.scores).sum() < constant.sum():
            new = new._replace(monitor=new.monitor._replace(bad_rows=0))  # it has caught up
        return new._replace(neighbours=max(runs, dependence.serial_factor(rows, window.r)))

    def polished(self, settings: Settings) -> "Learner":
        """Solved on the summary alone. An exact one starts from zero, which undoes its history."""
        new, whole = self, self.summary
        cells = Cells(whole.working, len(whole.columns))
        if self.is_exact(settings):
            new, whole = self._replace(strength=math.inf), whole.at(np.zeros(whole.coef.shape))
        if not whole.is_whole:
            part = whole.diagonal_only() if settings.is_grouped else whole
            is_outside = np.ones(whole.coef.shape, bool)
            is_outside[part.members] = False
            outside = is_outside.nonzero()[1].reshape(len(is_outside), -1)
            whole, cells = (
                part,
                Cells(part.working, cells.width, np.hstack([part.working, outside])),
            )
        errors = Errors(whole, settings, self.dependence, whole.squares * (not whole.is_whole))
        quadratic = Quadratic(start := cells.of(whole), start, cells, None)
        new = new._minimised(quadratic, settings, errors, settings.tol, tunes=whole.is_whole)
        whole = whole.at(cells.spread(new.summary.coef))
        whole = whole._replace(squares=np.maximum(whole.squares, errors.floor))
        return new._replace(summary=whole, probe=None)

    def _solved(
        self, window: Window, past: Summary, settings: Settings, *, tunes: bool
    ) -> "Learner":
        """Newton's method on the block's loss, until the quadratic and the cells were adequate."""
        new, (outputs, width) = self, past.coef.shape
        is_wide = width > largest_working(outputs)
        floor = past.squares * is_wide  # without cross terms, the past overrates what it can gain
        is_slow = is_wide and not past.rows and settings.loss.name == "multinomial"
        for turn in range(1, _ROUNDS + 1):
            whole = past.diagonal_only().plus(window.own)
            errors = Errors(whole, settings, self.dependence, floor)
            strength = min(new.strength, errors.clear)
            if is_wide:
                pressure = penalty.pressure(whole, settings, errors, strength)
                cells = Cells.near(whole, past, pressure, settings, is_sparse=window.rows.is_sparse)
            else:
                cells = Cells(np.tile(np.arange(width), (outputs, 1)), width)
            before = cells.of(past := past.within(cells.working))
            start = before.plus(window.with_gram(cells))
            quadratic = Quadratic(start, before, cells, (window.block, window.h))
            new = new._minimised(quadratic, settings, errors, _ROUGH, tunes=tunes)
            end = new.summary
            size = float(np.vdot(end.coef - start.coef, start.pull - end.pull))
            model, moves, is_done = window.step(whole, cells.spread(end.coef), size)
            tunes &= new.strength <= 1.001 * (cells.reach if is_wide else _FAR) * strength
            spent = turn * window.rows.size
            is_cheap = spent <= (_ROWS_TO_SPARE if past.rows else _FIRST_TO_SPARE)
            is_last = turn == _ROUNDS or (is_slow and spent > _FIRST_AT_MOST)
            if is_last or (is_done and not (is_wide and is_cheap and tunes)):
                break
            tunes &= is_cheap or not is_wide
            window.move_to(model, window.scores + moves)
            past = past.at(model.coef)
        if is_wide:
            whole.diagonal[past.members] = start.gram.diagonal(axis1=1, axis2=2)
            pull = whole.pull - window.explained(whole, past, model.coef, moves)
            summary = whole._replace(working=cells.working, gram=start.gram).at(model.coef, pull)
        else:
            summary = start.at(model.coef)
        window.expand(window.scores + moves)
        if is_wide and errors.is_squared:
            summary = summary._replace(squares=floor + np.vecdot(window.r, window.r / window.h))
        return new._replace(summary=summary)

    def _minimised(
        self, quadratic: Quadratic, settings: Settings, errors: Errors, tol: float, *, tunes: bool
    ) -> "Learner":
        """With the solution on the quadratic's cells for its summary."""
        new, cells = self, quadratic.cells
        if settings.alpha is not None:
            point = solve_fixed(quadratic, settings, tol)
        else:
            is_exact = errors.is_squared and cells.chosen is None
            price = Price() if is_exact else self.price
            search = Search(quadratic, settings, errors, price, self.monitor.score)
            best = search.at(self.strength)
            if tunes:
                best = search.best(best)
                probe = None if is_exact else search.probe(best)
                new = self._replace(probe=probe, tuned_rows=best.point.rows)
            new, point = new._replace(strength=best.strength), best.point
        return new._replace(summary=point, has_converged=quadratic.has_converged)

    def _delta(self, rows: Rows, settings: Settings) -> float:
        """A Huber loss without a `delta` follows the targets' median absolute deviation."""
        if settings.loss.name != "huber" or settings.loss.delta < np.inf:
            return 0.0
        if not np.ptp(rows.targets, axis=0).any():
            return self.delta
        spread = settings.loss.standardise(rows.targets, rows.weights, True)[1]
        share = min(2 * rows.size / (self.monitor.rows + rows.size), 1) if self.delta else 1
        return float(self.delta + share * (np.mean(spread) - self.delta))


def _constant(rows: Rows, settings: Settings) -> Array:
    if settings.loss.is_regression:
        return settings.loss.standardise(rows.targets, rows.weights, settings.fit_intercept)[0]
    mean = np.average(rows.targets, axis=0, weights=rows.weights)
    scores = expansion.constant_scores(settings.loss, mean, rows.counts.sum())
    return np.asarray(settings.fit_intercept * scores)
