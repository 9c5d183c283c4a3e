"""Algorithm 1 of Agarwal, Negahban and Wainwright. `docs/algorithm.md` maps the symbols."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from radar_jax import _norms, _tree
from radar_jax._core import Restart, Rule, State, Step
from radar_jax._tree import Scalar, Tree

# A p-norm costs several steps, so the true error is looked at this seldom.
_ORACLE_EVERY = 16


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
    optimum: Tree = None


@dataclasses.dataclass(frozen=True, eq=False)
class PaperRule(Rule):
    schedule: Schedule
    q: Scalar | None
    geometry: _norms.Geometry

    def step(self, state: State, grads: Tree) -> Step:
        dtype = _tree.scalar_dtype(state.centre)
        q = _norms.exponent(self.q, self.geometry, state.centre)
        penalty = _current(self.schedule.penalties, state, dtype)
        step_size = _current(self.schedule.step_sizes, state, dtype)
        step_size /= jnp.sqrt(state.epoch_count.astype(dtype))
        radius = jnp.asarray(self.schedule.radius, dtype) * 2 ** (-state.epoch.astype(dtype) / 2)

        signs = _norms.subgradient(self.geometry, state.iterate)
        dual = state.dual.add(jax.tree.map(lambda g, sign: g + penalty * sign, grads, signs))
        direction, norm = _norms.steepest(_norms.split(self.geometry, dual.value()), q)
        distance = radius * jnp.minimum(1, radius * step_size * norm / (q - 1))  # p - 1 = 1/(q - 1)
        iterate = jax.tree.map(lambda y, unit: y - distance * unit, state.centre, direction)
        return Step(
            dual, state.memory, jnp.isfinite(norm) & jnp.isfinite(distance), lambda _: iterate
        )

    def is_epoch_over(self, state: State) -> jax.Array:
        return state.epoch_count >= _current(self.schedule.epoch_lengths, state, jnp.int32)

    def is_finished(self, state: State) -> jax.Array:
        return state.count >= jnp.sum(jnp.asarray(self.schedule.epoch_lengths, jnp.int32))


class HalvingRule(PaperRule):
    """Section 5: an epoch ends once its mean has half the centre's squared p-norm error."""

    def init(self, centre: Tree, params: Tree) -> jax.Array:
        return self._error(centre)

    def is_epoch_over(self, state: State) -> jax.Array:
        def has_halved(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            length = carry[1]  # read from the carry, or XLA would hoist this work out of `when`
            mean = jax.tree.map(lambda y, m: y + m / length, state.centre, state.moves.value())
            return self._error(mean) ** 2 <= state.memory**2 / 2, length + 1

        start = jnp.zeros((), bool), state.epoch_count.astype(state.memory.dtype)
        halved, _ = _tree.when(state.count % _ORACLE_EVERY == 0, has_halved, start)
        return halved | self.is_finished(state)

    def restart(self, state: State, mean: Tree) -> Restart:
        return super().restart(state, mean)._replace(memory=self._error(mean))

    def _error(self, point: Tree) -> jax.Array:
        q = _norms.exponent(self.q, self.geometry, point)
        error = jax.tree.map(jnp.subtract, point, _tree.cast_like(self.schedule.optimum, point))
        norm = _norms.power_norm(_norms.split(self.geometry, error).magnitudes, q / (q - 1))
        return norm.astype(_tree.scalar_dtype(point))


def _current(values: Any, state: State, dtype: Any) -> jax.Array:
    return jnp.asarray(values, dtype).at[state.epoch].get(mode="clip")
