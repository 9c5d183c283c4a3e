"""How well rows are predicted before they are learned from, and what to say when it is badly."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray
_WORSE_BY, _WORSE_ERRORS = 0.05, 3.0  # of the constant model's loss, and in standard errors
_WORSE_ROWS = 500  # running, since a young model may be excused
_WORSE_HALF_LIVES = 3  # a model that forgets is first given the time to do so
_SORTED = 0.05  # von Neumann's ratio, which is 1 for shuffled rows and 1/k for runs of k
_FEWEST_ROWS = 64
_RECENCY = 3.0  # row t weighs t², so that the poor early models are soon forgotten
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


class Monitor(NamedTuple):
    """The losses are running means in which recent rows count for more."""

    mean: Array  # of the targets, weighted and discounted: the constant model
    weight: float = 0.0
    rows: int = 0
    loss: float = 0.0
    constant_loss: float = 0.0
    bad_rows: int = 0  # running, up to the latest

    @property
    def score(self) -> float:
        """The share of the constant model's loss that the model removes."""
        return 1 - self.loss / self.constant_loss if self.constant_loss > 0 else 0.0

    def is_worse(self, half_life: float) -> bool:
        patience = _WORSE_HALF_LIVES * half_life if half_life < self.rows else _WORSE_ROWS
        return self.bad_rows >= patience

    def after(
        self, losses: Array | None, targets: Array, weights: Array, decay: float, copies: float
    ) -> "Monitor":
        """`losses` are each row's, weighted: the model's and the constant's, if they count."""
        count, total = len(weights), float(weights.sum())
        weight = decay * self.weight + total
        mean = self.mean + weights @ (targets - self.mean) / weight
        new = self._replace(mean=mean, weight=weight, rows=self.rows + count)
        if losses is None:
            return new
        rate = max(1 - (self.rows / new.rows) ** _RECENCY, 1 - decay) if self.constant_loss else 1
        ours, theirs = np.fmin(losses.sum(axis=1) / total, _LARGEST_LOSS).tolist()
        excess = (losses[0] - losses[1]) / (ours + theirs or 1)  # no single row makes this clear
        is_clear = excess.sum() > _WORSE_ERRORS * np.sqrt(copies * excess @ excess)
        is_bad = is_clear and ours > (1 + _WORSE_BY) * theirs
        return new._replace(
            loss=self.loss + rate * (ours - self.loss),
            constant_loss=self.constant_loss + rate * (theirs - self.constant_loss),
            bad_rows=int(is_bad) * (self.bad_rows + count),
        )

    @staticmethod
    def merged(parts: list["Monitor"]) -> "Monitor":
        weights = [part.weight for part in parts]
        mean, loss, constant = (
            np.average([part[at] for part in parts], axis=0, weights=weights) for at in (0, 3, 4)
        )
        rows = sum(part.rows for part in parts)
        return Monitor(mean, sum(weights), rows, float(loss), float(constant))


class Order(NamedTuple):
    """Whether neighbouring targets are far more alike than shuffled ones."""

    rows: int = 0
    mean: Array | float = 0.0
    last: Array | None = None
    jumps: float = 0.0  # half the sum of squared differences between neighbours
    spread: float = 0.0  # the sum of squares about the mean

    def after(self, targets: Array) -> "Order":
        if not len(targets):
            return self
        mean, first = targets.mean(axis=0), targets[0] if self.last is None else self.last
        steps, gaps = targets[1:] - targets[:-1], targets - mean
        jumps = (np.vdot(steps, steps) + np.square(targets[0] - first).sum()) / 2
        own = Order(
            len(targets), mean, targets[-1].copy(), float(jumps), float(np.vdot(gaps, gaps))
        )
        return self.plus(own)

    def plus(self, other: "Order") -> "Order":
        rows, gap = self.rows + other.rows, other.mean - self.mean
        share = other.rows / max(rows, 1)
        spread = self.spread + other.spread + self.rows * share * float(np.vdot(gap, gap))
        return Order(rows, self.mean + share * gap, other.last, self.jumps + other.jumps, spread)

    def is_sorted(self, copies: float) -> bool:
        return self.rows >= _FEWEST_ROWS and copies * self.jumps < _SORTED * self.spread
