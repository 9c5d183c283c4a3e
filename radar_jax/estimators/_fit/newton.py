"""Proximal Newton steps on a working set of cells, for any loss."""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._fit.design import Cells
from radar_jax.estimators._fit.hessian import Curvature
from radar_jax.estimators._fit.problem import Linear, Problem, Tolerance
from radar_jax.estimators._solver import Gram, Penalty, minimise

Array = np.ndarray
RELAXING_SWEEPS = 8
_SCREEN = 0.75  # a cell is worked on once its gradient is this share of its penalty
_FEWEST_ADMITTED = 64  # for each output. The working set may grow by this many, or else double
_FORCING = 0.1  # a step's quadratic is solved to this share of the worst violation
_MOST_INNER = 1000
_COLUMNS_A_STEP = 8  # a Gram matrix costs about as much as a step for each so many columns
_HALVINGS = 40
_LEAST_DAMPING = 1e-6


class Iterate(NamedTuple):
    weights: Array  # on the working cells
    intercepts: Array
    scores: Array  # (outputs, rows)
    slopes: Array  # the loss's, times the rows' shares


class Fold:
    """The fit to one weighting of the rows, followed from each penalty to the next."""

    gradient: Array  # for every cell, from the latest pass over all columns

    def __init__(self, problem: Problem, shares: Array) -> None:
        self.problem, self.design, self.loss = problem, problem.design, problem.loss
        self.shares, self.is_quadratic = shares, problem.loss.name == "squared_error"
        self.cells, self.penalty = Cells.at(np.arange(0), problem.shape), Penalty(np.zeros(0))
        scores = np.repeat(problem.start[:, None], len(shares), axis=1)
        self.now = Iterate(np.zeros(0), problem.start, scores, self._slopes(scores))
        self.last = self.now[:2]  # the solution before this one
        self.curvatures: list[Curvature] = []
        self.sweeps, self.damping, self.steps_left = 0, 0.1, 0.0

    def admit(self, penalty: Penalty, pressure: Array, keeps_all: bool) -> None:
        """Work on the cells in use and on the keenest of those that are close to moving."""
        old, weights = self.cells.places, self.now.weights
        is_chosen = pressure >= _SCREEN * penalty.l1
        kept = old if keeps_all else old[self.penalty.norms(weights) > 0]
        is_chosen.put(kept, False)
        new, room = np.flatnonzero(is_chosen), max(_FEWEST_ADMITTED * len(pressure), len(kept))
        if len(new) > room:
            reluctance = penalty.l1[new % pressure.shape[1]] / (pressure.take(new) + 1e-300)
            new = new[reluctance <= np.partition(reluctance, room)[room]]  # ties keep blocks whole
        if not np.array_equal(places := np.sort(np.append(kept, new)), old):
            self.cells = Cells.at(places, pressure.shape)
            self.design.hold(self.cells.features)
            both = np.zeros((2, len(self.cells.places)))
            source, target = old.searchsorted(kept), self.cells.places.searchsorted(kept)
            both[:, target] = weights[source], self.last[0][source]
            self.now, self.last = self.now._replace(weights=both[0]), (both[1], self.last[1])
            self.curvatures = []
        blocks, features = penalty.blocks, self.cells.features
        if blocks is not None:
            blocks = np.unique(blocks.take(self.cells.places), return_inverse=True)[1]
        self.penalty = Penalty(penalty.l1[features], penalty.l2[features], blocks, penalty.positive)

    def go_on(self, share: float) -> None:
        """Start a penalty by repeating a share of the move that the last one made."""
        earlier, self.last = self.last, self.now[:2]
        if share:
            _, weights, intercepts = self._ahead(*earlier, share)
            self._moves_to(weights, intercepts, self._shift(weights, intercepts))

    def descend(self, tolerance: Tolerance, last_sweep: int) -> bool:
        """Newton steps, with momentum for what the Hessian leaves out. Says if they converged."""
        limits, streak, earlier = tolerance.features[self.cells.features], 0, self.now
        while True:
            gradient, pulls = self.design.pull_on(self.cells, self.now.slopes), self._pulls()
            excess = (self.penalty.violation(self.now.weights, gradient) / limits).max(initial=0)
            worst = np.maximum(excess, np.abs(pulls).max() / tolerance.intercept)
            if not np.isfinite(worst):
                raise FloatingPointError("The gradient overflowed: X or y holds extreme values.")
            if worst <= 1 or self.sweeps >= last_sweep:
                return bool(worst <= 1)
            if self.steps_left <= 0:
                self.curvatures = []
            forcing = 0.5 if self.is_quadratic else max(_FORCING * worst, 0.5)
            terms = gradient, self.penalty, forcing * limits
            weights, intercepts = self._step(*terms, min(last_sweep - self.sweeps, _MOST_INNER))
            self.steps_left -= 1
            if self.loss.name == "multinomial":
                self._centre(weights)
            self._search_line(weights, intercepts)
            latest = self.now
            streak = streak + 1 if self._extrapolate(earlier, streak / (streak + 3)) else 1
            earlier = latest

    def model(self) -> Linear:
        return Linear(self.cells.places, *self.now[:2])

    def relaxed(self, tolerance: Tolerance) -> tuple[Linear, Array]:
        """One Newton step to the fit without the l1 penalty on the support, and its scores."""
        l1 = np.where(self.now.weights != 0, 0, np.inf)
        gradient = self.loss.caution * self.gradient.take(self.cells.places)  # a full step
        terms = gradient, self.penalty._replace(l1=l1, blocks=None)
        found = self._step(*terms, tolerance.features[self.cells.features] / 2, RELAXING_SWEEPS)
        return Linear(self.cells.places, *found), self.now.scores + self._shift(*found)

    def row_curvature(self) -> Array:
        rows = self.loss.curvature(self.now.scores.T, self.problem.targets, self.damping).T
        return np.asarray(rows * self.shares)

    def _step(
        self, gradient: Array, penalty: Penalty, limits: Array, most: int
    ) -> tuple[Array, Array]:
        """The weights and intercepts that minimise the penalty plus the loss's quadratic model."""
        parts, start = self._parts(), self.now.weights
        self.curvatures = self.curvatures or self._new_curvatures(parts)
        weights, intercepts, pulls = start.copy(), self.now.intercepts.copy(), self._pulls()
        sweeps = 1
        for (outputs, run), (hessian, means, totals) in zip(parts, self.curvatures, strict=True):
            slope, old, l1, l2, limit = (
                each[run].reshape(means.shape) for each in (gradient, start, *penalty[:2], limits)
            )
            blocks = None if penalty.blocks is None else penalty.blocks[run].reshape(means.shape)
            own = Penalty(l1, l2, blocks, penalty.positive)
            found = minimise(hessian, slope - means * pulls[outputs, None], old, own, limit, most)
            weights[run], sweeps = found.weights.ravel(), max(sweeps, found.sweeps)
            intercepts[outputs] -= pulls[outputs] / totals + np.vecdot(means, found.weights - old)
        self.sweeps += sweeps
        return weights, intercepts

    def _parts(self) -> list[tuple[slice, slice]]:
        """The outputs and cells of each quadratic. Only a joint penalty ties outputs together."""
        if self.problem.is_joint:
            return [(slice(None), slice(None))]
        return [(slice(k, k + 1), run) for k, run in enumerate(self.cells.runs)]

    def _new_curvatures(self, parts: list[tuple[slice, slice]]) -> list[Curvature]:
        rows, features, is_centred = (
            self.row_curvature(),
            self.cells.features,
            self.problem.is_centred,
        )
        found = [
            Curvature.of(self.design, features[run], rows[outputs], is_centred)
            for (outputs, _), run in zip(parts, self.cells.runs, strict=False)
        ]
        # A Gram matrix serves for as many steps as cost what it did.
        cost = isinstance(found[0].hessian, Gram) * len(features) / len(rows) / _COLUMNS_A_STEP
        self.steps_left = np.inf if self.is_quadratic else cost
        return found

    def _centre(self, weights: Array) -> None:
        """The loss is blind to a shift of all classes, and a round penalty is least without one."""
        is_round = (self.problem.is_joint | (self.penalty.l1 == 0)) & (not self.penalty.positive)
        if is_round.any():
            by_class = weights[is_round].reshape(len(self.cells.runs), -1)
            weights[is_round] = (by_class - by_class.mean(axis=0)).ravel()

    def _search_line(self, weights: Array, intercepts: Array) -> None:
        """Go towards a model, halving the step until the objective does not rise."""
        shift, start = self._shift(weights, intercepts), self.now
        for halving in range(_HALVINGS):
            if self._moves_to(weights, intercepts, shift):
                break
            weights, intercepts = (weights + start.weights) / 2, (intercepts + start.intercepts) / 2
            shift /= 2
            if not halving:
                self.damping, self.steps_left = min(20 * self.damping, 2.0), 0
        self.damping = max(self.damping / 2, _LEAST_DAMPING)

    def _extrapolate(self, earlier: Iterate, share: float) -> bool:
        """Go on by a share of the move from an earlier model, if that gains."""
        if not share:
            return True
        straight, weights, intercepts = self._ahead(*earlier[:2], share)
        shift = self.design.scores(self.cells, weights - straight)  # few differ: this is cheap
        shift += share * (self.now.scores - earlier.scores)
        return self._moves_to(weights, intercepts, shift)

    def _ahead(self, weights: Array, intercepts: Array, share: float) -> tuple[Array, Array, Array]:
        """Straight on from an earlier model: the weights, those with signs kept, the intercepts."""
        now = self.now
        straight = now.weights + share * (now.weights - weights)
        intercepts = now.intercepts + share * (now.intercepts - intercepts)
        return straight, self.penalty.keep_signs(now.weights, straight), intercepts

    def _moves_to(self, weights: Array, intercepts: Array, shift: Array) -> bool:
        """Take a model unless the objective is higher there.

        The loss's change comes from its slopes, by Simpson's rule. A difference of values would
        drown in rounding near the solution, or beside one wild target.
        """
        now, scores = self.now, self.now.scores + shift
        slopes = self._slopes(scores)
        rise = (np.vdot(now.slopes, shift) + np.vdot(slopes, shift)) / 2
        if not self.is_quadratic:
            rise = (rise + 2 * np.vdot(self._slopes(scores - 0.5 * shift), shift)) / 3
        rise += self.penalty.change(now.weights, weights)
        if rise <= 0 or rise <= 1e-14 * np.linalg.norm(now.slopes) * np.linalg.norm(shift):
            self.now = Iterate(weights, intercepts, scores, slopes)
        return self.now is not now

    def _shift(self, weights: Array, intercepts: Array) -> Array:
        """The change in the scores from here to a model."""
        shift = self.design.scores(self.cells, weights - self.now.weights)
        shift += (intercepts - self.now.intercepts)[:, None]
        return shift

    def _pulls(self) -> Array:
        """The intercepts' gradient."""
        return np.asarray(self.problem.is_centred * self.now.slopes.sum(axis=1))

    def _slopes(self, scores: Array) -> Array:
        slopes = self.loss.slope(scores.T, self.problem.targets).T
        slopes *= self.shares
        return slopes
