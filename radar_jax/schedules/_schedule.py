"""The settings of the paper's epochs."""

from typing import Any, NamedTuple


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
