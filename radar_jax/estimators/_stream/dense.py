"""A dense block's products, in JAX. Rows cross over once, in tiles of one shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax.estimators._stream.block import Columns

_TILE_CELLS = 2**17  # enough work to outweigh a call
_FEWEST_TILE_ROWS, _MOST_TILE_ROWS = 128, 1024
_SINGLE_RANGE = 1e12  # beyond it or its inverse, sums of squares could leave float32


class DenseBlock:
    """A `Block`, computed in the precision of its rows. `size` bounds the columns of a `gram`."""

    def __init__(self, x: np.ndarray, *, centred: bool, size: int) -> None:
        self.x, self.size = x, size
        self.origin = centred * x[0].astype(float)
        sample = np.abs(x[[0, -1]].astype(float))
        is_extreme = ((sample > _SINGLE_RANGE) | (sample > 0) & (sample < 1 / _SINGLE_RANGE)).any()
        self.dtype = np.result_type(x.dtype, np.float64 if is_extreme else np.float32)
        wanted = np.clip(_TILE_CELLS / x.shape[1], _FEWEST_TILE_ROWS, _MOST_TILE_ROWS)
        self.height = 2 ** int(np.log2(wanted))
        with jax.enable_x64(True):
            self.start = jax.device_put(self.origin.astype(self.dtype))
            self.tiles = [
                jax.device_put(self._padded(x[first : first + self.height]))
                for first in range(0, len(x), self.height)
            ]

    def scores(self, coef: np.ndarray) -> np.ndarray:
        coef, scale = self._normalised(coef)
        with jax.enable_x64(True):
            parts = [_scores(tile, self.start, coef) for tile in self.tiles]
        return np.multiply(np.hstack(parts)[:, : len(self.x)], scale, order="C")

    def moments(self, curvature: np.ndarray, residual: np.ndarray) -> np.ndarray:
        (curvature, first), (residual, last) = map(self._normalised, (curvature, residual))
        sums = self._sum(_moments, (len(first), 4, self.x.shape[1]), [curvature, residual])
        return sums * np.stack([first, first, first, last], axis=1)

    def gram(self, curvature: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        curvature, scale = self._normalised(curvature)
        places = np.zeros(self.size, np.int32)
        places[: len(chosen)] = chosen
        sums = self._sum(_gram, (len(scale), self.size, self.size), [curvature], places)
        return sums[:, : len(chosen), : len(chosen)] * scale[:, :, None]

    def pull_back(self, residual: np.ndarray) -> np.ndarray:
        residual, scale = self._normalised(residual)
        return self._sum(_pull_back, (len(scale), self.x.shape[1]), [residual]) * scale

    def columns(self, chosen: np.ndarray) -> Columns:
        values = np.subtract(self.x.take(chosen, axis=1).T, self.origin[chosen, None], order="C")
        rows = np.tile(np.arange(len(self.x), dtype=np.uint16), len(chosen))
        return Columns(np.arange(len(chosen) + 1) * len(self.x), rows, values.ravel())

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) == self.height:
            return np.ascontiguousarray(rows, self.dtype)
        tile = np.zeros((self.height, rows.shape[1]), self.dtype)
        tile[: len(rows)] = rows
        return tile

    def _normalised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values of at most one, whatever the units of targets and weights, and their scale."""
        scale = np.abs(values).max(axis=1, keepdims=True)
        scale[scale == 0] = 1
        return (values / scale).astype(self.dtype), scale

    def _sum(
        self, add: Callable, shape: tuple[int, ...], per_row: list[np.ndarray], *others: Any
    ) -> np.ndarray:
        padded = np.zeros((len(per_row), shape[0], len(self.tiles) * self.height), self.dtype)
        padded[..., : len(self.x)] = per_row
        total = np.zeros(shape, self.dtype)
        with jax.enable_x64(True):
            for index, tile in enumerate(self.tiles):
                part = padded[..., index * self.height : (index + 1) * self.height]
                total = add(total, tile, self.start, *part, *others)
        return np.asarray(total)


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


@jax.jit
def _scores(tile: jax.Array, origin: jax.Array, coef: jax.Array) -> jax.Array:
    return _dot(tile - origin[None], coef.T).T


@jax.jit
def _moments(
    total: jax.Array, tile: jax.Array, origin: jax.Array, h: jax.Array, r: jax.Array
) -> jax.Array:
    x, is_present = tile - origin[None], (tile != 0).astype(tile.dtype)
    return total + jnp.stack([_dot(h, is_present), _dot(h, x), _dot(h, x * x), _dot(r, x)], axis=1)


@jax.jit
def _gram(
    total: jax.Array, tile: jax.Array, origin: jax.Array, h: jax.Array, chosen: jax.Array
) -> jax.Array:
    x = tile[:, chosen] - origin[None, chosen]
    return total + _dot(h[:, None, :] * x.T[None], x)


@jax.jit
def _pull_back(total: jax.Array, tile: jax.Array, origin: jax.Array, r: jax.Array) -> jax.Array:
    return total + _dot(r, tile - origin[None])
