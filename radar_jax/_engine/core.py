"""The engine: dual averaging in epochs. A `Rule` makes it one algorithm or another."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from radar_jax._engine import pytrees
from radar_jax._engine.pytrees import Tree
from radar_jax._support import placement
from radar_jax.geometry import Geometry

_SETTLE_EVERY = 4096


class Sum(NamedTuple):
    """A long sum in two parts: every term joins `recent`, which is settled now and then."""

    settled: Tree
    recent: Tree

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
        dual: Internal: the sum of the gradients.
        moves: Internal: the sum of the epoch's iterates, measured from the centre, or None.
        memory: Internal: whatever else the method keeps.
    """

    format_version: jax.Array
    count: jax.Array  # type: ignore[assignment]  # optax's name for it, though tuple has one too
    skipped: jax.Array
    epoch: jax.Array
    epoch_count: jax.Array
    centre: Tree
    iterate: Tree
    dual: Sum
    moves: Any
    memory: Any


class IterateIsEstimate(NamedTuple):
    """The memory of a method whose answer is its latest iterate."""


class Step(NamedTuple):
    dual: Sum
    memory: Any
    is_finite: jax.Array
    mirror: Callable[[State], Tree]  # the next iterate, from the state with the fields above


class Restart(NamedTuple):
    centre: Tree
    iterate: Tree
    dual: Tree
    memory: Any


class Rule(abc.ABC):
    """What differs between methods. The defaults describe one endless epoch.

    A rule is a dataclass of its settings. Floats and arrays among them may be traced; the rest
    must be hashable, and select the compiled program.
    """

    geometry: Geometry
    format_version: ClassVar[int] = 1  # of the state, with this rule's memory
    sums_moves: ClassVar[bool] = True  # if not, `moves` is None and the rule keeps its own mean

    def init(self, centre: Tree, params: Tree) -> Any:
        """The first `memory`. `centre` is `params` in the state's precision.

        Keep it to finite numbers, with no booleans: `optax.lookahead` does arithmetic on it.
        """
        return ()

    @abc.abstractmethod
    def step(self, state: State, grads: Tree) -> Step:
        """Add to the dual sum and take the mirror step. The counters include this step."""

    def is_unsettled(self, state: State) -> jax.Array:
        return state.epoch_count % _SETTLE_EVERY == _SETTLE_EVERY - 1

    def settle(self, state: State) -> State:
        """Take in the sums' recent parts. One float32 stops growing after 2**24 equal terms."""
        return state._replace(dual=state.dual.settle(), moves=state.moves.settle())

    def is_epoch_over(self, state: State) -> jax.Array:
        return jnp.zeros((), bool)

    def restart(self, state: State, mean: Tree) -> Restart:
        """Set up the next epoch from the mean of this one's iterates, if the engine sums them."""
        return Restart(mean, mean, pytrees.zeros_like(mean), state.memory)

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


def init(rule: Rule, params: Tree) -> State:
    """The first state. It holds the values of `params`, so abstract ones leave it abstract."""
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(params)):
        return jax.eval_shape(lambda params: init(rule, params), params)
    # Outside jit, even the fill value of jnp.zeros counts as a transfer.
    with jax.transfer_guard_host_to_device("allow"):
        return placement.varying_with(_first_state(rule, params), vars(rule))


def _first_state(rule: Rule, params: Tree) -> State:
    def own_copy(leaf: Any) -> jax.Array:
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"params must be real floating-point arrays, got dtype {dtype}.")
        return jnp.array(leaf, jnp.promote_types(dtype, jnp.float32), copy=True)

    def empty_sum() -> Sum:
        return Sum(pytrees.zeros_like(centre), pytrees.zeros_like(centre))

    # No two leaves share a buffer, with each other or with params, so all can be donated.
    centre = jax.tree.map(own_copy, params)
    jax.tree.map(lambda x: rule.geometry.check(x.shape), centre)
    return State(
        format_version=jnp.array(rule.format_version, jnp.int32),
        count=jnp.zeros((), jnp.int32),
        skipped=jnp.zeros((), jnp.int32),
        epoch=jnp.zeros((), jnp.int32),
        epoch_count=jnp.zeros((), jnp.int32),
        centre=centre,
        iterate=jax.tree.map(own_copy, params),
        dual=empty_sum(),
        moves=empty_sum() if rule.sums_moves else None,
        memory=rule.init(centre, params),
    )


