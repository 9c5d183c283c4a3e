"""A dense block's products, in JAX. Rows cross over once, in tiles of one shape."""

import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax.estimators._stream.block import Columns

Array = np.ndarray
_TILE_CELLS = 2**18  # enough work to outweigh a call
_FEWEST_TILE_ROWS, _MOST_TILE_ROWS = 128, 1024
_SINGLE_RANGE = 1e12  # beyond it or its inverse, sums of squares could leave float32
_ALIGNMENT = 64  # bytes, at which XLA's CPU backend takes a buffer without copying it
_LONG_ROW = 2048  # cells, from which a loop over rows beats products with temporary matrices


class DenseBlock:
    """A `Block`, computed in the precision of its rows. `size` is that of the working set."""

    def __init__(self, x: Array, *, centred: bool, size: int) -> None:
        (self.count, self.width), self.size = x.shape, size
        self.origin, self.counts = centred * x[0].astype(float), np.full(self.width, len(x), "u2")
        sample = np.abs(x[[0, -1]].astype(float))
        is_extreme = ((sample > _SINGLE_RANGE) | (sample > 0) & (sample < 1 / _SINGLE_RANGE)).any()
        self.dtype = np.result_type(x.dtype, np.float64 if is_extreme else np.float32)
        wanted = min(max(_TILE_CELLS // self.width, _FEWEST_TILE_ROWS), _MOST_TILE_ROWS)
        self.height = 1 << (wanted.bit_length() - 1)
        tiles = _aligned((-(-len(x) // self.height), self.height, self.width), self.dtype)
        self.x = tiles.reshape(-1, self.width)
        np.subtract(x, self.origin.astype(self.dtype), out=self.x[: len(x)])
        self.x[len(x) :] = 0
        with jax.enable_x64(True):
            self.tiles = jax.device_put(list(tiles))

    def scores(self, coef: Array) -> Array:
        if self.width > self.size and len(used := np.flatnonzero(coef.any(axis=0))) <= self.size:
            return self.narrowed(used).scores(coef[:, used])
        coef, scale = self._normalised(coef, self.tiles[0].shape[1])
        with jax.enable_x64(True):
            parts = [_scores(tile, coef) for tile in self.tiles]
        return np.multiply(np.concatenate(parts)[: self.count].T, scale, order="C")

    def moments(self, curvature: Array, residual: Array) -> Array:
        (h, first), (r, last) = self._by_tile(curvature), self._by_tile(residual)
        zeros = [-self.origin.astype(self.dtype)] * len(self.tiles)
        sums = self._sum(_moments, (4, len(first), self.width), zeros, h, r)
        return np.multiply(sums.swapaxes(0, 1), np.stack([first] * 3 + [last], 1), order="C")

    def gram(self, curvature: Array) -> Array:
        h, scale = self._by_tile(curvature)
        sums = self._sum(_gram, (len(scale), self.size, self.size), h)
        return sums[:, : self.width, : self.width] * scale[:, :, None]

    def pull_back(self, residual: Array) -> Array:
        r, scale = self._by_tile(residual)
        return self._sum(_pull_back, (len(scale), self.width), r) * scale

    def narrowed(self, chosen: Array) -> "DenseBlock":
        new, places = copy.copy(self), np.zeros(self.size, np.int32)  # padded to one shape
        new.width, places[: len(chosen)] = len(chosen), chosen
        with jax.enable_x64(True):
            new.tiles = [_gather(tile, places) for tile in self.tiles]
        return new

    def columns(self, chosen: Array) -> Columns:
        values = self.x[: self.count].take(chosen, axis=1).T.astype(float, order="C")
        rows = np.tile(np.arange(self.count, dtype=np.uint16), len(chosen))
        return Columns(np.arange(len(chosen) + 1) * self.count, rows, values.ravel())

    def _normalised(self, values: Array, length: int) -> tuple[Array, Array]:
        """Padded values of at most one, whatever the units of targets and weights, and a scale."""
        scale = np.abs(values).max(axis=1, keepdims=True, initial=0)
        scale[scale == 0] = 1
        padded = np.zeros((len(values), length), self.dtype)
        padded[:, : values.shape[1]] = values / scale
        return padded, scale

    def _by_tile(self, values: Array) -> tuple[Array, Array]:
        padded, scale = self._normalised(values, len(self.x))
        return padded.reshape(len(values), -1, self.height).swapaxes(0, 1), scale

    def _sum(self, add: Callable, shape: tuple[int, ...], *per_tile: Array | list[Array]) -> Array:
        total = np.zeros(shape, self.dtype)
        with jax.enable_x64(True):
            for arguments in zip(self.tiles, *per_tile, strict=True):
                total = add(total, *arguments)
        return np.asarray(total)


def _aligned(shape: tuple[int, int, int], dtype: np.dtype) -> Array:
    size = shape[0] * shape[1] * shape[2] * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


_dot = functools.partial(jnp.matmul, precision="highest")


@jax.jit
def _gather(x: jax.Array, chosen: jax.Array) -> jax.Array:
    return x[:, chosen]


@jax.jit
def _scores(x: jax.Array, coef: jax.Array) -> jax.Array:
    return _dot(x, coef.T)


@jax.jit
def _moments(
    total: jax.Array, x: jax.Array, zero: jax.Array, h: jax.Array, r: jax.Array
) -> jax.Array:
    def terms(x: jax.Array, h: jax.Array, r: jax.Array, product: Callable) -> list[jax.Array]:
        is_present = (x != zero[None]).astype(x.dtype)
        return [product(h, is_present), product(h, x), product(h, x * x), product(r, x)]

    def add_row(sums: list[jax.Array], row: tuple) -> tuple[list[jax.Array], None]:
        return jax.tree.map(jnp.add, sums, terms(row[0], row[1], row[2], jnp.multiply)), None

    if len(h) > 1 or x.shape[1] < _LONG_ROW:
        return total + jnp.stack(terms(x, h, r, _dot))
    return jnp.stack(
        jax.lax.scan(add_row, list(total), (x[:, None], h.T[..., None], r.T[..., None]))[0]
    )


@jax.jit
def _gram(total: jax.Array, x: jax.Array, h: jax.Array) -> jax.Array:
    return total + _dot((h[:, None, :] * x.T[None]).reshape(-1, len(x)), x).reshape(total.shape)


@jax.jit
def _pull_back(total: jax.Array, x: jax.Array, r: jax.Array) -> jax.Array:
    return total + _dot(r, x)
