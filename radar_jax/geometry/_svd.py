"""A singular value decomposition whose derivative is finite at a matrix of low rank."""

import jax
import jax.numpy as jnp

from radar_jax._support.arithmetic import divide

Factors = tuple[jax.Array, jax.Array, jax.Array]


@jax.custom_jvp
def svd(x: jax.Array) -> Factors:
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    return left, values, right


@svd.defjvp
def _svd_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Factors, Factors]:
    """The usual formulas, but vectors of equal singular values do not turn into each other."""
    (u, s, vt), (dx,) = svd(*primals), tangents
    with jax.default_matmul_precision("highest"):
        rounding = jnp.finfo(s.dtype).eps * max(dx.shape) * s[0]

        def inverse(x: jax.Array) -> jax.Array:
            return divide(1, jnp.where(jnp.abs(x) > rounding, x, 0))

        core = u.T @ dx @ vt.T
        turn = (core + core.T) / 2 * inverse(s[None, :] - s[:, None])
        twist = (core - core.T) / 2 * inverse(s[None, :] + s[:, None])
        du = u @ (turn + twist) + (dx @ vt.T - u @ core) * inverse(s)[None, :]
        dvt = (turn - twist).T @ vt + inverse(s)[:, None] * (u.T @ dx - core @ vt)
    return (u, s, vt), (du, jnp.diagonal(core), dvt)
