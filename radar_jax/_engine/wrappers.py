"""What optax's wrappers, Flax and Equinox put around a state and its parameters."""

import itertools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from radar_jax._engine.core import State
from radar_jax._engine.pytrees import Tree


def find_states(opt_state: optax.OptState) -> list[State]:
    return find(State, opt_state)


def trained(params: Tree, centre: Tree) -> Tree:
    """The leaves of `params` that have state. Equinox passes a whole model, functions and all."""
    return jax.tree.map(
        lambda own, given: own if _is_gap(own) else given, centre, params, is_leaf=_is_gap
    )


def overlay(estimate: Tree, params: Tree) -> Tree:
    """`params`, with the estimate in place of every leaf that it covers."""
    if isinstance(params, optax.LookaheadParams) and not isinstance(estimate, type(params)):
        return optax.LookaheadParams(*(overlay(estimate, part) for part in params))
    if _is_flattened(estimate, params):
        estimate = _unflattened(estimate, params)
    return jax.tree.map(_replace, estimate, params, is_leaf=_is_gap)


def accumulators(opt_state: optax.OptState) -> list[Tree]:
    """The gradients that `optax.MultiSteps` holds on their way to a state of this library."""
    found = find(optax.MultiStepsState, opt_state)
    return [outer.acc_grads for outer in found if find_states(outer)]


def clear_accumulators(opt_state: optax.OptState) -> optax.OptState:
    """Zero what `optax.MultiSteps` has handed over. It multiplies by zero, which leaves NaN."""

    def clear(node: Any) -> Any:
        if not (isinstance(node, optax.MultiStepsState) and find_states(node)):
            return node
        held = jax.tree.map(lambda g: jnp.where(node.mini_step == 0, 0, g), node.acc_grads)
        return node._replace(
            acc_grads=held, inner_opt_state=clear_accumulators(node.inner_opt_state)
        )

    return jax.tree.map(clear, opt_state, is_leaf=lambda n: isinstance(n, optax.MultiStepsState))


def find(kind: Any, opt_state: optax.OptState) -> list[Any]:
    """The outermost nodes of a type, or of a union of types."""
    nodes = jax.tree.leaves(_unboxed(opt_state), is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _is_box(node: Any) -> bool:
    """Whether this is a Flax NNX variable, a node that holds one array."""
    return hasattr(type(node), "get_value")


def _unboxed(tree: Tree) -> Tree:
    return jax.tree.map(lambda n: n.get_value() if _is_box(n) else n, tree, is_leaf=_is_box)


def _is_gap(node: Any) -> bool:
    return node is None or isinstance(node, optax.MaskedNode)


def _replace(own: Any, given: Any) -> Any:
    if _is_gap(own):
        return given
    if _is_box(given):
        return jax.tree.map(lambda leaf: _replace(own, leaf), given)
    if not _is_leaf(given):
        raise ValueError(
            f"The state holds one array of shape {jnp.shape(own)} where params holds "
            f"{jax.tree.structure(given)}. If optax.flatten covers only some of the parameters, "
            "pass that part of opt_state and of params."
        )
    chex.assert_shape(
        own,
        (..., *jnp.shape(given)),  # a state that came out of vmap has more axes
        custom_message="The state was made for parameters of another shape",
        exception_type=ValueError,
    )
    return jnp.array(own, jnp.result_type(given))


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _is_flattened(estimate: Tree, params: Tree) -> bool:
    """Whether `optax.flatten` has joined all of `params` into one vector."""
    if not _is_leaf(estimate) or (_is_leaf(params) and jnp.ndim(params) == 1):
        return False
    return jnp.shape(estimate) == (sum(jnp.size(leaf) for leaf in jax.tree.leaves(params)),)


def _unflattened(vector: jax.Array, params: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(_unboxed(params))
    shapes = [jnp.shape(leaf) for leaf in leaves]
    parts = jnp.split(vector, list(itertools.accumulate(map(math.prod, shapes)))[:-1])
    return jax.tree.unflatten(structure, list(map(jnp.reshape, parts, shapes)))
