"""The engine's rule for exact gradients: dual averaging with Nesterov's weights.

With a whole pool of rows in each gradient there is no noise to average out, so later gradients can
weigh more and the step can follow the measured curvature. An epoch ends when it has done its share.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from radar_jax._engine import norms, pytrees
from radar_jax._engine.core import Restart, Rule, State, Step
from radar_jax._engine.pytrees import Tree
from radar_jax._support.arithmetic import Scalar, divide


class Memory(NamedTuple):
    estimate: Tree  # a proximal gradient step from the last query, so it has exact zeros
    violation: jax.Array  # of the optimality conditions there, in tolerances
    first_violation: jax.Array  # of the epoch
    mirror_point: Tree
    last_query: Tree
    last_gradient: Tree
    curvature: jax.Array
    least_curvature: jax.Array
    total_weight: jax.Array
    is_stale: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class AcceleratedRule(Rule):
    """Minimise a smooth loss plus the sum of `penalties` times the magnitudes."""

    geometry: norms.Geometries
    penalties: Tree
    tolerances: Tree

    def init(self, centre: Tree, params: Tree) -> Memory:
        dtype = pytrees.scalar_dtype(centre)
        return Memory(
            estimate=jax.tree.map(jnp.copy, centre),
            violation=jnp.array(jnp.inf, dtype),
            first_violation=jnp.array(0, dtype),
            mirror_point=jax.tree.map(jnp.copy, centre),
            last_query=jax.tree.map(jnp.copy, centre),
            last_gradient=pytrees.zeros_like(centre),
            curvature=jnp.array(1, dtype),
            least_curvature=jnp.array(0, dtype),
            total_weight=jnp.array(0, dtype),
            is_stale=jnp.zeros((), bool),
        )

    def query(self, state: State) -> Tree:
        return _blend(state.iterate, state.memory.mirror_point, _share(state.memory))

    def step(self, state: State, grads: Tree) -> Step:
        old: Memory = state.memory
        query, share = self.query(state), _share(old)
        moved = _distance(query, old.last_query)
        seen = divide(_distance(grads, old.last_gradient), moved)
        # The curvature decays in search of longer steps, but not far below one that has bitten.
        # The upper limit keeps one wild gradient from freezing the iterate.
        capped = jnp.minimum(seen, 10 * old.curvature)
        has_overshot = seen > 2 * old.curvature
        has_bitten = (seen > 1.3 * old.curvature) & (state.count > 100)
        least = jnp.where(has_bitten, 0.9 * capped, jnp.maximum(0.998 * old.least_curvature, 1e-6))
        curvature = jnp.maximum(capped, jnp.maximum(0.95 * old.curvature, least))
        curvature = jnp.where(moved > 0, curvature, old.curvature)

        weight = 1 / (old.curvature * share)
        total_weight = old.total_weight + weight
        dual = state.dual.add(pytrees.scale(weight, grads))
        mirror_point = self._descend(state.centre, dual.value(), 1, total_weight)
        iterate = _blend(state.iterate, mirror_point, jnp.where(has_overshot, 0, share))

        estimate = self._descend(query, grads, 1 / curvature, 1 / curvature)
        slope = jax.tree.map(lambda x, y: (x - y) * curvature, query, estimate)
        sizes = norms.split(self.geometry, slope).magnitudes
        ascent = pytrees.sum_of(lambda s, new, x: s * (new - x), slope, iterate, state.iterate)
        violation = pytrees.largest(jax.tree.map(jnp.divide, sizes, self.tolerances))
        first = jnp.where(state.epoch_count == 1, violation, old.first_violation)
        # A long epoch converges as 1/t², so restarts are what makes the rate linear.
        is_spent = (violation < 0.1 * first) | (state.epoch_count > state.count // 3 + 30)
        memory = Memory(
            estimate=estimate,
            violation=violation,
            first_violation=first,
            mirror_point=mirror_point,
            last_query=query,
            last_gradient=grads,
            curvature=curvature,
            least_curvature=least,
            total_weight=total_weight,
            is_stale=has_overshot | is_spent | (ascent > 0),
        )
        return Step(dual, memory, jnp.isfinite(memory.violation), lambda _: iterate)

    def is_epoch_over(self, state: State) -> jax.Array:
        return jnp.asarray(state.memory.is_stale)

    def restart(self, state: State, mean: Tree) -> Restart:
        # The iterate is already the weighted mean of the epoch's mirror points.
        memory = state.memory._replace(mirror_point=state.iterate, total_weight=0)
        return Restart(state.iterate, state.iterate, pytrees.zeros_like(mean), memory)

    def _descend(self, start: Tree, slope: Tree, size: Scalar, exposure: jax.Array) -> Tree:
        return jax.tree.map(
            lambda g, x, s, penalty: g.shrink(x - size * s, exposure * penalty),
            norms.per_leaf(self.geometry, start),
            start,
            slope,
            self.penalties,
        )


def _share(memory: Memory) -> jax.Array:
    """The next weight a, over the total A that it brings about: L a² = A."""
    return 2 / (1 + jnp.sqrt(1 + 4 * memory.curvature * memory.total_weight))


def _blend(first: Tree, second: Tree, share: jax.Array) -> Tree:
    return jax.tree.map(lambda a, b: a + share * (b - a), first, second)


def _distance(first: Tree, second: Tree) -> jax.Array:
    return jnp.sqrt(pytrees.sum_of(lambda a, b: (a - b) ** 2, first, second))
