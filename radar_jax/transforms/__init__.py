"""The pieces that RADAR and its variants are made of. They compose with optax's.

Algorithm 1 reads:

>>> import optax
>>> from radar_jax import schedules
>>> from radar_jax.transforms import add_penalty, dual_averaging, in_epochs
>>> def inner(epoch):
...     step = dual_averaging(epoch.step_size, epoch.radius)
...     return optax.chain(add_penalty(epoch.penalty), step)
>>> schedule = schedules.explicit(epoch_lengths=[50, 99], penalties=0.1, step_sizes=1, radius=2)
>>> optimizer = in_epochs(inner, schedule)
"""

from radar_jax.transforms._average import accelerate, average
from radar_jax.transforms._epochs import Epoch, in_epochs
from radar_jax.transforms._ftrl import ftrl
from radar_jax.transforms._mirror import dual_averaging, mirror_descent
from radar_jax.transforms._penalty import add_penalty
from radar_jax.transforms._restart import keep_largest

__all__ = [
    "Epoch",
    "accelerate",
    "add_penalty",
    "average",
    "dual_averaging",
    "ftrl",
    "in_epochs",
    "keep_largest",
    "mirror_descent",
]
