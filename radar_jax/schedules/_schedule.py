"""The settings of the paper's epochs."""

from typing import Any, NamedTuple

import numpy as np

MOST_EPOCHS = 100  # by then the radius has shrunk by 1e15


class Schedule(NamedTuple):
    """The settings of each epoch, as a pytree. Make one with `radar_jax.schedules`.

    Attributes:
        epoch_lengths: Steps in each epoch. Their sum is the budget.
        penalties: The weight of the norm in each epoch.
        step_sizes: The step multiplier of each epoch.
        radius: The radius of the first epoch.
        optimum: If given, epochs end when the distance to it has fallen enough, and
            `epoch_lengths` gives only the budget.
    """

    epoch_lengths: Any
    penalties: Any
    step_sizes: Any
    radius: Any
    optimum: Any = None


def radius_at(first: Any, epoch: Any) -> Any:
    return first * 2 ** (-epoch / 2)


def stretch(lengths: np.ndarray, steps: int) -> np.ndarray:
    """Whole numbers in proportion to `lengths` that sum to `steps`."""
    return np.diff(np.round(np.cumsum(lengths) * (steps / lengths.sum())), prepend=0)
