"""Which coefficients enter and leave a model together."""

from typing import NamedTuple

import numpy as np


class Structure(NamedTuple):
    groups: np.ndarray | None  # 0, 1, ... for each feature
    joint: bool  # whether the outputs share one support
    outputs: int
    l1_ratio: float = 1.0
    penalty_factor: np.ndarray | None = None  # one for each feature
    positive: bool = False

    def group_maximum(self, per_feature: np.ndarray) -> np.ndarray:
        if self.groups is None:
            return per_feature
        largest = np.zeros(self.groups.max() + 1)
        np.maximum.at(largest, self.groups, per_feature)
        return np.asarray(largest[self.groups])

    def group_size(self) -> np.ndarray | int:
        return 1 if self.groups is None else np.bincount(self.groups)[self.groups]
