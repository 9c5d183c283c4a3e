"""Validation: the folds, their losses along the path, when to stop and which model to keep."""

import dataclasses

import numpy as np

from radar_jax.estimators._losses import Loss

RELAXATIONS = np.linspace(0, 1, 5)  # the shares of the l1 penalty that may be undone
_FOLDS = 5
_MANY_ROWS = 10_000  # from here on one held-out fold is enough
_BATCHES = 512  # rows' losses are summed in this many, which is enough for a standard error
_SMALLEST_GAIN = 2e-3, 1e-6  # as shares of the best loss and of the first model's
_CLEAR_RISE = 1.005  # on many rows, more than noise
_OVERGROWN = 10, 100  # times the best model's size, plus this: a worse model is fitting noise
_PROMISE = 2.0, 0.01  # left-out columns' gain: times that of chance, and as a share of the loss
_WORST_HUBER_LOSS = 20.0  # in units of delta; or one wild target would dwarf every gain


@dataclasses.dataclass
class _Best:
    point: int = 0
    loss: float = np.inf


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
        self.effective_rows = 1 / np.square(weights / weights.sum()).sum()
        self.losses: list[np.ndarray] = []  # for each penalty, one for each relaxation
        self.batches = np.unique(np.arange(_BATCHES) * len(rows) // _BATCHES)
        self.batched_losses: list[np.ndarray] = []
        self.sizes: list[int] = []  # the nonzeros of the fit to all rows
        self.plain, self.overall = _Best(), _Best()  # without relaxation, and with any
        self.scores = np.zeros(self.targets.T.shape)  # the latest plain lasso's

    def record(self, size: int, plain: np.ndarray, relaxed: np.ndarray) -> None:
        """Add a penalty's losses, from scores of shape (outputs, held-out rows), fold by fold."""
        self.sizes.append(size)
        self.scores = plain
        blends = plain + RELAXATIONS[:, None, None] * (relaxed - plain)
        losses = self.loss.value(blends.mT, self.targets)
        if self.loss.name == "huber":
            losses = np.minimum(losses, _WORST_HUBER_LOSS * self.loss.delta * len(plain))
        self.batched_losses.append(np.add.reduceat(losses * self.shares, self.batches, axis=1))
        self.losses.append(self.batched_losses[-1].sum(axis=1))
        for best, loss in ((self.plain, self.losses[-1][0]), (self.overall, self.losses[-1].min())):
            if len(self.losses) == 1 or loss < best.loss - self._negligible(best.loss):
                best.point, best.loss = len(self.losses) - 1, loss

    def has_passed_minimum(self, gradient: np.ndarray) -> bool:
        """The `gradient` is that of the cells left out, and NaN for the others."""
        has_risen = self.losses[-1][0] > _CLEAR_RISE * self.plain.loss
        return self._has_stalled(has_risen) and (has_risen or not self._promises_more(gradient))

    def _promises_more(self, gradient: np.ndarray) -> bool:
        """Whether the cells left out would together explain far more than chance.

        The loss is flat after a few strong columns have entered, until many weak or rare ones do.
        """
        noise = self.shares @ np.square(self.loss.slope(self.scores.T, self.targets))
        with np.errstate(all="ignore"):
            gain = np.nansum(np.square(gradient) / noise[:, None])
        chance = np.count_nonzero(~np.isnan(gradient)) / self.effective_rows
        return bool(gain > max(_PROMISE[0] * chance, chance + _PROMISE[1] * len(noise)))

    def _has_stalled(self, has_risen: bool) -> bool:
        """The plain lasso must have stalled too: a relaxed loss is flat while no feature enters."""
        last, patience = len(self.losses) - 1, 2 if self.is_large else 5
        if (
            has_risen
            and self.sizes[-1] > _OVERGROWN[0] * self.sizes[self.overall.point] + _OVERGROWN[1]
        ):
            return True
        if not self.plain.point:  # a flat start may only mean that the signal has yet to enter
            return last - self.overall.point >= 2 * patience
        if has_risen and self.is_large:
            return True
        return last - self.plain.point >= 2 and last - self.overall.point >= patience

    def choose(self) -> tuple[int, int, np.ndarray]:
        """The smallest model that ties with the best: its penalty, its relaxation, their curve.

        Relaxed models are many and vary more, so on few rows one of them wins by luck. Each is
        charged the standard error of its difference from the best plain lasso.
        """
        totals, batched = np.array(self.losses), np.array(self.batched_losses)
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
        return float(_SMALLEST_GAIN[0] * loss + _SMALLEST_GAIN[1] * self.losses[0][0])
