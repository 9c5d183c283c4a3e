"""A dense block's products, in JAX. Rows are copied once, into tiles that XLA reads in place."""

import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax.estimators._compiled import kernel
from radar_jax.estimators._stream.block import Columns

Array = np.ndarray
_TILE_CELLS = 2**18  # enough work to outweigh a call
_FEWEST_TILE_ROWS, _MOST_TILE_ROWS = 128, 1024
_SINGLE_RANGE = 1e12  # beyond it or its inverse, sums of squares could leave float32
_ALIGNMENT = 64  # bytes, at which XLA's CPU backend takes a buffer without copying it
_BAND = 16  # rows transposed together, so that both sides use whole lines of the cache
_LONG_ROW = 2048  # cells, from which a loop over rows beats products with temporary matrices
_ROWS_A_TURN = 8  # of that loop: more would save little traffic, and compile slowly


class DenseBlock:
    """A `Block`, computed in the precision of its rows. `size` is that of the working set."""

    def __init__(self, x: Array, *, centred: bool, size: int) -> None:
        (self.count, self.width), self.size = x.shape, size
        self.origin, self.counts = centred * x[0].astype(float), np.full(self.width, len(x), "u2")
        sample = np.abs(x[[0, -1]].astype(float))
        is_extreme = ((sample > _SINGLE_RANGE) | (sample > 0) & (sample < 1 / _SINGLE_RANGE)).any()
        self.dtype = np.result_type(x.dtype, np.float64 if is_extreme else np.float32)
        self.height = _height(self.width)
        self.x = _padded(self.count, self.height, self.width, self.dtype)
        np.subtract(x, self.origin.astype(self.dtype), out=self.x[: len(x)])

    @property
    def tiles(self) -> Array:
        return self.x.reshape(-1, self.height, self.x.shape[1])

    def scores(self, coefs: Array) -> Array:
        if self.width > self.size:
            used = np.flatnonzero(coefs.any(axis=(0, 1)))
            if len(used) <= self.size:
                return self.narrowed(used).scores(coefs.take(used, axis=2))
        both, scale = self._normalised(np.concatenate(coefs), self.x.shape[1])
        with jax.enable_x64(True):
            parts = [_scores(tile, both) for tile in self.tiles]
        scores = np.multiply(np.concatenate(parts)[: self.count].T, scale, order="C")
        return np.asarray(scores.reshape(2, coefs.shape[1], -1))

    def moments(self, curvature: Array, residual: Array) -> Array:
        (h, first), (r, last) = self._by_tile(curvature), self._by_tile(residual)
        zeros = [-self.origin.astype(self.dtype)] * len(self.tiles)
        return self._sum(_moments, zeros, h, r) * np.array([first, first, first, last])

    def gram(self, curvature: Array) -> Array:
        h, scale = self._by_tile(curvature)
        with jax.enable_x64(True):
            parts = [_gram(*each) for each in zip(self.tiles, h, strict=True)]
        gram = np.empty((len(scale), self.width, self.width))
        for turn, (top, bottom) in enumerate(parts):
            _add_halves(gram, np.asarray(top), np.asarray(bottom), scale[:, 0], turn == 0)
        _mirror(gram, self.x.shape[1] // 2)
        return gram

    def pull_back(self, residual: Array) -> Array:
        r, scale = self._by_tile(residual)
        return self._sum(_pull_back, r) * scale

    def narrowed(self, chosen: Array) -> "DenseBlock":
        new = copy.copy(self)
        # Taller tiles save calls, but wide rows come in short blocks, which they would pad.
        new.width, new.height = len(chosen), min(_height(self.size), 2 * self.height)
        new.x = _padded(self.count, new.height, self.size, self.dtype)  # always of one width
        _gather(self.x[: self.count], chosen.astype(np.uint64), new.x)
        return new

    def columns(self, chosen: Array) -> Columns:
        values = _transposed(self.x[: self.count], chosen.astype(np.uint64))
        starts = np.arange(len(chosen) + 1, dtype=np.uint32) * np.uint32(self.count)
        return Columns(starts[:-1], starts[1:], np.zeros(0, np.uint16), values.ravel())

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

    def _sum(self, term: Callable, *per_tile: Array | list[Array]) -> Array:
        with jax.enable_x64(True):
            parts = [term(*each) for each in zip(self.tiles, *per_tile, strict=True)]
        total = np.array(parts[0])
        for part in parts[1:]:
            total += np.asarray(part)
        return total


def _height(width: int) -> int:
    wanted = min(max(_TILE_CELLS // width, _FEWEST_TILE_ROWS), _MOST_TILE_ROWS)
    return 1 << (wanted.bit_length() - 1)


def _padded(count: int, height: int, width: int, dtype: np.dtype) -> Array:
    """Aligned room for `count` rows, and rows of zeros that fill the last tile."""
    size = -(-count // height) * height * width * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    x = memory[first : first + size].view(dtype).reshape(-1, width)
    x[count:] = 0
    return x


@kernel
def _gather(x: Array, chosen: Array, found: Array) -> None:
    """Copy the chosen columns to the first of `found`, and clear its others."""
    for i in range(len(x)):
        row, line = x[i], found[i]
        for place in range(len(chosen)):
            line[place] = row[chosen[place]]
        line[len(chosen) :] = 0


@kernel
def _transposed(x: Array, chosen: Array) -> Array:
    found = np.empty((len(chosen), len(x)), x.dtype)
    for first in range(0, len(x), _BAND):
        band = x[first : first + _BAND]
        for place in range(len(chosen)):
            j, line = chosen[place], found[place, first:]
            for i in range(len(band)):
                line[i] = band[i, j]
    return found


@kernel
def _add_halves(gram: Array, top: Array, bottom: Array, scale: Array, is_first: bool) -> None:
    half = top.shape[1]
    for k in range(len(gram)):
        for a in range(gram.shape[1]):
            line, found = gram[k, a], top[k, a] if a < half else bottom[k, a - half]
            for b in range(min(len(line), len(found))):
                line[b] = scale[k] * found[b] + (0.0 if is_first else line[b])


@kernel
def _mirror(gram: Array, half: int) -> None:
    """Fill the upper right quarter."""
    for k in range(len(gram)):
        for first in range(half, gram.shape[1], _BAND):
            band = gram[k, first : first + _BAND]
            for a in range(half):
                line = gram[k, a, first:]
                for b in range(len(band)):
                    line[b] = band[b, a]


_dot = functools.partial(jnp.matmul, precision="highest")


@jax.jit
def _scores(x: jax.Array, coef: jax.Array) -> jax.Array:
    return _dot(x, coef.T)


@jax.jit
def _moments(x: jax.Array, zero: jax.Array, h: jax.Array, r: jax.Array) -> jax.Array:
    def terms(x: jax.Array, h: jax.Array, r: jax.Array, product: Callable) -> list[jax.Array]:
        is_present = (x != zero[None]).astype(x.dtype)
        return [product(h, is_present), product(h, x), product(h, x * x), product(r, x)]

    def add_rows(turn: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
        for row in range(_ROWS_A_TURN):  # XLA fuses these, and so writes each sum once
            i = turn * _ROWS_A_TURN + row
            x_i, h_i, r_i = (jax.lax.dynamic_slice_in_dim(part, i, 1) for part in (x, h.T, r.T))
            sums = jax.tree.map(jnp.add, sums, terms(x_i, h_i, r_i, jnp.multiply))
        return sums

    if len(h) > 1 or x.shape[1] < _LONG_ROW:
        return jnp.stack(terms(x, h, r, _dot))
    start = [jnp.zeros_like(x[:1])] * 4
    return jnp.stack(jax.lax.fori_loop(0, len(x) // _ROWS_A_TURN, add_rows, start))


@jax.jit
def _gram(x: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The upper left quarter and the lower half. Symmetry gives the rest."""

    def product(left: jax.Array, right: jax.Array) -> jax.Array:
        weighted = (h[:, None, :] * left.T[None]).reshape(-1, len(x))
        return _dot(weighted, right).reshape(len(h), left.shape[1], right.shape[1])

    half = x.shape[1] // 2
    return product(x[:, :half], x[:, :half]), product(x[:, half:], x)


@jax.jit
def _pull_back(x: jax.Array, r: jax.Array) -> jax.Array:
    return _dot(r, x) if len(r) > 1 else _dot(r[0], x)[None]  # a vector has a faster kernel
