"""The penalty: l1 · ‖w‖ over blocks of coefficients, plus l2 · w² / 2, with an optional sign."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class Penalty:
    """On weights of shape (folds, outputs, features).

    A block is a group of features, or a single one, in one output or, if `joint`, in all.
    """

    l1: np.ndarray  # for each feature, and equal within a group
    l2: np.ndarray
    groups: np.ndarray | None
    joint: bool
    positive: bool

    @property
    def is_separable(self) -> bool:
        return self.groups is None and not self.joint

    def times(self, factor: float) -> "Penalty":
        return Penalty(factor * self.l1, factor * self.l2, self.groups, self.joint, self.positive)

    def take(self, features: np.ndarray) -> "Penalty":
        groups = None if self.groups is None else self.groups[features]
        return Penalty(self.l1[features], self.l2[features], groups, self.joint, self.positive)

    def without_l1(self) -> "Penalty":
        return Penalty(np.zeros_like(self.l1), self.l2, None, False, self.positive)

    def norms(self, x: np.ndarray) -> np.ndarray:
        """For each cell, the norm of its block."""
        return np.abs(x) if self.is_separable else np.sqrt(self.block_sums(x * x))

    def block_sums(self, x: np.ndarray) -> np.ndarray:
        sums = x.sum(axis=1, keepdims=True) if self.joint else x
        if self.groups is not None and len(self.groups):
            order, starts, codes = self._grouping
            sums = np.add.reduceat(sums[..., order], starts, axis=-1)[..., codes]
        return sums if sums.shape == x.shape else np.broadcast_to(sums, x.shape)

    def pressure(self, gradient: np.ndarray) -> np.ndarray:
        """The l1 penalty below which a block that is zero would move."""
        return self.norms(np.minimum(gradient, 0) if self.positive else gradient)

    def violation(self, weights: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """How far each cell is from the optimality conditions, given the loss's gradient."""
        norms = self.norms(weights)
        is_active = norms > 0
        slope = gradient + weights * (self.l2 + self.l1 / np.where(is_active, norms, 1))
        if self.positive:
            slope = np.where(weights > 0, slope, np.minimum(slope, 0))
        return np.where(is_active, np.abs(slope), self.pressure(gradient) - self.l1)

    def change(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The rise in each fold, in a form that stays accurate for the smallest steps."""
        norms = self.norms(old) + self.norms(new)
        rates = self.l1 / np.where(norms > 0, norms, 1) + self.l2 / 2
        return np.asarray(((new - old) * (new + old) * rates).sum(axis=(1, 2)))

    def keep_signs(self, weights: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """`ahead`, with zero for each block that is zero in `weights` or has passed through it."""
        is_kept = (self.block_sums(weights * ahead) > 0) | (self.l1 == 0)
        return np.where(is_kept, np.maximum(ahead, 0) if self.positive else ahead, 0)

    def centre(self, weights: np.ndarray, mask: np.ndarray) -> None:
        """In place, shift a feature's outputs to sum to zero if that is sure to cost the least."""
        is_round = (self.joint | (self.l1 == 0)) & (not self.positive)
        if is_round.any():
            weights -= (is_round & mask.all(axis=1, keepdims=True)) * weights.mean(1, keepdims=True)

    def partition(
        self, mask: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
        """The owners and columns of the cells in `mask`, and the bounds of blocks and problems.

        Blocks of one cell each are given as None.
        """
        folds, outputs, width = mask.shape
        owners, columns = np.divmod(np.flatnonzero(mask), max(width, 1))
        if self.is_separable:
            problems = np.searchsorted(owners, np.arange(folds * outputs + 1))
            return owners, columns, None, problems
        problem = owners // outputs if self.joint else owners
        label = problem * width + (columns if self.groups is None else self._grouping[2][columns])
        order = np.argsort(label, kind="stable")
        starts = np.flatnonzero(np.diff(label[order], prepend=-1))
        problems = np.searchsorted(problem[order][starts], np.arange(folds * outputs + 1))
        return owners[order], columns[order], np.append(starts, len(order)), problems

    @functools.cached_property
    def _grouping(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        _, codes, counts = np.unique(
            np.asarray(self.groups), return_inverse=True, return_counts=True
        )
        return np.argsort(codes, kind="stable"), np.cumsum(counts) - counts, codes
