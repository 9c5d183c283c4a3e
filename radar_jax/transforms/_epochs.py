"""Any optimizer, started afresh in each epoch from the mean of the last."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import core, norms, pytrees
from radar_jax._engine.core import State, Sum
from radar_jax._engine.loops import when
from radar_jax._engine.optimizer import from_method
from radar_jax._engine.pytrees import Tree
from radar_jax.geometry import l1
from radar_jax.schedules import Schedule
from radar_jax.schedules._schedule import radius_at
from radar_jax.transforms._arguments import checked_transform
from radar_jax.transforms._estimate import estimate

_ORACLE_EVERY = 16  # a p-norm costs several steps, so the true error is looked at this seldom


class Epoch(NamedTuple):
    """The settings of one epoch, as scalar arrays. They are traced: do not branch on them.

    Attributes:
        index: The epoch's number, from 0.
        length: Its steps. Under `schedules.oracle`, the most that it can take.
        radius: The schedule's radius, divided by √2 for each earlier epoch.
        penalty: The schedule's penalty for this epoch.
        step_size: The schedule's step size for this epoch.
    """

    index: jax.Array  # type: ignore[assignment]
    length: jax.Array
    radius: jax.Array
    penalty: jax.Array
    step_size: jax.Array


def in_epochs(
    inner: Callable[[Epoch], optax.GradientTransformation],
    schedule: Schedule,
    *,
    restart: Callable[[Tree], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Run `inner(epoch)` from a centre, move the centre to the mean of its estimates, and repeat.

    The first centre is the initial parameters, and the last is the answer, which `eval_params`
    reads. After the last epoch the parameters stay there. An inner transform's estimates are its
    iterates, unless it keeps others, as `accelerate` does.

    The result goes last in a chain, and wherever `radar` does. A gradient that is not finite never
    reaches `inner`, and is counted in `State.skipped`. So is an epoch that ends at a point that is
    not finite, which leaves the centre where it was.

    Args:
        inner: Maps an `Epoch` to any optax transform. Extra arguments of `update` are passed on.
        schedule: From `radar_jax.schedules`. `schedules.oracle` measures the error entry by entry,
            with the default q.
        restart: Maps the mean to the next centre, as `keep_largest` does.

    Example:
        >>> import jax, jax.numpy as jnp, optax, radar_jax
        >>> schedule = radar_jax.schedules.explicit(
        ...     epoch_lengths=[50, 100], penalties=0, step_sizes=[0.5, 0.1], radius=1
        ... )
        >>> optimizer = in_epochs(
        ...     lambda epoch: optax.sgd(epoch.step_size), schedule,
        ...     restart=radar_jax.transforms.keep_largest(1),
        ... )
        >>> result = radar_jax.run(
        ...     optimizer, jnp.zeros(3), jax.random.key(0), 150,
        ...     gradient=lambda params, _: params - jnp.array([0.1, 2.0, -0.1]),
        ... )
        >>> print(result.estimate.round(2))
        [0. 2. 0.]
    """
    if not callable(inner):
        raise TypeError(
            f"inner must map an Epoch to a transform, as `lambda epoch: ...` does, got {inner!r}."
        )
    if not (restart is None or callable(restart)):
        raise TypeError(f"restart must map parameters to parameters, got {restart!r}.")
    return from_method(_Composition(schedule, inner, restart))