def dual_step(rule: Rule, state: State, grads: Tree) -> State:
    state, is_taken = _iterate(rule, state, grads)
    return pytrees.when(is_taken & rule.is_unsettled(state), rule.settle, state)


def step(rule: Rule, state: State, grads: Tree) -> State:
    """`dual_step`, then the end of the epoch if it is due. One test guards both."""

    def tidy(state: State) -> State:
        return pytrees.when(is_due, lambda state: _end_epoch(rule, state), rule.settle(state))

    state, is_taken = _iterate(rule, state, grads)
    is_due = is_taken & _is_due(rule, state)
    return pytrees.when(is_due | (is_taken & rule.is_unsettled(state)), tidy, state)


def epoch_step(rule: Rule, state: State, gradient: Callable[[State], Tree]) -> State:
    """Iterate to the end of the epoch. A skipped gradient returns early, so this cannot hang."""

    def goes_on(now: State) -> jax.Array:
        return ~(_is_due(rule, now) | rule.is_finished(now)) & (now.skipped == state.skipped)

    if placement.is_in_shard_map():
        state = placement.varying_with(state, gradient(state), vars(rule))
    last = jax.lax.while_loop(goes_on, lambda now: dual_step(rule, now, gradient(now)), state)
    return pytrees.when(_is_due(rule, last), lambda state: _end_epoch(rule, state), last)


def _iterate(rule: Rule, state: State, grads: Tree) -> tuple[State, jax.Array]:
    """The next state, and whether the gradient was used."""
    check_like("gradients", grads, state.centre)
    state = placement.varying_with(state, grads, vars(rule))
    grads = pytrees.cast_like(grads, state.centre)
    counted = state._replace(
        count=jnp.asarray(optax.safe_increment(state.count)), epoch_count=state.epoch_count + 1
    )
    step = rule.step(counted, grads)
    stepped = counted._replace(dual=step.dual, memory=step.memory)

    is_running = ~rule.is_finished(state)
    is_taken = is_running & step.is_finite & (state.format_version == rule.format_version)
    state = pytrees.select(is_taken, pytrees.cast_like(stepped, state), state)
    iterate = pytrees.select(
        is_taken, pytrees.cast_like(step.mirror(state), state.iterate), state.iterate
    )
    move = jax.tree.map(lambda x, y: jnp.where(is_taken, x - y, 0), iterate, state.centre)
    moves = state.moves.add(move) if rule.sums_moves else None
    skipped = state.skipped + (is_running & ~is_taken)
    return state._replace(iterate=iterate, moves=moves, skipped=skipped), is_taken


def _end_epoch(rule: Rule, state: State) -> State:
    mean, zeros = None, pytrees.zeros_like(state.centre)
    if rule.sums_moves:
        length = state.epoch_count.astype(pytrees.scalar_dtype(state.centre))
        mean = jax.tree.map(lambda y, moved: y + moved / length, state.centre, state.moves.value())
    restart = rule.restart(state, mean)
    return state._replace(
        epoch=state.epoch + 1,
        epoch_count=jnp.zeros_like(state.epoch_count),
        centre=restart.centre,
        iterate=restart.iterate,
        dual=Sum(restart.dual, zeros),
        moves=Sum(zeros, zeros) if rule.sums_moves else None,
        memory=restart.memory,
    )


def _is_due(rule: Rule, state: State) -> jax.Array:
    return (state.epoch_count > 0) & rule.is_epoch_over(state)


def check_like(name: str, tree: Tree, centre: Tree) -> None:
    """Refuse a tree that would otherwise be broadcast against the state."""
    chex.assert_trees_all_equal_shapes(
        jax.tree.map(jnp.asarray, tree),
        centre,
        custom_message=f"The {name} must have the shapes of the parameters given to init",
        exception_type=ValueError,
    )
