"""RADAR with nothing to tune."""

import optax

from radar_jax._adaptive.method import AutoRadar
from radar_jax._engine import norms
from radar_jax._engine.optimizer import from_method
from radar_jax._support import checks
from radar_jax._support.arithmetic import Scalar


def auto_radar(
    *,
    strictness: Scalar = 1.0,
    geometry: norms.Geometries = None,
    steps_per_pass: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """RADAR with nothing to tune: it reads its step and penalty off the gradients.

    It needs no horizon and no knowledge of the data's units. The parameters that it steers are
    where gradients are taken, and carry a small dither that measures the curvature: read the
    model, with exact zeros, from `eval_params`. That warns if the run was too short, diverged or
    drifted, and `diagnose` gives the same facts as values.

    Rows should come in random order, in batches of one size, and the loss must not be negative.
    This goes last in an `optax.chain`. A gradient that is not finite is ignored and counted in
    `State.skipped`. One of zero, as from padding or a frozen leaf, is no evidence.

    Args:
        strictness: Multiplies the evidence that a coordinate needs to enter the model. Above 1
            there are fewer false positives, and below 1 fewer misses.
        geometry: From `radar_jax.geometry`, or a pytree of them. The default is l1.
        steps_per_pass: If rows repeat, their number over the batch size. The penalty then stops
            falling after one pass. By default every gradient counts as new evidence.

    Example:
        >>> import jax, jax.numpy as jnp, radar_jax
        >>> problem = radar_jax.problems.regression(jax.random.key(0), dim=1000, sparsity=3)
        >>> result = radar_jax.run(
        ...     radar_jax.auto_radar(), jnp.zeros(1000), jax.random.key(1), steps=3000,
        ...     loss=problem.loss, sampler=problem.sample,
        ... )
        >>> bool(problem.error(result.estimate) < 0.02)
        True
    """
    checks.check_positive("strictness", strictness)
    if steps_per_pass is not None:
        checks.check_scalar("steps_per_pass", steps_per_pass)
        checks.check_at_least("steps_per_pass", steps_per_pass, 1)
    return from_method(AutoRadar(norms.checked_geometry(geometry), strictness, steps_per_pass))
