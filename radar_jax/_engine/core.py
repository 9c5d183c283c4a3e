"""The state that every optimizer shares, and the guards around a step."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import pytrees
from radar_jax._engine.loops import when
from radar_jax._engine.pytrees import Tree
from radar_jax._support import placement

_SETTLE_EVERY = 4096
_HEADROOM = 1024  # a gradient counts as finite only if this many times its sum is


class Sum(NamedTuple):
    """A long sum in two parts: every term joins `recent`, which is settled now and then."""

    settled: Tree
    recent: Tree

    @classmethod
    def empty(cls, like: Tree) -> "Sum":
        return cls(pytrees.zeros_like(like), pytrees.zeros_like(like))

    def value(self) -> Tree:
        return pytrees.add(self.settled, self.recent)

    def add(self, term: Tree) -> "Sum":
        return Sum(self.settled, pytrees.add(self.recent, term))

    def settle(self) -> "Sum":
        return Sum(self.value(), pytrees.zeros_like(self.recent))


class State(NamedTuple):
    """The state of every optimizer in this library. Arrays are float32 or wider.

    Attributes:
        format_version: The layout of this state, for checkpoints.
        count: Gradients used so far.
        skipped: Gradients ignored because they were not finite.
        epoch: Epochs completed.
        epoch_count: Iterations taken in the current epoch.
        centre: The centre of the current epoch.
        iterate: The latest iterate.
        dual: Internal: the sum of the gradients, or the state of an inner transform.
        moves: Internal: the sum of the epoch's moves, of pooled gradients, or None.
        memory: Internal: whatever else the method keeps.
    """

    format_version: jax.Array
    count: jax.Array  # type: ignore[assignment]  # optax's name for it, though tuple has one too
    skipped: jax.Array
    epoch: jax.Array
    epoch_count: jax.Array
    centre: Tree
    iterate: Tree
    dual: Any
    moves: Any
    memory: Any


class IterateIsEstimate(NamedTuple):
    """The memory of a method whose answer is its latest iterate."""


class Method(abc.ABC):
    """An optimizer taken apart at its epochs' ends, where the pure functions pause it.

    The functions below keep the counters and skip bad gradients. The defaults describe one endless
    epoch.
    """

    format_version: ClassVar[int] = 1
    # A dataclass of numbers and hashable settings, with no user's function and no use for optax's
    # extra arguments, shares one compiled program with others of its form.
    is_plain_data: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, state: State) -> State:
        """Fill `dual`, `moves` and `memory`. `optax.lookahead` needs finite numbers there."""

    @abc.abstractmethod
    def step(self, state: State, grads: Tree, **extras: Any) -> State:
        """Take in a finite gradient. The counters do not include it yet."""

    def is_unsettled(self, state: State) -> jax.Array:
        return state.epoch_count % _SETTLE_EVERY == _SETTLE_EVERY - 1

    def settle(self, state: State) -> State:
        """Fold in every sum's recent part. One float32 stops growing after 2**24 equal terms."""

        def is_sum(node: Any) -> bool:
            return isinstance(node, Sum)

        return jax.tree.map(lambda x: x.settle() if is_sum(x) else x, state, is_leaf=is_sum)

    def is_epoch_over(self, state: State) -> jax.Array:
        return jnp.zeros((), bool)

    def next_epoch(self, state: State) -> State:
        """Move the centre. The counters are still those of the epoch that ends."""
        return state

    def is_finished(self, state: State) -> jax.Array:
        return jnp.zeros((), bool)

    def query(self, state: State) -> Tree:
        """Where the next gradient is to be taken."""
        return state.iterate


def estimate(state: State) -> Tree:
    """The answer so far. It depends on the state alone, so a checkpoint is enough to read it."""
    if isinstance(state.memory, IterateIsEstimate):
        return state.iterate
    return getattr(state.memory, "estimate", state.centre)  # where auto_radar's format 1 has it


def init(method: Method, params: Tree) -> State:
    """The first state. It holds the values of `params`, so abstract ones leave it abstract."""
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(params)):
        return jax.eval_shape(lambda params: init(method, params), params)
    # Outside jit, even the fill value of jnp.zeros counts as a transfer.
    with jax.transfer_guard_host_to_device("allow"):
        counters = [jnp.array(n, jnp.int32) for n in (method.format_version, 0, 0, 0, 0)]
        points = pytrees.widened(params), pytrees.widened(params)
        state = method.start(State._make([*counters, *points, None, None, ()]))
        return placement.varying_with(state, vars(method))


def dual_step(method: Method, state: State, grads: Tree) -> State:
    state, is_taken = _guarded_step(method, state, grads)
    return when(is_taken & method.is_unsettled(state), method.settle, state)


def step(method: Method, state: State, grads: Tree, **extras: Any) -> State:
    """`dual_step`, then the end of the epoch if it is due. One test guards both."""

    def tidy(state: State) -> State:
        return when(is_due, lambda state: _end_epoch(method, state), method.settle(state))

    state, is_taken = _guarded_step(method, state, grads, **extras)
    is_due = is_taken & _is_due(method, state)
    return when(is_due | (is_taken & method.is_unsettled(state)), tidy, state)


def epoch_step(method: Method, state: State, gradient: Callable[[State], Tree]) -> State:
    """Iterate to the end of the epoch. A skipped gradient returns early, so this cannot hang."""

    def goes_on(now: State) -> jax.Array:
        return ~(_is_due(method, now) | method.is_finished(now)) & (now.skipped == state.skipped)

    def advance(now: State) -> State:
        return dual_step(method, now, gradient(now))

    if placement.is_in_shard_map():
        state = placement.varying_with(state, advance(state))
    last = jax.lax.while_loop(goes_on, advance, state)
    return when(_is_due(method, last), lambda state: _end_epoch(method, state), last)


def _guarded_step(
    method: Method, state: State, grads: Tree, **extras: Any
) -> tuple[State, jax.Array]:
    """The next state, and whether the gradient was used."""
    pytrees.check_like("gradients", grads, state.centre)
    state = placement.varying_with(state, grads, vars(method))
    grads = pytrees.compiled(pytrees.cast_like(grads, state.centre))
    is_running = ~method.is_finished(state)
    is_finite = jnp.isfinite(_HEADROOM * sum(map(jnp.sum, jax.tree.leaves(grads))))
    is_taken = is_running & is_finite & (state.format_version == method.format_version)

    def take(state: State) -> State:
        return method.step(state, grads, **extras)._replace(
            count=optax.safe_increment(state.count), epoch_count=state.epoch_count + 1
        )

    state = when(is_taken, take, state, usually=True)
    return state._replace(skipped=state.skipped + (is_running & ~is_taken)), is_taken


def _end_epoch(method: Method, state: State) -> State:
    restarted = method.next_epoch(state)
    return restarted._replace(epoch=state.epoch + 1, epoch_count=jnp.zeros_like(state.epoch_count))


def _is_due(method: Method, state: State) -> jax.Array:
    return (state.epoch_count > 0) & method.is_epoch_over(state)
