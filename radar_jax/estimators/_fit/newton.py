"""Proximal Newton on a working set, for all folds at once."""

import functools
from typing import NamedTuple

import numpy as np

from radar_jax.estimators._fit import hessian, quadratic
from radar_jax.estimators._fit.design import Design, Sparse, as_sparse
from radar_jax.estimators._fit.penalty import Penalty
from radar_jax.estimators._fit.quadratic import Linear
from radar_jax.estimators._losses import Loss

_FINEST_IN_FLOAT32 = 1e-5  # below this, products with a float32 matrix are taken in float64
_SCREEN = 0.85  # a cell is worked on once its gradient is this share of its penalty
_FEWEST_ADMITTED = 64  # the working set may always grow by this many, or else double
_GRAM_CELLS = 2**25  # Gram matrices this small are allowed even if they outgrow their columns
_FIXED_CELLS = 2**22
_GRAM_SPEED = 100  # BLAS's multiplications in the time that a sweep takes for one nonzero
_RELAXING_SWEEPS = 8  # what more would add lies along collinear columns, and is mostly noise
_EASY_SWEEPS = 200  # a solve that takes more points to collinear columns
_STEP_COST = 16  # a Newton step costs about this many Gram entries for each cell
_HALVINGS = 40
_LEAST_DAMPING = 1e-6


class Tolerance(NamedTuple):
    """On the optimality conditions."""

    features: np.ndarray
    intercept: float  # the finest of all
    unit: float  # the size of a typical slope


class Iterate(NamedTuple):
    model: Linear
    scores: np.ndarray  # (folds, outputs, rows)
    slopes: np.ndarray  # the loss's, times the rows' shares


