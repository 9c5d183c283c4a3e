"""Algorithm 1 of Agarwal, Negahban and Wainwright. `docs/algorithm.md` maps the symbols."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import Restart, Rule, State, Step, Sum
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar
from radar_jax.geometry import Geometry
from radar_jax.schedules import Schedule

# A p-norm costs several steps, so the true error is looked at this seldom.
_ORACLE_EVERY = 16


@dataclasses.dataclass(frozen=True, eq=False)
class PaperRule(Rule):
    schedule: Schedule
    q: Scalar | None
    geometry: Geometry

    def step(self, state: State, grads: Tree) -> Step:
        dtype = pytrees.scalar_dtype(state.centre)
        q = norms.exponent(self.q, self.geometry, state.centre)
        penalty = _current(self.schedule.penalties, state, dtype)
        step_size = _current(self.schedule.step_sizes, state, dtype)
        step_size /= jnp.sqrt(state.epoch_count.astype(dtype))
        radius = jnp.asarray(self.schedule.radius, dtype) * 2 ** (-state.epoch.astype(dtype) / 2)

        signs = norms.subgradient(self.geometry, state.iterate)
        dual = state.dual.add(jax.tree.map(lambda g, sign: g + penalty * sign, grads, signs))
        norm, split = _measure(self.geometry, dual, q)
        distance = radius * jnp.minimum(1, radius * step_size * norm / (q - 1))  # p - 1 = 1/(q - 1)

        def mirror(now: State) -> Tree:
            direction = norms.steepest(split(now.dual), norm, q)
            return jax.tree.map(lambda y, unit: y - distance * unit, now.centre, direction)

        return Step(dual, state.memory, jnp.isfinite(norm) & jnp.isfinite(distance), mirror)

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
        halved, _ = pytrees.when(state.count % _ORACLE_EVERY == 0, has_halved, start)
        return halved | self.is_finished(state)

    def restart(self, state: State, mean: Tree) -> Restart:
        return super().restart(state, mean)._replace(memory=self._error(mean))

    def _error(self, point: Tree) -> jax.Array:
        q = norms.exponent(self.q, self.geometry, point)
        error = jax.tree.map(jnp.subtract, point, pytrees.cast_like(self.schedule.optimum, point))
        norm = norms.power_norm(norms.split(self.geometry, error).magnitudes, q / (q - 1))
        return norm.astype(pytrees.scalar_dtype(point))


def _measure(
    geometry: Geometry, dual: Sum, q: Scalar
) -> tuple[jax.Array, Callable[[Sum], norms.Split]]:
    """The q-norm of a sum, and a function that splits the same sum once it is in the state."""
    if type(geometry) is not Geometry:
        parts = norms.split(geometry, dual.value())
        return norms.power_norm(parts.magnitudes, q), lambda _: parts
    # For l1, each use adds the sum's two parts itself, which is cheaper than storing the result.
    # The barrier keeps XLA from merging those additions.
    peak = pytrees.largest(jax.lax.optimization_barrier(dual).value())
    norm = norms.power_norm(dual.value(), q, peak)
    return norm, lambda stored: norms.split(geometry, stored.value())


def _current(values: Any, state: State, dtype: Any) -> jax.Array:
    return jnp.asarray(values, dtype).at[state.epoch].get(mode="clip")
