"""How well rows are predicted before they are learned from, and what to say when it is badly."""

import dataclasses
import math

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel

Array = np.ndarray
_WORSE_BY = 0.05  # of the constant model's loss
_WORSE_ERRORS, _WORSE_BLOCKS = 2.0, 3  # so many standard errors, in so many blocks running
_WORSE_ROWS = 200  # and at least so many rows, since a young model may be excused
_SORTED = 0.05  # von Neumann's ratio, which is 1 for shuffled rows and 1/k for runs of k
_FEWEST_ROWS = 64
_CLUSTERED_ERRORS = 3.0  # which one shuffled block in a thousand shows, at no harm but its time
_LARGEST_LOSS = 1e300  # a running mean never recovers from infinity

WORSE = (
    "partial_fit predicts new rows clearly worse than a constant would. The relation between X "
    "and y seems to change along the stream. Shuffle the rows if their order means nothing, or "
    "set half_life, or a shorter one, so that the model follows the change."
)
SORTED = (
    "The rows seem to arrive sorted by target, and partial_fit cannot make up for that order with "
    "this loss or this many columns. Shuffle the rows, or use fit."
)


@dataclasses.dataclass
class Monitor:
    """The losses are running means in which recent rows count for more."""

    mean: Array  # of the targets, weighted and discounted: the constant model
    plain_mean: Array
    last: Array  # the latest row's targets
    rows: int = 0
    weight: float = 0.0
    loss: float = 0.0
    constant_loss: float = 0.0
    jumps: float = 0.0  # half the sum of squared differences between neighbouring targets
    spread: float = 0.0  # the targets' sum of squares about their running plain mean
    bad_blocks: int = 0  # running, up to the latest
    bad_rows: int = 0
    warning: str = ""  # the first that was due

    @property
    def score(self) -> float:
        """The share of the constant model's loss that the model removes."""
        return 1 - self.loss / self.constant_loss if self.constant_loss > 0 else 0.0

    def watch_losses(self, losses: Array, total: float, rate: float, copies: int) -> None:
        """Each row's weighted loss: the model's first, and the constant's last."""
        ours, *_, theirs = losses.sum(axis=1).tolist()
        self.loss += rate * (min(ours / total, _LARGEST_LOSS) - self.loss)
        self.constant_loss += rate * (theirs / total - self.constant_loss)
        is_bad = ours > (1 + _WORSE_BY) * theirs
        is_bad = is_bad and evidence(losses[0], losses[-1], copies) > _WORSE_ERRORS
        self.bad_blocks = is_bad * (self.bad_blocks + 1)
        self.bad_rows = is_bad * (self.bad_rows + losses.shape[1])

    def watch_targets(self, targets: Array, weights: Array, total: float, keep: float) -> None:
        """The targets have the shape (outputs, rows)."""
        self.weight = keep * self.weight + total
        self.rows += len(weights)
        self.mean, self.plain_mean, spread, steps = _target_sums(
            targets, weights, self.mean, self.weight, self.plain_mean, self.rows, self.last
        )
        self.spread, self.jumps = self.spread + spread, self.jumps + steps / 2
        self.last = targets[:, -1].copy()

    def is_sorted(self, copies: int) -> bool:
        return self.rows >= _FEWEST_ROWS and copies * self.jumps < _SORTED * self.spread

    def judge(self, half_life: float, copies: int, *, order_matters: bool) -> None:
        """Set `warning`. A model that forgets is first given the time to do so."""
        patience = _WORSE_BLOCKS * half_life if half_life < self.rows else _WORSE_ROWS
        if order_matters and self.is_sorted(copies):
            self.warning = self.warning or SORTED
        if self.bad_blocks >= _WORSE_BLOCKS and self.bad_rows >= patience:
            self.warning = self.warning or WORSE


@kernel
def _target_sums(
    targets: Array,
    weights: Array,
    mean: Array,
    weight: float,
    plain_mean: Array,
    rows: int,
    last: Array,
) -> tuple[Array, Array, float, float]:
    """Both new means, and the block's sums of squares: about the plain one, and of its steps."""
    new, plain, spread, steps = np.empty(len(mean)), np.empty(len(mean)), 0.0, 0.0
    for k, y in enumerate(targets):
        weighted, total, squares = _gap_sums(y, weights, mean[k], plain_mean[k])
        new[k], plain[k] = mean[k] + weighted / weight, plain_mean[k] + total / rows
        spread += squares - total * total / rows
        steps += (y[0] - last[k]) ** 2
        for i in range(1, len(y)):
            steps += (y[i] - y[i - 1]) ** 2
    return new, plain, spread, steps


@ordered_kernel
def _gap_sums(y: Array, weights: Array, mean: float, plain: float) -> tuple[float, float, float]:
    weighted = total = squares = 0.0
    for i in range(len(y)):
        weighted += weights[i] * (y[i] - mean)
        total += y[i] - plain
        squares += (y[i] - plain) ** 2
    return weighted, total, squares


@kernel
def evidence(losses: Array, others: Array, copies: int) -> float:
    """The excess loss in standard errors, were its signs chance. No single row makes it large."""
    size = total = squares = 0.0
    for i in range(len(losses)):
        size += abs(losses[i] - others[i])
    if not 0 < size < np.inf:
        return 0.0
    for i in range(len(losses)):
        scaled = (losses[i] - others[i]) / size
        total, squares = total + scaled, squares + scaled * scaled
    return total / math.sqrt(copies * squares)


@kernel
def is_clustered(residuals: Array) -> bool:
    """Whether neighbouring rows err alike, as they do when they come group by group."""
    products = np.zeros(residuals.shape[1] - 1)
    for r in residuals:
        for i in range(len(products)):
            products[i] += r[i] * r[i + 1]
    return evidence(products, np.zeros(len(products)), 1) > _CLUSTERED_ERRORS
