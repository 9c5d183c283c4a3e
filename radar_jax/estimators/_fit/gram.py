"""The squared loss's gradient from a Gram matrix, at a cost that does not depend on the rows."""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._matrix import Matrix, Scaling, blocks

_MOST_CELLS = 2**23


class Gram(NamedTuple):
    """Moments of some standardised columns and, last, a column of ones."""

    products: np.ndarray  # (folds, columns, columns)
    pulls: np.ndarray  # with the targets: (folds, columns, outputs)

    @staticmethod
    def of(
        x: Matrix,
        rows: np.ndarray,
        features: np.ndarray,
        scaling: Scaling,
        targets: np.ndarray,
        shares: np.ndarray,
    ) -> "Gram":
        """For a dense `x`, `targets` of shape (rows, outputs) and `shares` of (rows, folds)."""
        size, folds = len(features) + 1, shares.shape[1]
        gram = Gram(np.zeros((folds, size, size)), np.zeros((folds, size, targets.shape[1])))
        for place, part in blocks(x, rows):
            block = np.ones((len(part), size))
            np.subtract(part[:, features], scaling.centre[features], out=block[:, :-1])
            block[:, :-1] *= scaling.factor[features]
            for fold, weights in enumerate(shares[place].T):
                weighted = block.T * weights
                gram.products[fold] += weighted @ block
                gram.pulls[fold] += weighted @ targets[place]
        return gram

    def gradient(self, weights: np.ndarray, intercepts: np.ndarray) -> tuple[np.ndarray, ...]:
        params = np.concatenate([weights, intercepts[None]]).swapaxes(0, 1)
        both = (self.products @ params - self.pulls).swapaxes(0, 1)
        return both[:-1], both[-1]


def cost_in_passes(rows: int, columns: int, folds: int) -> float:
    """About how many passes take as long as building it; infinite where it would not pay."""
    cells = folds * columns**2
    is_small = cells <= min(_MOST_CELLS, rows * columns / 2)
    return 8 + folds * columns / 32 if is_small else np.inf
