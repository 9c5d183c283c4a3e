"""The held-out losses along the path: when to stop, and which model to keep."""

import numpy as np
from scipy import linalg

from radar_jax.estimators._fit.design import MOST_COLUMNS
from radar_jax.estimators._fit.folds import Folds
from radar_jax.estimators._fit.problem import Problem
from radar_jax.estimators._fit.splits import MANY_ROWS, Split

Array = np.ndarray
RELAXATIONS = np.linspace(0, 1, 5)  # the shares of the l1 penalty that may be undone
_BATCHES = 512  # rows' losses are summed in this many, which is enough for a standard error
_TIE = 2e-3, 0.01, 1e-6  # shares of the best loss, of its gain and of the first model's loss
_CLEAR_RISE = 1.005  # on many rows, more than noise
_OVERGROWN = 100  # nonzeros beyond twice the best model's: a rise there is no accident
_NOISE_COLUMNS = 60  # a wide path goes on until it has fitted what so many would by chance
_ROWS_A_COLUMN = 4  # with fewer, all the columns together explain too much by chance
_DEVIATIONS, _LEAST_PROMISE = 3.0, 0.01  # of the gain by chance, and of the loss
_SATURATED = 0.05  # of the held-out loss: a model with less in training has nothing left to fit
_WORST_HUBER_LOSS = 20.0  # in units of delta; or one wild target would dwarf every gain


class Validation:
    def __init__(self, problem: Problem, splits: list[Split]) -> None:
        rows = np.concatenate([split.held_out for split in splits])
        weights = np.concatenate([split.weights for split in splits])
        self.problem, self.is_large = problem, len(problem.weights) >= MANY_ROWS
        self.targets = np.asfortranarray(problem.targets[rows])
        self.shares = weights / weights.sum()
        trials = weights / problem.weights[rows] * problem.trials[rows]
        self.error_shares = self.shares / np.sqrt(np.maximum(trials, 1))  # k trials err by √k
        self.batches = np.unique(np.arange(_BATCHES) * len(rows) // _BATCHES)
        self.losses: list[Array] = []  # for each penalty, one for each relaxation
        self.batched: list[Array] = []
        self.sizes: list[int] = []  # the nonzeros of the fit to all rows
        self.training: list[float] = []  # and its loss
        self.best_plain = self.best = 0  # the last points to gain, without relaxation and with any

    def record(self, size: int, training_loss: float, plain: Array, relaxed: Array) -> None:
        """Add a penalty's losses, from scores of shape (outputs, held-out rows), fold by fold."""
        loss, blends = self.problem.loss, plain + RELAXATIONS[:, None, None] * (relaxed - plain)
        losses = loss.value(blends.mT, self.targets)
        if loss.name == "huber":
            losses = np.minimum(losses, _WORST_HUBER_LOSS * np.mean(loss.delta) * len(plain))
        self.batched.append(np.add.reduceat(losses * self.error_shares, self.batches, axis=1))
        self.losses.append(latest := losses @ self.shares)
        self.sizes.append(size)
        self.training.append(training_loss)
        self.scores, point = plain, len(self.sizes) - 1
        if latest[0] + self._negligible(latest[0]) < self.losses[self.best_plain][0]:
            self.best_plain = point
        if latest.min() + self._negligible(latest.min()) < self.losses[self.best].min():
            self.best = point

    def is_finished(self, folds: Folds) -> bool:
        """A stall is not the end: near-collinear or rare columns enter long after the others."""
        last, least = len(self.sizes) - 1, self.losses[self.best_plain][0]
        has_risen = self.losses[-1][0] > _CLEAR_RISE * least
        is_overgrown = self.sizes[-1] > 2 * self.sizes[self.best] + _OVERGROWN
        patience = 1 if has_risen and (self.is_large or is_overgrown) else 2 if self.is_large else 3
        if last - max(self.best, self.best_plain) < patience:
            return False
        if self.training[-1] < _SATURATED * least:
            return True
        rows = self.problem.effective_rows
        if self.problem.shape[1] <= min(MOST_COLUMNS, rows / _ROWS_A_COLUMN):
            return not self._promises_more(folds, is_tall=True)
        if self.training[-1] > self.training[self.best_plain] * np.exp(-_NOISE_COLUMNS / rows):
            return False
        return has_risen or not self._promises_more(folds, is_tall=False)

    def _promises_more(self, folds: Folds, is_tall: bool) -> bool:
        """A score test: whether the cells left out would gain clearly more than by chance.

        On a tall table it takes them together, and so sees columns that matter only in a
        difference. Otherwise it takes them one by one, and asks for twice the gain of chance.
        """
        problem, model, gain, spare = self.problem, folds.model(), 0.0, 0
        noises = self.shares @ np.square(problem.loss.slope(self.scores.T, self.targets))
        is_used = np.zeros(problem.shape, bool)
        is_used.put(model.cells, model.weights != 0)
        for used, gradient, rows, noise in zip(
            is_used, folds.gradients[0], folds.curvature(), noises, strict=True
        ):
            if not noise * rows.sum() > 0:
                continue
            if is_tall:
                decrement, rank = _decrement(folds.matrix(rows / rows.sum()), gradient)
                gain, spare = gain + decrement / noise, spare + rank
            else:
                pulls = np.minimum(gradient[~used], 0 if problem.penalty.positive else np.inf)
                gain, spare = gain + pulls @ pulls / noise, spare + len(pulls)
        margin = _DEVIATIONS * np.sqrt(2 * spare) if is_tall else spare
        margin = max(margin / problem.effective_rows, _LEAST_PROMISE * len(noises))
        return bool(gain > spare / problem.effective_rows + margin)

    def choose(self) -> tuple[int, int, Array]:
        """The smallest model that ties with the best: its penalty, its relaxation, their curve.

        Relaxed models are many and vary more, so on few rows one of them wins by luck. Each is
        charged the standard error of its difference from the best plain lasso.
        """
        totals, batched = np.array(self.losses), np.array(self.batched)
        with np.errstate(over="ignore"):
            spreads = np.std(batched - batched[np.argmin(totals[:, 0]), 0], axis=2)
        charged = totals + np.where(RELAXATIONS > 0, np.sqrt(len(self.batches)) * spreads, 0)
        is_tied = charged <= charged.min() + self._negligible(charged.min())
        sizes = np.array(self.sizes)
        is_smallest = sizes == sizes[is_tied.any(axis=1)].min()
        candidates = np.where(is_tied & is_smallest[:, None], charged, np.inf)
        point, relaxation = np.unravel_index(np.argmin(candidates), totals.shape)
        return int(point), int(relaxation), totals[:, relaxation]

    def _negligible(self, loss: float) -> float:
        """Where all that can be explained is a small share of the loss, less of it is a tie.

        The gain of one useless column, 2 / rows, always is.
        """
        first = self.losses[0][0]
        of_gain = max(_TIE[1] * (first - loss), 2 * loss / self.problem.effective_rows)
        return float(min(_TIE[0] * loss, of_gain) + _TIE[2] * first)


def _decrement(matrix: Array, gradient: Array) -> tuple[float, int]:
    """gradient · matrix⁻¹ gradient, and the matrix's rank."""
    if not matrix.any():
        return 0.0, 0
    factor, order, rank, _ = linalg.lapack.dpstrf(matrix, lower=True)
    root = linalg.solve_triangular(factor[:rank, :rank], gradient[order[:rank] - 1], lower=True)
    return float(root @ root), rank
