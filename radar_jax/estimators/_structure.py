"""Which coefficients enter and leave a model together."""

from typing import NamedTuple

import numpy as np

from radar_jax import geometry
from radar_jax.geometry._kinds import Geometry, Unpenalised

_UNPENALISED = Unpenalised()


class Structure(NamedTuple):
    groups: np.ndarray | None  # 0, 1, ... for each feature
    joint: bool  # whether the outputs share one support
    outputs: int
    l1_ratio: float = 1.0
    penalty_factor: np.ndarray | None = None  # one for each feature
    positive: bool = False

    def geometry(self) -> tuple[Geometry, Geometry]:
        """For the pair of weights, of shape (features, outputs), and intercepts."""
        if self.groups is None:
            is_rows = self.joint and self.outputs > 1
            return geometry.rows() if is_rows else geometry.l1(), _UNPENALISED
        if self.joint:
            return geometry.groups(self.groups), _UNPENALISED
        return geometry.groups(
            self.groups[:, None] * self.outputs + np.arange(self.outputs)
        ), _UNPENALISED

    def per_magnitude(self, per_feature: np.ndarray) -> np.ndarray:
        """Lay out values, equal within each group, as the geometry lays out its magnitudes."""
        if self.groups is None:
            return per_feature if self.joint and self.outputs > 1 else per_feature[:, None]
        per_group = per_feature[np.unique(self.groups, return_index=True)[1]]
        return per_group if self.joint else np.repeat(per_group, self.outputs)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """For each feature, its group's largest magnitude in `x`: (features, folds, outputs)."""
        squares = x**2
        if self.groups is not None:
            totals = np.zeros((self.groups.max() + 1, *x.shape[1:]))
            np.add.at(totals, self.groups, squares)
            squares = totals[self.groups]
        merged = squares.sum(axis=-1) if self.joint else squares.max(axis=-1)
        return np.asarray(np.sqrt(merged.max(axis=-1)))

    def group_maximum(self, per_feature: np.ndarray) -> np.ndarray:
        if self.groups is None:
            return per_feature
        largest = np.zeros(self.groups.max() + 1)
        np.maximum.at(largest, self.groups, per_feature)
        return np.asarray(largest[self.groups])

    def group_size(self) -> np.ndarray | int:
        return 1 if self.groups is None else np.bincount(self.groups)[self.groups]
