"""Losses of a linear model: each maps scores and targets to one loss per example.

The classification losses take a positive target as one class and anything else as the other, so
labels may be ±1, 0/1 or booleans.
"""

import jax
import jax.numpy as jnp
import optax

__all__ = ["exponential", "hinge", "least_squares", "logistic"]


def least_squares(scores: jax.Array, targets: jax.Array) -> jax.Array:
    """Half the squared residual."""
    return jnp.asarray(optax.l2_loss(scores, targets))


def logistic(scores: jax.Array, labels: jax.Array) -> jax.Array:
    """log(1 + exp(-margin))."""
    return jnp.asarray(optax.sigmoid_binary_cross_entropy(scores, labels > 0))


def hinge(scores: jax.Array, labels: jax.Array) -> jax.Array:
    """max(0, 1 - margin)."""
    return jnp.asarray(optax.hinge_loss(scores, _signs(labels, scores)))


def exponential(scores: jax.Array, labels: jax.Array) -> jax.Array:
    """exp(-margin), continued along its tangent below a margin of -20 so that it stays finite."""
    error = -_signs(labels, scores) * scores
    is_far = error > 20
    return jnp.exp(jnp.where(is_far, 20, error)) * jnp.where(is_far, error - 19, 1)


def _signs(labels: jax.Array, scores: jax.Array) -> jax.Array:
    return jnp.where(labels > 0, 1, -1).astype(jnp.result_type(scores))
