"""The penalty: l1 · ‖w‖ over blocks of cells, plus l2 · w² / 2, with an optional sign."""

from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray


class Penalty(NamedTuple):
    """A *cell* is one weight. `l1` and `l2` broadcast to the weights' shape."""

    l1: Any  # equal within a block; infinity bars a cell
    l2: Any = 0.0
    blocks: Array | None = None  # a label from 0 up for each cell; None if each stands alone
    positive: bool = False

    def times(self, scale: float) -> "Penalty":
        return Penalty(scale * self.l1, scale * self.l2, self.blocks, self.positive)

    def block_sums(self, x: Array) -> Array:
        """For each cell, the sum over its block."""
        return (
            x if self.blocks is None else np.bincount(self.blocks.ravel(), x.ravel())[self.blocks]
        )

    def norms(self, x: Array) -> Array:
        return np.abs(x) if self.blocks is None else np.sqrt(self.block_sums(x * x))

    def pressure(self, gradient: Array) -> Array:
        """The l1 below which a block that is zero would move."""
        return self.norms(np.minimum(gradient, 0) if self.positive else gradient)

    def violation(self, weights: Array, gradient: Array) -> Array:
        """How far each cell is from the optimality conditions, given the smooth part's gradient."""
        norms = self.norms(weights)
        is_active = norms > 0
        slope = gradient + weights * (self.l2 + self.l1 / np.where(is_active, norms, 1))
        if self.positive:
            slope = np.where(weights > 0, slope, np.minimum(slope, 0))
        return np.where(is_active, np.abs(slope), self.pressure(gradient) - self.l1)

    def change(self, old: Array, new: Array) -> float:
        """The rise, in a form that stays accurate for the smallest steps."""
        norms = self.norms(old) + self.norms(new)
        rates = self.l1 / np.where(norms > 0, norms, 1) + self.l2 / 2
        return float(np.vdot((new - old) * (new + old), rates))

    def keep_signs(self, weights: Array, ahead: Array) -> Array:
        """`ahead`, with zero for each block that is zero in `weights` or has passed through it."""
        is_kept = (self.block_sums(weights * ahead) > 0) | (self.l1 == 0)
        return np.where(is_kept, np.maximum(ahead, 0) if self.positive else ahead, 0)


def block_labels(groups: Array | None, joint: bool, outputs: int, width: int) -> Array | None:
    """Of shape (outputs, width). A block is a group or a column, in one output or, jointly, all."""
    if groups is None and not (joint and outputs > 1):
        return None
    labels = np.arange(width) if groups is None else np.unique(groups, return_inverse=True)[1]
    return np.asarray(labels + width * (not joint) * np.arange(outputs)[:, None])
