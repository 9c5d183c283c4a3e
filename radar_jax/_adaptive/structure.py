"""What the rule needs to know of a geometry beyond `split`. Each function takes one leaf."""

import jax
import jax.numpy as jnp

from radar_jax._support.arithmetic import divide, root
from radar_jax.geometry._kinds import Blocks, Geometry, LowRank


def tied(kind: Geometry, scales: jax.Array) -> jax.Array:
    """The nearest scales that keep the structure of what they multiply.

    A rank survives scaling by rows and columns, as in Adafactor. A user's geometry gets one scale.
    """
    if _is_entrywise(kind) or scales.size == 0:
        return scales
    if not isinstance(kind, LowRank):
        return jnp.zeros_like(scales) + jnp.mean(scales)
    rows, columns = (jnp.mean(scales, axis, keepdims=True) for axis in (1, 0))
    return rows * divide(columns, jnp.mean(scales))


def level(kind: Geometry, variances: jax.Array, deviations: jax.Array) -> jax.Array:
    """The magnitude that noise of these `variances` exceeds as rarely as a normal `deviations`."""
    if type(kind) is Geometry or variances.size == 0:
        return deviations
    if isinstance(kind, LowRank):  # the edge of the spectrum
        sides = (jnp.maximum(jnp.max(jnp.sum(variances, axis)), 1) for axis in (0, 1))
        return deviations + sum(jnp.sqrt(side) - 1 for side in sides)
    if isinstance(kind, Blocks):
        sizes = kind.spread(kind.gather(variances), variances.ndim)
    else:
        sizes = jnp.sum(variances) / kind.count(variances.shape)
    extra = jnp.maximum(sizes - 1, 0)  # a chi-square tail bound, exact for a block of one entry
    return jnp.sqrt(extra + deviations * root(2 * extra) + deviations**2)


def freedom(kind: Geometry, x: jax.Array) -> jax.Array:
    """The share of each entry's noise that moves `x` without adding a magnitude to it."""
    if _is_entrywise(kind) or x.size == 0:
        return (x != 0).astype(x.dtype)
    magnitudes = kind.split(x)[0]
    is_real = magnitudes > jnp.finfo(x.dtype).eps * jnp.max(magnitudes)
    share = jnp.mean(is_real, dtype=x.dtype)
    return share * (2 - share) if isinstance(kind, LowRank) else share


def _is_entrywise(kind: Geometry) -> bool:
    """Whether an entry is zero just if its magnitude is."""
    return type(kind) is Geometry or isinstance(kind, Blocks)
