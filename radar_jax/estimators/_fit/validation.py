"""Validation: the folds, their losses along the path, when to stop and which model to keep."""

import numpy as np

from radar_jax.estimators._losses import Loss

RELAXATIONS = np.linspace(0, 1, 5)  # the shares of the l1 penalty that may be undone
_FOLDS = 5
_MANY_ROWS = 10_000  # from here on one held-out fold is enough
_BATCHES = 512  # rows' losses are summed in this many, which is enough for a standard error
_TIE = 0.25  # standard errors
_SMALLEST_GAIN = 2e-3, 1e-6  # as shares of the best loss and of the first model's
_WORST_HUBER_LOSS = 20.0  # in units of delta; or one wild target would dwarf every gain


class Validation:
    """Fold 0 holds out no rows: it is the model returned."""

    def __init__(
        self, targets: np.ndarray, weights: np.ndarray, loss: Loss, random: np.random.RandomState
    ) -> None:
        count, self.loss = len(targets), loss
        order = random.permutation(count)
        if not loss.is_regression and loss.name != "poisson":
            classes = targets @ np.arange(1, targets.shape[1] + 1)
            order = order[np.argsort(classes[order], kind="stable")]
        fold = np.empty(count, int)
        fold[order] = 1 + np.arange(count) % _FOLDS  # dealt class by class, they are stratified
        self.is_large = count >= _MANY_ROWS
        is_held_out = fold == np.arange(2 if self.is_large else 1 + _FOLDS)[:, None]
        self.training_weights = weights * ~is_held_out
        rows = np.nonzero(is_held_out)[1]
        self.targets = np.ascontiguousarray(targets[rows].T).T
        self.shares = weights[rows] / weights[rows].sum()
        self.batches = np.unique(np.arange(_BATCHES) * len(rows) // _BATCHES)
        self.losses: list[np.ndarray] = []  # for each penalty: (relaxations, batches)
        self.curve: list[float] = []  # the plain lasso's
        self.best = 0  # on that curve

    def record(self, plain: np.ndarray, relaxed: np.ndarray) -> None:
        """Add a penalty's losses, from scores of shape (outputs, held-out rows), fold after fold."""
        blends = plain + RELAXATIONS[:, None, None] * (relaxed - plain)
        losses = self.loss.value(blends.mT, self.targets)
        if self.loss.name == "huber":
            losses = np.minimum(losses, _WORST_HUBER_LOSS * self.loss.delta * len(plain))
        self.losses.append(np.add.reduceat(losses * self.shares, self.batches, axis=1))
        self.curve.append(float(self.losses[-1][0].sum()))
        if self.curve[-1] < self.curve[self.best] - self._negligible(self.curve[self.best]):
            self.best = len(self.curve) - 1

    def has_passed_minimum(self) -> bool:
        """By the plain lasso's loss: a relaxed one is flat whenever no feature enters."""
        patience, waited = 2 if self.is_large else 5, len(self.curve) - 1 - self.best
        if not self.best:  # a flat start may only mean that the signal has yet to enter
            return waited >= 2 * patience
        has_turned = self.is_large and self.curve[-1] > 1.005 * self.curve[self.best]
        return has_turned or waited >= patience

    def choose(self, sizes: np.ndarray) -> tuple[int, int, np.ndarray]:
        """The smallest model that ties with the best: its penalty, its relaxation, their curve."""
        losses = np.array(self.losses)
        totals = losses.sum(axis=2)
        best = np.unravel_index(np.argmin(totals), totals.shape)
        with np.errstate(over="ignore"):
            errors = np.sqrt(len(self.batches)) * np.std(losses - losses[best], axis=2)
        # A model with a few huge losses has a huge standard error too, but is no tie.
        errors = np.minimum(errors, np.sqrt(len(self.batches)) * np.std(losses[best]))
        is_tied = totals - totals[best] <= np.maximum(_TIE * errors, self._negligible(totals[best]))
        is_smallest = sizes == sizes[is_tied.any(axis=1)].min()
        candidates = np.where(is_tied & is_smallest[:, None], totals, np.inf)
        point, relaxation = np.unravel_index(np.argmin(candidates), totals.shape)
        return int(point), int(relaxation), totals[:, relaxation]

    def _negligible(self, loss: float) -> float:
        return _SMALLEST_GAIN[0] * loss + _SMALLEST_GAIN[1] * self.curve[0]
