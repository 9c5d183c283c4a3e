"""The norms behind `radar_jax.geometry`.

Each norm splits an array into non-negative magnitudes (absolute values, group lengths or singular
values) and can rebuild the array with new ones. Every algorithm is written on those magnitudes.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from radar_jax._support import placement
from radar_jax._support.arithmetic import divide, root
from radar_jax.geometry._svd import svd

Rebuild = Callable[[jax.Array], jax.Array]


class Geometry:
    """The structure that a model is sparse in. This base class is the l1 norm.

    For another, subclass it and override `split`. The norm is then the sum of the magnitudes, and
    the prox function their p-norm. Do not change an instance after its first use.

    Example:
        >>> import jax.numpy as jnp, radar_jax
        >>> class Columns(radar_jax.geometry.Geometry):
        ...     def split(self, x):
        ...         lengths, rebuild = radar_jax.geometry.rows().split(x.T)
        ...         return lengths, lambda new: rebuild(new).T
        >>> keep = radar_jax.transforms.keep_largest(1, geometry=Columns())
        >>> print(keep(jnp.triu(jnp.ones((2, 2)))))
        [[0. 1.]
         [0. 1.]]
    """

    def split(self, x: jax.Array) -> tuple[jax.Array, Rebuild]:
        """The non-negative magnitudes of `x`, and a function that rebuilds it with new ones.

        The parts of `x` must be orthogonal, each with its magnitude as its Euclidean length. A part
        that is zero has no direction, and must be rebuilt as zero.
        """
        return jnp.abs(x), lambda new: jnp.where(x == 0, 0, jnp.where(x > 0, new, 0 - new))

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise a `ValueError` if an array of this shape has no such structure. Optional."""

    def count(self, shape: tuple[int, ...]) -> int:
        """The number of magnitudes. By default it is read off `split`."""
        if type(self).split is Geometry.split:
            return math.prod(shape)
        like = jax.ShapeDtypeStruct(shape, jnp.float32)
        return int(jax.eval_shape(lambda x: self.split(x)[0], like).size)


class Blocks(Geometry):
    """Sums of Euclidean lengths over disjoint blocks."""

    def gather(self, x: jax.Array) -> jax.Array:
        """One sum per block."""
        raise NotImplementedError

    def spread(self, values: jax.Array, ndim: int) -> jax.Array:
        """Give each entry its block's value."""
        raise NotImplementedError

    def split(self, x: jax.Array) -> tuple[jax.Array, Rebuild]:
        # Squares of raw entries would overflow.
        peak = jax.lax.stop_gradient(jnp.max(jnp.abs(x), initial=0))
        unit = divide(x, peak)
        lengths = root(self.gather(unit * unit))
        return peak * lengths, lambda new: unit * self.spread(divide(new, lengths), x.ndim)


class Rows(Blocks):
    def check(self, shape: tuple[int, ...]) -> None:
        _require_matrix("rows", shape)

    def count(self, shape: tuple[int, ...]) -> int:
        return shape[0]

    def gather(self, x: jax.Array) -> jax.Array:
        return jnp.sum(x, axis=1)

    def spread(self, values: jax.Array, ndim: int) -> jax.Array:
        return values[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Groups(Blocks):
    labels: np.ndarray  # 0, 1, ... over the leading axes

    def __hash__(self) -> int:
        return hash((self.labels.shape, self.labels.tobytes()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Groups) and np.array_equal(self.labels, other.labels)

    def check(self, shape: tuple[int, ...]) -> None:
        if shape[: self.labels.ndim] != self.labels.shape:
            raise ValueError(
                f"geometry.groups() has labels of shape {self.labels.shape}, which must be the "
                f"leading axes of every parameter, but one has shape {shape}."
            )

    def count(self, shape: tuple[int, ...]) -> int:
        return int(self.labels.max()) + 1

    def gather(self, x: jax.Array) -> jax.Array:
        per_label = jnp.sum(x, axis=tuple(range(self.labels.ndim, x.ndim)))
        return (
            jnp.zeros(self.count(x.shape), x.dtype)
            .at[self.labels]
            .add(placement.replicated(per_label))
        )

    def spread(self, values: jax.Array, ndim: int) -> jax.Array:
        return jnp.expand_dims(values[self.labels], tuple(range(self.labels.ndim, ndim)))


class LowRank(Geometry):
    def check(self, shape: tuple[int, ...]) -> None:
        _require_matrix("low_rank", shape)

    def count(self, shape: tuple[int, ...]) -> int:
        return min(shape)

    def split(self, x: jax.Array) -> tuple[jax.Array, Rebuild]:
        if x.size == 0:
            return jnp.zeros(0, x.dtype), lambda _: x
        finite = jnp.all(jnp.isfinite(x))  # LAPACK must not see NaN, but the caller must
        whole = placement.replicated(jnp.where(finite, x, 0))
        left, values, right = svd(whole)
        # Below rounding level the singular vectors are arbitrary.
        is_real = values > jnp.finfo(x.dtype).eps * max(x.shape) * values[0]

        def rebuild(new: jax.Array) -> jax.Array:
            product = jnp.matmul(left * (new * is_real)[None, :], right, precision="highest")
            return placement.placed_like(product, x)

        return jnp.where(finite, values * is_real, 0 * jnp.sum(x)), rebuild


def _require_matrix(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"geometry.{name}() needs every parameter to be a matrix, but one has shape {shape}. "
            "Give the other parameters their own geometry, or optimizer with optax.partition."
        )
