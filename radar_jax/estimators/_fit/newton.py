"""Proximal Newton steps on a working set of cells, for any loss."""

from typing import NamedTuple

import numpy as np
from scipy import special

from radar_jax.estimators._fit.design import Cells
from radar_jax.estimators._fit.problem import Model, Problem, Tolerance
from radar_jax.estimators._solver import Columns, Gram, Penalty, minimise

Array = np.ndarray
RELAXING_SWEEPS = 8
_SCREEN = 0.75  # a cell is worked on once its gradient is this share of its penalty
_FEWEST_ADMITTED = 64  # for each output. The working set may grow by this many, or else double
_FORCING = 0.1  # a step's quadratic is solved to this share of the worst violation
_MOST_INNER = 1000
_TINY = 1e-100  # stands in for a curvature of zero, whose gradient is zero too
_COUPLED_COST = 10, 20  # a few exact steps cost this many others, and one more for so many cells
_MOST_COUPLED = 2**26  # cells times rows
_ROUNDING = 1e-13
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
        self.sweeps, self.most_steps, self.damping = 0, 0, 0.1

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
        limits, earlier, streak, steps = tolerance.features[self.cells.features], self.now, 0, 0
        while True:
            gradient, pulls = self.design.pull_on(self.cells, self.now.slopes)[0], self._pulls()
            excess = (self.penalty.violation(self.now.weights, gradient) / limits).max(initial=0)
            worst = np.maximum(excess, np.abs(pulls).max() / tolerance.intercept)
            if not np.isfinite(worst):
                raise FloatingPointError("The gradient overflowed: X or y holds extreme values.")
            if worst <= 1 or self.sweeps >= last_sweep:
                return bool(worst <= 1)
            forcing = 0.5 if self.is_quadratic else max(_FORCING * worst, 0.5)
            terms = gradient, self.penalty, forcing * limits
            steps, self.most_steps = steps + 1, max(self.most_steps, steps)
            step = self._coupled_step if self._is_worth_coupling() else self._step
            weights, intercepts = step(*terms, min(last_sweep - self.sweeps, _MOST_INNER))
            if self.loss.name == "multinomial":
                self._centre(weights)
            self._search_line(weights, intercepts)
            latest = self.now
            streak = streak + 1 if self._extrapolate(earlier, streak / (streak + 3)) else 1
            earlier = latest

    def model(self) -> Model:
        return Model(self.cells.places, *self.now[:2])

    def relaxed(self, tolerance: Tolerance) -> tuple[Model, Array]:
        """One Newton step to the fit without the l1 penalty on the support, and its scores."""
        l1 = np.where(self.now.weights != 0, 0, np.inf)
        gradient = self.loss.caution * self.gradient.take(self.cells.places)  # a full step
        terms = gradient, self.penalty._replace(l1=l1, blocks=None)
        found = self._step(*terms, tolerance.features[self.cells.features] / 2, RELAXING_SWEEPS)
        return Model(self.cells.places, *found), self.now.scores + self._shift(*found)

    def row_curvature(self) -> Array:
        rows = self.loss.curvature(self.now.scores.T, self.problem.targets, self.damping).T
        return np.ascontiguousarray(rows * self.shares)

    def _step(
        self, gradient: Array, penalty: Penalty, limits: Array, most: int
    ) -> tuple[Array, Array]:
        """The weights and intercepts that minimise the penalty plus the loss's quadratic model."""
        design, runs, rows = self.design, self.cells.runs, self.row_curvature()
        totals, pulls, start = rows.sum(axis=1) + _TINY, self._pulls(), self.now.weights
        sums, squares = design.pull_on(self.cells, rows)
        by_cell = np.array([gradient, start, *penalty[:2], limits, sums, squares])
        weights, intercepts, sweeps = start.copy(), self.now.intercepts.copy(), 1
        # Only a joint penalty ties the outputs' quadratics together.
        parts = [(slice(k, k + 1), run) for k, run in enumerate(runs)]
        for k, run in [(slice(None), slice(None))] if self.problem.is_joint else parts:
            columns = design.slots[self.cells.features[runs[k][0]]]
            shape = len(totals[k]), len(columns)
            slope, old, l1, l2, limit, sums, squares = by_cell[:, run].reshape(7, *shape)
            means = sums * (self.problem.is_centred / totals[k, None])  # takes out the intercept
            hessian = Columns(design.csc, columns, rows[k], means, totals[k], squares)
            blocks = None if penalty.blocks is None else penalty.blocks[run].reshape(shape)
            own = Penalty(l1, l2, blocks, penalty.positive)
            found = minimise(hessian, slope - means * pulls[k, None], old, own, limit, most)
            weights[run], sweeps = found.weights.ravel(), max(sweeps, found.sweeps)
            intercepts[k] -= pulls[k] / totals[k] + np.vecdot(means, found.weights - old)
        self.sweeps += sweeps
        return weights, intercepts

    def _is_worth_coupling(self) -> bool:
        """Whether steps that keep the classes apart have proved dearer than exact ones."""
        size = len(self.cells.places)
        is_small = size * len(self.shares) <= _MOST_COUPLED and self.loss.name == "multinomial"
        return is_small and self.most_steps >= _COUPLED_COST[0] + size / _COUPLED_COST[1]

    def _coupled_step(
        self, gradient: Array, penalty: Penalty, limits: Array, most: int
    ) -> tuple[Array, Array]:
        """With the multinomial's whole Hessian: Σ rows (diag p − p pᵀ) ⊗ x xᵀ."""
        (classes, rows), now, size = self.now.scores.shape, self.now, len(gradient)
        x = self.design.csc.transposed(self.design.slots[self.cells.features], rows, True)
        x = np.vstack([x, np.full((classes, rows), float(self.problem.is_centred))])
        owners = np.append(self.cells.places // self.problem.shape[1], np.arange(classes))
        chances, matrix = special.softmax(now.scores, axis=0), np.zeros((len(x), len(x)))
        for k, own in enumerate(self.shares * chances + self.damping / 4 * np.abs(now.slopes)):
            matrix[np.ix_(owners == k, owners == k)] = x[owners == k] * own @ x[owners == k].T
            x[owners == k] *= np.sqrt(self.shares) * chances[k]
        matrix += np.diag(_ROUNDING * (1 + matrix.diagonal())) - x @ x.T
        corner = matrix[size:, size:]  # singular along a shift of all the intercepts, so pin that
        inverse = np.linalg.pinv(corner + corner.max(), hermitian=True)
        means, pulls = inverse @ matrix[size:, :size], self._pulls()  # takes out the intercepts
        gram = Gram(matrix[:size, :size] - matrix[:size, size:] @ means)
        found = minimise(gram, gradient - pulls @ means, now.weights, penalty, limits, most)
        self.sweeps += max(found.sweeps, 1)
        shift = inverse @ pulls + means @ (found.weights - now.weights)
        return found.weights, now.intercepts - shift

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
                self.damping = min(20 * self.damping, 2.0)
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
        slopes = np.ascontiguousarray(self.loss.slope(scores.T, self.problem.targets).T)
        slopes *= self.shares
        return slopes
