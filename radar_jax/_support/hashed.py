"""Random numbers from a keyed hash of their index: three multiplications for each word.

It is for simulation and dither only. The mixer is MurmurHash3's finaliser, with a key word added to
its input and another folded in half way, so that two keys do not give shifted copies of a sequence.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = np.uint32(0x9E3779B9)  # 2**32 over the golden ratio spreads out neighbouring indices
_FIRST, _SECOND = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)


def int16(key: jax.Array, size: int) -> jax.Array:
    """Integers that are uniform on [-2**15, 2**15)."""
    return _words(key, size) >> 16


def normal(key: jax.Array, shape: tuple[int], dtype: Any) -> jax.Array:
    # The midpoints of 2**24 cells of (-1, 1) are exact in float32, and exclude the ends.
    uniform = ((_words(key, *shape) >> 8).astype(dtype) + 0.5) / 2**23
    return math.sqrt(2) * jax.lax.erf_inv(uniform)


def _words(key: jax.Array, size: int) -> jax.Array:
    offset, mask = jax.random.bits(key, (2,), jnp.uint32)
    return mix(jnp.arange(size, dtype=jnp.uint32), offset, mask).view(jnp.int32)


def mix(index: jax.Array, offset: Any, mask: Any) -> jax.Array:
    """Words whose high bits are random: the finaliser's last shift is left out."""
    x = index * _GOLDEN + offset
    x = ((x ^ (x >> 16)) * _FIRST) ^ mask
    return ((x ^ (x >> 13)) * _SECOND).astype(jnp.uint32)
