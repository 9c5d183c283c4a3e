"""Choosing the penalty's strength: AICc along the path, at a price that new rows correct."""

import math
import operator
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._solver import Penalty
from radar_jax.estimators._stream import penalty as penalties
from radar_jax.estimators._stream.penalty import TINY, Annealed, Errors
from radar_jax.estimators._stream.quadratic import Quadratic
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_PRICE, _PRICE_PRECISION = 2.0, 4.0  # Akaike's, and how firmly it is held before it is measured
_LEAST_PRICE = {True: 1.5, False: 0.8}  # for a regression, and for labels, whose loss saturates
_LABEL_PRICE = 1.5  # before it is measured, among many columns, if no label is predicted
_PRICE_MEMORY = 0.5  # the share of the evidence that is kept from one measurement to the next
_PRICE_ERROR = 0.1  # that no number of rows removes
_CROWDING = 0.25  # of AICc's correction, for a noise that need not be estimated
_DOUBT, _CHANCE = 0.5, 4.0  # times the root of the further freedom, whose deviation is about 2
_NEGLIGIBLE = 3e-4  # of the loss: up to this cost, a larger model must clear all of chance
# On the price, where many filled columns lack past cross terms, which widens their pulls.
_UNCROSSED = 1.3
_STRIDE = 0.75  # between the strengths on the path
_PATIENCE = 5.0  # by which the criterion may trail its best, where steps are cheap
_TOLERANCE = 0.02  # of the threshold
_TURNS, _SETTLED = 8, 0.02  # at one strength, until this much is left for each degree of freedom
_WEAKEST = 1e-7
_FEW_ROWS = 200  # of filled columns: among more, a low price would let idle ones in
_SPENT = 1.0  # a misfit of labels below which a weaker penalty only makes the model surer
_FLAT = 0.5  # of the criterion
_CRITERION = operator.attrgetter("criterion")


class Candidate(NamedTuple):
    point: Summary
    strength: float
    freedom: Array  # each output's degrees of freedom
    noise: Array
    misfit: float
    criterion: float


class Probe(NamedTuple):
    """A step from the model toward another penalty, for the next block to judge."""

    change: Array
    gain: float  # in the misfit of the rows that it was fitted to
    freedom: float  # that it adds
    noise: Array


class Price(NamedTuple):
    """What a degree of freedom adds to the misfit of new rows: 2 in theory, and then measured."""

    total: float = 0.0
    precision: float = 0.0

    def value(self, settings: Settings, prior: float) -> float:
        share = _PRICE_PRECISION / (_PRICE_PRECISION + self.precision)
        mean = share * (prior + self.total / _PRICE_PRECISION)
        least = _LEAST_PRICE[settings.loss.is_regression]
        return max(mean, least - share * max(least - prior, 0)) * settings.strictness**2

    def after(self, probe: Probe, gains: Array, times: float) -> "Price":
        """`gains` are the probe's on each new row. It was fitted to so many `times` as many."""
        variance = (times**2 + times) * float(gains @ gains)
        if not 0 < variance < np.inf:
            return self
        # The number of columns that entered is itself a matter of chance.
        count = abs(probe.freedom)
        precision = 1 / ((variance / count + _PRICE**2) / count + _PRICE_ERROR**2)
        measured = (probe.gain - times * float(gains.sum())) / probe.freedom
        total = _PRICE_MEMORY * self.total + precision * measured
        return Price(total, _PRICE_MEMORY * self.precision + precision)


