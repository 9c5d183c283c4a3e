"""Algorithm 1 of Agarwal, Negahban and Wainwright. `docs/algorithm.md` maps the symbols."""

import dataclasses

import optax

from radar_jax._engine import norms
from radar_jax._engine.core import State, Sum
from radar_jax._engine.optimizer import from_method
from radar_jax._support.arithmetic import Scalar
from radar_jax.schedules import Schedule
from radar_jax.transforms import Epoch, add_penalty, dual_averaging
from radar_jax.transforms._epochs import InEpochs
from radar_jax.transforms._mirror import MirrorState


@dataclasses.dataclass(frozen=True, eq=False)
class _Radar(InEpochs):
    q: Scalar | None
    geometry: norms.Geometries

    def transform(self, epoch: Epoch) -> optax.GradientTransformationExtraArgs:
        return optax.chain(
            add_penalty(epoch.penalty, geometry=self.geometry),
            dual_averaging(epoch.step_size, epoch.radius, self.q, geometry=self.geometry),
        )

    # Checkpoints hold the chain's sum alone, since `State` has its count and its centre.
    def stored(self, inner_state: tuple[optax.EmptyState, MirrorState]) -> Sum:
        return inner_state[1].dual

    def loaded(self, state: State) -> tuple[optax.EmptyState, MirrorState]:
        return optax.EmptyState(), MirrorState(state.epoch_count, state.centre, state.dual)

    def error_norm(self) -> tuple[Scalar | None, norms.Geometries]:
        return self.q, self.geometry


def radar(
    schedule: Schedule, q: Scalar | None = None, *, geometry: norms.Geometries = None
) -> optax.GradientTransformationExtraArgs:
    """RADAR, the paper's Algorithm 1: dual averaging in epochs with an annealed penalty.

    Each epoch sums gradients and the penalty's subgradients, takes mirror steps within a p-norm
    ball around its centre, and then moves the centre to the mean of its iterates and divides the
    radius by √2. The first centre is the initial `params`. After the last epoch the parameters
    stay at the answer.

    The updates move the parameters to the next iterate, so this goes last in an `optax.chain`.
    A gradient that is not finite is ignored and counted in `State.skipped`.

    Args:
        schedule: Epoch lengths, penalties, step sizes and radius, from `radar_jax.schedules`.
        q: The dual exponent, at least 2. The default is the integer nearest 2 ln d. The paper's
            exact `2 * math.log(d)` also works, but a float is several times slower.
        geometry: From `radar_jax.geometry`, or a pytree of them. The default is l1.

    Example:
        >>> import jax.numpy as jnp, optax, radar_jax
        >>> schedule = radar_jax.schedules.explicit(
        ...     epoch_lengths=[50, 50], penalties=[0.1, 0.01], step_sizes=[0.5, 1.0], radius=2.0
        ... )
        >>> optimizer = radar_jax.radar(schedule)
        >>> params, target = jnp.zeros(3), jnp.array([1.0, 0.0, 0.0])
        >>> state = optimizer.init(params)
        >>> for _ in range(100):
        ...     updates, state = optimizer.update(params - target, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(radar_jax.eval_params(state, params).round(1))
        [1. 0. 0.]
    """
    return from_method(
        _Radar(schedule, norms.checked_exponent(q), norms.checked_geometry(geometry))
    )