class Solver:
    """Follows the solution of every fold from one penalty to the next.

    The working set, `features`, only grows. Within it, `mask` marks the cells that may move.
    """

    def __init__(
        self,
        design: Design,
        targets: np.ndarray,
        shares: np.ndarray,
        loss: Loss,
        intercepts: np.ndarray | None,
    ) -> None:
        """`shares` has shape (folds, rows). `intercepts` is a start, or None to fit none."""
        self.design, self.loss, self.fit_intercept = design, loss, intercepts is not None
        self.targets, self.shares = np.ascontiguousarray(targets.T).T, shares[:, None]
        layout = len(shares), targets.shape[1]
        self.passes, self.damping, self.longest_column_solve = 0, 0.1, 0
        self.is_quadratic = loss.name == "squared_error"
        self.fixed_grams = hessian.FixedGrams(shares, layout[1], self.fit_intercept)
        self.hessian: hessian.Hessian | None = None
        self.hessian_life = 0.0
        self._prepare()
        self.mask = np.zeros((*layout, len(self.features)), bool)
        start = np.zeros(layout) + (0 if intercepts is None else intercepts)
        self.last_solution = Linear(np.zeros(self.mask.shape), start)
        self._restart(self.last_solution)

    def _prepare(self) -> None:
        self.features = np.zeros(0, int)
        self.working = self.design.take(self.features)

    def _restart(self, model: Linear) -> None:
        scores = self._scores(*model)
        self.now = Iterate(model, scores, self._slopes(scores))
        self._survey()

    @property
    def size(self) -> int:
        """The nonzero weights of the first fold."""
        return int(np.count_nonzero(self.now.model.weights[0]))

    def solve(
        self, penalty: Penalty, tolerance: Tolerance, max_passes: int, momentum: float = 0.0
    ) -> bool:
        """Move to the solution, first going on by `momentum` times the last call's move."""
        last_pass = self.passes + max_passes
        if tolerance.intercept < _FINEST_IN_FLOAT32 * tolerance.unit:
            self._use_float64()
        earlier, self.last_solution = self.last_solution, self.now.model
        self.mask = penalty.take(self.features).norms(self.now.model.weights) > 0
        pressure = penalty.pressure(self.gradient)
        while True:
            self._admit(penalty, pressure)
            local, gradient = penalty.take(self.features), self.gradient[..., self.features]
            if momentum and self._is_worth_extrapolating():
                self._extrapolate(_widened(earlier, len(self.features)), momentum, local)
                gradient, momentum = self._working_gradient(), 0.0
            near = tolerance._replace(features=tolerance.features[self.features])
            has_converged = self._descend(local, near, gradient, last_pass)
            self._survey()
            pressure = penalty.pressure(self.gradient)
            is_left_out = pressure > penalty.l1 + tolerance.features
            is_left_out[..., self.features] &= ~self.mask
            if not has_converged or not is_left_out.any():
                return has_converged

    def relaxed(self, penalty: Penalty, tolerance: Tolerance) -> Linear:
        """One Newton step to the fit without the l1 penalty on the support."""
        model, local = self.now.model, penalty.take(self.features)
        self.hessian = self.hessian or self._new_hessian(local)
        gradient = Linear(self.gradient[..., self.features], self._intercept_gradient())
        limits = np.tile(tolerance.features[self.features], (len(self.mask), 1))
        problem = model, gradient, model.weights != 0, local.without_l1(), limits
        relaxed, sweeps = quadratic.minimise(self.hessian, *problem, _RELAXING_SWEEPS)
        self.passes += sweeps
        return relaxed

    def held_out_scores(self, relaxed: Linear) -> np.ndarray:
        """Of the model and of `relaxed`, fold after fold: (2, outputs, held-out rows)."""
        plain, shift = self.now.scores.take(self._held_out), self._shift(relaxed)
        return np.stack([plain, plain + shift.take(self._held_out)])

    @functools.cached_property
    def _held_out(self) -> np.ndarray:
        _, outputs, count = self.now.scores.shape
        folds, rows = np.nonzero(self.shares[1:, 0] == 0)
        return np.asarray(((folds + 1) * outputs + np.arange(outputs)[:, None]) * count + rows)

    def _admit(self, penalty: Penalty, pressure: np.ndarray) -> None:
        """Work on the cells that are close to moving, taking in the keenest new features."""
        is_close = pressure > _SCREEN * penalty.l1
        is_new = is_close.any(axis=(0, 1))
        is_new[self.features] = False
        new, room = np.flatnonzero(is_new), max(_FEWEST_ADMITTED, len(self.features))
        if len(new) > room:
            with np.errstate(divide="ignore"):
                appeal = pressure[..., new].max(axis=(0, 1)) / penalty.l1[new]
            new = new[appeal >= np.partition(appeal, -room)[-room]]  # ties keep groups whole
        if len(new):
            self.features = np.concatenate([self.features, new])
            self.working = self.design.take(self.features, self.working)
            self.now = self.now._replace(model=_widened(self.now.model, len(self.features)))
        mask = np.ascontiguousarray(is_close[..., self.features])
        mask[..., : self.mask.shape[2]] |= self.mask
        self.mask = mask
        self.hessian = None

    def _descend(
        self, penalty: Penalty, tolerance: Tolerance, pull: np.ndarray, last_pass: int
    ) -> bool:
        """Newton steps, with momentum for what the Hessian or a few sweeps leave out."""
        streak, first_pass, earlier = np.zeros(len(self.mask)), self.passes, self.now.model
        while True:
            gradient = Linear(pull, self._intercept_gradient())
            excess = penalty.violation(self.now.model.weights, pull) / tolerance.features
            worst = np.maximum(
                (excess * self.mask).max(axis=(1, 2), initial=0),
                np.abs(gradient.intercepts).max(axis=1) / tolerance.intercept,
            )
            if not np.isfinite(worst.sum()):
                raise FloatingPointError(
                    "The gradient overflowed: X or y holds values too extreme."
                )
            if worst.max() <= 1 or self.passes >= last_pass:
                return bool(worst.max() <= 1)
            if self.hessian is None or self.hessian_life <= 0:
                self.hessian = self._new_hessian(penalty)
            # Solve the model only as far as it can be trusted.
            is_exact = self.is_quadratic and isinstance(self.hessian, hessian.Grams)
            forcing = np.full(len(worst), 0.3) if is_exact else np.maximum(0.1 * worst, 0.3)
            problem = self.now.model, gradient, self.mask, penalty
            limits = forcing[:, None] * tolerance.features, last_pass - self.passes
            proposal, sweeps = quadratic.minimise(self.hessian, *problem, *limits)
            self.passes += max(sweeps, 1)
            self.hessian_life -= 1
            if isinstance(self.hessian, hessian.Columns):
                spent = self.passes - first_pass
                self.longest_column_solve = max(self.longest_column_solve, spent)
            if self.loss.name == "multinomial":  # the loss is blind to a shift of all classes
                penalty.centre(proposal.weights, self.mask)
            self._search_line(proposal, penalty)
            latest = self.now.model
            has_gained = self._extrapolate(earlier, streak / (streak + 3), penalty)
            streak, earlier = np.where(has_gained, streak + 1, 1), latest
            pull = self._working_gradient()

    def _search_line(self, proposal: Linear, penalty: Penalty) -> None:
        """Go towards `proposal`, halving each fold's step until its objective does not rise."""
        start, shift, length = self.now.model, self._shift(proposal), np.ones(len(self.mask))
        if self.is_quadratic:  # the model is the objective
            scores = self.now.scores + shift
            self.now = Iterate(proposal, scores, self._slopes(scores))
            return
        trial, is_worse = self._try(proposal, shift, penalty)
        if is_worse.any():
            self.damping, self.hessian_life = min(10 * self.damping, 1.0), 0
        else:
            self.damping = max(self.damping / 2, _LEAST_DAMPING)
        for halving in range(_HALVINGS + 1):
            if not is_worse.any():
                break
            length[is_worse] *= 0.5 if halving < _HALVINGS else 0
            model = _along(start, proposal, length)
            trial, is_worse = self._try(model, length[:, None, None] * shift, penalty)
        self.now = trial

    def _extrapolate(
        self, earlier: Linear, momentum: np.ndarray | float, penalty: Penalty
    ) -> np.ndarray:
        """Go on by a share of the move since `earlier`, in the folds where that gains."""
        model, share = self.now.model, np.zeros(len(self.mask)) + momentum
        if not share.any():
            return np.ones(len(share), bool)
        weights, intercepts = _along(model, earlier, -share)
        ahead = Linear(penalty.keep_signs(model.weights, weights), intercepts)
        trial, is_worse = self._try(ahead, self._shift(ahead), penalty)
        for new, old in zip((*ahead, *trial[1:]), (*model, *self.now[1:]), strict=True):
            new[is_worse] = old[is_worse]
        self.now = trial
        return ~is_worse

    def _try(
        self, model: Linear, shift: np.ndarray, penalty: Penalty
    ) -> tuple[Iterate, np.ndarray]:
        """The iterate at `model`, and the folds whose objective is higher there.

        The loss's change comes from its slopes, by Simpson's rule. A difference of values would
        drown in rounding near the solution, or beside one wild target.
        """
        scores = self.now.scores + shift
        trial = Iterate(model, scores, self._slopes(scores))
        rise = (_dot(self.now.slopes, shift) + _dot(trial.slopes, shift)) / 2
        if not self.is_quadratic:
            rise = (rise + 2 * _dot(self._slopes(scores - 0.5 * shift), shift)) / 3
        rise += penalty.change(self.now.model.weights, model.weights)
        rounding = 1e-14 * np.sqrt(_dot(self.now.slopes, self.now.slopes) * _dot(shift, shift))
        return trial, ~(rise <= rounding)

    def _new_hessian(self, penalty: Penalty) -> hessian.Hessian:
        """The cheapest form for the cells in `mask`. Sets `hessian_life`, in Newton steps."""
        mask, width = _by_owner(self.mask), len(self.features)
        rows, cells = self.shares.shape[2], len(self.mask) * width**2
        # Matrices of the whole working set are kept only while they are small beside the data.
        is_small = width < rows and cells <= max(_FIXED_CELLS, rows * self.gradient.shape[2] / 16)
        if self.is_quadratic and is_small and self._prefers_gram(cells):
            self.hessian_life = np.inf
            return self.fixed_grams.on(self.working, width, penalty.groups)
        curvature = self.loss.curvature(self.now.scores.mT, self.targets, self.damping).mT
        terms = _by_owner(self.shares * curvature), mask, penalty.groups, self.fit_intercept
        if self._prefers_gram(cells := int(np.sum(mask.sum(axis=1) ** 2))):
            # It serves for as many steps as cost what it did.
            self.hessian_life = (
                np.inf if self.is_quadratic else cells / (_STEP_COST * mask.size + 1)
            )
            return hessian.from_rows(self.working, *terms)
        self.working, self.hessian_life = as_sparse(self.working), 1
        return hessian.from_columns(self.working, *terms)

    def _is_worth_extrapolating(self) -> bool:
        """It takes two passes over the rows, which cost more than sweeps of a fixed Gram matrix."""
        return not self.is_quadratic or isinstance(self.working, Sparse)

    def _prefers_gram(self, cells: int) -> bool:
        rows = self.shares.shape[2]
        if not isinstance(self.working, Sparse):
            return cells <= max(_GRAM_CELLS, 2 * rows * len(self.features))
        # Only once sweeps over the columns have cost as much as the Gram matrices would.
        sweep = self.working.x.nnz * self.mask.sum() / max(len(self.features), 1)
        spent = _GRAM_SPEED * sweep * (self.longest_column_solve - _EASY_SWEEPS)
        return bool(cells <= _GRAM_CELLS and rows * cells < spent)

    def _use_float64(self) -> None:
        if (design := self.design.in_float64()) is not self.design:
            self.design = design
            self.working, self.hessian = self.design.take(self.features, self.working), None
            self.fixed_grams = hessian.FixedGrams(
                self.shares[:, 0], self.mask.shape[1], self.fit_intercept
            )
            self._restart(self.now.model)

    def _survey(self) -> None:
        """Find the gradient for every feature."""
        pull = self.design.pull(_by_owner(self.now.slopes))
        self.gradient = pull.reshape(*self.mask.shape[:2], -1)

    def _working_gradient(self) -> np.ndarray:
        pull = self.working.pull(_by_owner(self.now.slopes), _by_owner(self.mask))
        return pull.reshape(self.mask.shape)

    def _intercept_gradient(self) -> np.ndarray:
        return np.asarray(self.fit_intercept * self.now.slopes.sum(axis=2))

    def _shift(self, model: Linear) -> np.ndarray:
        """The change in the scores from here to `model`."""
        weights, intercepts = self.now.model
        return self._scores(model.weights - weights, model.intercepts - intercepts)

    def _scores(self, weights: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        scores = self.working.scores(_by_owner(weights)).reshape(*intercepts.shape, -1)
        scores += intercepts[..., None]
        return scores

    def _slopes(self, scores: np.ndarray) -> np.ndarray:
        slopes = self.loss.slope(scores.mT, self.targets).mT
        slopes *= self.shares
        return slopes


def _by_owner(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each fold."""
    return np.asarray(np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)))


def _along(start: Linear, end: Linear, length: np.ndarray) -> Linear:
    return Linear(
        start.weights + length[:, None, None] * (end.weights - start.weights),
        start.intercepts + length[:, None] * (end.intercepts - start.intercepts),
    )


def _widened(model: Linear, width: int) -> Linear:
    weights = np.zeros((*model.intercepts.shape, width))
    weights[..., : model.weights.shape[2]] = model.weights
    return Linear(weights, model.intercepts)
