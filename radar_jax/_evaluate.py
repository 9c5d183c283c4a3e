"""Reading the model out of an optimizer's state."""

import optax

from radar_jax import _diagnostics
from radar_jax._engine import wrappers
from radar_jax._engine.optimizer import check_version
from radar_jax._engine.pytrees import Tree
from radar_jax.transforms._estimate import estimate, estimates


def eval_params(opt_state: optax.OptState, params: Tree) -> Tree:
    """The estimate to evaluate or deploy, in the structure and dtypes of `params`.

    For `radar` and `in_epochs` it is the last completed centre, for `auto_radar` the selected
    model, and for `average` and `accelerate` their mean. The state is found inside wrappers such as
    `chain`, `partition`, `masked`, `MultiSteps`, `flatten` and `apply_if_finite`, and in a Flax NNX
    optimizer's `opt_state`. Leaves that another optimizer trains, or none, are returned as they are
    in `params`.

    Outside `jit`, this warns of whatever `diagnose` finds.

    Raises:
        ValueError: If `opt_state` holds no state of this library, or one of an unknown format.
    """
    if not estimates(opt_state):
        raise ValueError("opt_state holds no radar_jax state.")
    for state in wrappers.find_states(opt_state):
        check_version(state)
    _diagnostics.warn(opt_state)
    return estimate(opt_state, params)
