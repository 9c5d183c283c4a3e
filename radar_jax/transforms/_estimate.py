"""The estimate of an optimizer that keeps one apart from its parameters."""

import optax

from radar_jax._engine import core, wrappers
from radar_jax._engine.pytrees import Tree
from radar_jax.transforms._average import AverageState


def estimates(opt_state: optax.OptState) -> list[Tree]:
    found = wrappers.find(core.State | AverageState, opt_state)
    return [core.estimate(x) if isinstance(x, core.State) else x.estimate for x in found]


def estimate(opt_state: optax.OptState, params: Tree) -> Tree:
    """`params`, with every estimate in the state in place of the leaves that it covers."""
    for part in estimates(opt_state):
        params = wrappers.overlay(part, params)
    return params
