"""Student's t against the normal, in closed form, since JAX has no quantiles for it.

From four degrees of freedom, a 95% quantile is at most 2% too large, and from ten 0.3%.
"""

import jax
import jax.numpy as jnp

FEWEST_ROWS = 5  # effective ones: fewer cannot tell their own variance


def normal_from_t(t: jax.Array, freedom: jax.Array) -> jax.Array:
    """The size of the normal deviate that is as rare as `t`."""
    return jnp.sqrt((freedom - 0.5) * jnp.log1p(t**2 / freedom))


def t_from_normal(deviate: jax.Array, freedom: jax.Array) -> jax.Array:
    return jnp.sqrt(freedom * jnp.expm1(deviate**2 / (freedom - 0.5)))