class Search:
    """`score` is the share of the loss that earlier models removed on new rows."""

    def __init__(
        self, quadratic: Quadratic, settings: Settings, errors: Errors, price: Price, score: float
    ) -> None:
        start, is_wide = quadratic.start, quadratic.cells.chosen is not None
        self.is_filled = is_wide and start.presence.mean() > start.rows / 4
        prior = _PRICE
        if is_wide and not (
            settings.loss.is_regression or (self.is_filled and start.rows > _FEW_ROWS)
        ):
            # Akaike takes labels to be as noisy as the model says, but a shrunken one is timid.
            prior = _LABEL_PRICE * min(1 - score, 1) ** 2
        self.quadratic, self.errors, self.price = quadratic, errors, price.value(settings, prior)
        if self.is_filled and quadratic.past.rows:
            self.price *= _UNCROSSED
        self.family, structure = Annealed(quadratic.start, settings, errors), settings.structure
        self.highest = errors.clear / max(structure.l1_ratio, errors.rows.max() ** -0.5)
        self.lowest, self.centred = _WEAKEST, settings.fit_intercept
        if (factor := structure.penalty_factor) is not None and factor.any():
            # A tiny strength would override the preference that the factors express.
            self.lowest = min(_WEAKEST * (factor.max() / np.median(factor[factor > 0])) ** 2, 0.1)
        # Evening out equal columns, or the members of a group, gains very little.
        is_even = structure.l1_ratio < 1 or self.family.blocks is not None
        self.tolerance = _TOLERANCE ** (1 + is_even) * self.family.root
        self.visited: list[Candidate] = []

    def at(self, strength: float) -> Candidate:
        latest = self._judged(self.quadratic.start, min(strength, self.highest), 0.0)
        return self._settled(self._step(latest, latest.strength))

    def best(self, first: Candidate) -> Candidate:
        """Walk down the path, and then up from the best so far."""
        cells = self.quadratic.cells
        is_whole, self.lowest = cells.chosen is None, max(self.lowest, cells.reach * first.strength)
        patience, self.visited = _PATIENCE * is_whole, [first]
        best = self._walk(first, _STRIDE, patience)
        if is_whole and self.errors.rows.min() > 2 * first.point.coef.shape[1]:
            # Nearly collinear columns may pay only after every idle one has entered.
            best = min(best, self._step(best, self.lowest), key=_CRITERION)
        if best is first or is_whole:
            best = self._walk(best, 1 / _STRIDE, patience)
        return best if best is first else min(self._settled(best), best, key=_CRITERION)

    def probe(self, best: Candidate) -> Probe | None:
        """The nearest other model: below the best, or else above it among filled columns."""
        near = sorted(self.visited, key=lambda each: abs(each.strength - best.strength))
        for other in sorted(near, key=lambda each: each.strength > best.strength):
            freedom = float((other.freedom - best.freedom).sum())
            is_below = other.strength < best.strength
            if freedom >= 1 if is_below else freedom <= -1 and self.is_filled:
                change = self.quadratic.cells.spread(other.point.coef - best.point.coef)
                return Probe(change, best.misfit - other.misfit, freedom, best.noise)
        return None

    def _walk(self, best: Candidate, ratio: float, patience: float) -> Candidate:
        latest, stride = best, ratio
        while latest.criterion <= best.criterion + max(patience, _FLAT):
            strength = min(max(latest.strength * stride, self.lowest), self.highest)
            is_spent = ratio < 1 and not self.errors.is_squared and latest.misfit < _SPENT
            if strength == latest.strength or is_spent:
                break
            before, latest = latest, self._step(latest, strength)
            self.visited.append(latest)
            stride = stride * ratio if abs(latest.criterion - before.criterion) < _FLAT else ratio
            # On idle columns the criterion is a random walk, so a larger model must win by more.
            extra = max(float((latest.freedom - best.freedom).sum()), 0)
            free = min(_CHANCE * extra**0.5, _NEGLIGIBLE * float(self.errors.rows.sum()))
            margin = max(_DOUBT * extra**0.5, free) - math.copysign(0.01, ratio - 1)
            if latest.criterion < best.criterion - margin:
                best = latest
        return best

    def _settled(self, latest: Candidate) -> Candidate:
        """The noise and the penalty follow the model, so solve again while that would gain much."""
        for _ in range(_TURNS):
            point, strength = latest.point, latest.strength
            penalty = self.family.at(point, latest.noise, strength, strength)
            gain = _left_to_gain(point, penalty) @ (1 / latest.noise) / min(latest.strength, 1)
            if gain < _FLAT + _SETTLED * latest.freedom.sum():
                break
            latest = self._step(latest, latest.strength, penalty)
        return latest

    def _step(
        self, latest: Candidate, strength: float, penalty: Penalty | None = None
    ) -> Candidate:
        penalty = penalty or self.family.at(latest.point, latest.noise, strength, latest.strength)
        tolerance = (min(strength, 1) * np.sqrt(latest.noise))[:, None] * self.tolerance
        point = self.quadratic.improved(latest.point, penalty, tolerance)
        return self._judged(point, strength, penalty.l2)

    def _judged(self, point: Summary, strength: float, ridge: Array | float) -> Candidate:
        shares = point.diagonal / (point.diagonal + ridge + TINY)
        freedom, rows = np.vecdot(shares, point.coef != 0) + self.centred, self.errors.rows
        spare = rows - (1 if self.errors.is_squared else _CROWDING) * freedom - 1
        cost = self.price * rows @ (freedom / np.maximum(spare, 1e-3))
        misfit, noise = self.errors.misfit(point), self.errors.noise(point, freedom)
        return Candidate(point, strength, freedom, noise, misfit, misfit + float(cost))


def solve_fixed(quadratic: Quadratic, settings: Settings, tol: float) -> Summary:
    """The minimum under the user's `alpha`."""
    point = quadratic.start
    assert settings.alpha is not None
    penalty, noise = penalties.fixed(point, settings), penalties.squares(point) / point.rows
    error = np.sqrt(point.diagonal * noise[:, None])
    tolerance = tol * np.minimum(settings.alpha * point.weight[:, None], error) + 1e-11 * error
    for _ in range(_TURNS):
        point = quadratic.improved(point, penalty, tolerance)
        if point.is_whole or _left_to_gain(point, penalty) @ (1 / noise) < _FLAT:
            break
    return point


def _left_to_gain(point: Summary, penalty: Penalty) -> Array:
    """For each output, the fall in `squares` if every cell could be corrected on its own."""
    violation = np.nan_to_num(penalty.violation(point.coef, -point.pull)).clip(0)
    return np.asarray(np.vecdot(violation, violation / (point.diagonal + penalty.l2 + TINY)))