@dataclasses.dataclass(frozen=True, eq=False)
class InEpochs(core.Method):
    """The loop of Algorithm 1 around any inner transform, whose state is kept in `State.dual`."""

    schedule: Schedule

    def __post_init__(self) -> None:
        if not isinstance(self.schedule, Schedule):
            raise TypeError(f"schedule must come from radar_jax.schedules, got {self.schedule!r}.")

    @abc.abstractmethod
    def transform(self, epoch: Epoch) -> optax.GradientTransformationExtraArgs: ...

    def start(self, state: State) -> State:
        inner_state = self.transform(self._epoch(state)).init(state.centre)
        return state._replace(
            iterate=pytrees.widened(state.centre),
            dual=jax.tree.map(jnp.array, self.stored(inner_state)),  # a copy, for donation
            moves=Sum.empty(state.centre),
            memory=() if self.schedule.optimum is None else self._error(state.centre),
        )

    def step(self, state: State, grads: Tree, **extras: Any) -> State:
        update = self.transform(self._epoch(state)).update
        updates, inner_state = update(grads, self.loaded(state), state.iterate, **extras)
        iterate = optax.apply_updates(state.iterate, updates)
        move = pytrees.subtract(estimate(inner_state, iterate), state.centre)
        moves = state.moves.add(pytrees.compiled(move))
        return state._replace(iterate=iterate, dual=self.stored(inner_state), moves=moves)

    def next_epoch(self, state: State) -> State:
        centre = self._next_centre(state)
        is_finite = jnp.isfinite(pytrees.sum_of(jnp.abs, centre))
        return self.start(
            state._replace(
                centre=pytrees.select(is_finite, centre, state.centre),
                skipped=state.skipped + ~is_finite,
                epoch=state.epoch + 1,
                epoch_count=jnp.zeros_like(state.epoch_count),
            )
        )

    def is_epoch_over(self, state: State) -> jax.Array:
        is_full = state.epoch_count >= self._epoch(state).length
        return is_full if self.schedule.optimum is None else is_full | self._has_halved(state)

    def is_finished(self, state: State) -> jax.Array:
        return state.count >= self._budget()

    def restarted(self, mean: Tree) -> Tree:
        return mean

    def stored(self, inner_state: optax.OptState) -> Any:
        return inner_state

    def loaded(self, state: State) -> optax.OptState:
        return state.dual

    def error_norm(self) -> tuple[Any, norms.Geometries]:
        """The q and the geometry in which an oracle measures."""
        return None, l1()

    def _budget(self) -> jax.Array:
        return jnp.sum(jnp.asarray(self.schedule.epoch_lengths), dtype=jnp.int32)

    def _epoch(self, state: State) -> Epoch:
        def current(values: Any, dtype: Any) -> jax.Array:
            return jnp.asarray(values, dtype).at[state.epoch].get(mode="clip")

        schedule, dtype = self.schedule, pytrees.scalar_dtype(state.centre)
        left = jnp.maximum(self._budget() - state.count + state.epoch_count, 1)
        return Epoch(
            index=state.epoch,
            length=current(schedule.epoch_lengths, jnp.int32) if schedule.optimum is None else left,
            radius=radius_at(jnp.asarray(schedule.radius, dtype), state.epoch.astype(dtype)),
            penalty=current(schedule.penalties, dtype),
            step_size=current(schedule.step_sizes, dtype),
        )

    def _next_centre(self, state: State) -> Tree:
        length = state.epoch_count.astype(pytrees.scalar_dtype(state.centre))
        mean = jax.tree.map(lambda y, moved: y + moved / length, state.centre, state.moves.value())
        return pytrees.cast_like(self.restarted(mean), state.centre)

    def _has_halved(self, state: State) -> jax.Array:
        """Section 5's rule: the next centre would have half this one's squared p-norm error."""

        def test(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            length = carry[1]  # read from the carry, or XLA would hoist this work out of `when`
            error = self._error(self._next_centre(state._replace(epoch_count=length)))
            return error**2 <= state.memory**2 / 2, length + 1

        is_time = (state.count % _ORACLE_EVERY == 0) & (state.epoch_count > 0)
        return when(is_time, test, (jnp.zeros((), bool), state.epoch_count))[0]

    def _error(self, point: Tree) -> jax.Array:
        if not jax.tree.leaves(point):  # as in optax.tree_map_params
            return jnp.zeros(())
        q, geometry = self.error_norm()
        q = norms.exponent(q, geometry, point)
        error = pytrees.subtract(point, pytrees.cast_like(self.schedule.optimum, point))
        magnitudes = norms.split(geometry, jax.lax.stop_gradient(error)).magnitudes
        return norms.power_norm(magnitudes, q / (q - 1)).astype(pytrees.scalar_dtype(point))


@dataclasses.dataclass(frozen=True, eq=False)
class _Composition(InEpochs):
    inner: Callable[[Epoch], optax.GradientTransformation]
    restart: Callable[[Tree], Tree] | None

    is_plain_data = False

    def transform(self, epoch: Epoch) -> optax.GradientTransformationExtraArgs:
        return checked_transform("The result of inner(epoch)", self.inner(epoch))

    def restarted(self, mean: Tree) -> Tree:
        centre = mean if self.restart is None else self.restart(mean)
        pytrees.check_like("result of restart", centre, mean)
        return centre
