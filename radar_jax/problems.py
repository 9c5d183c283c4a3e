"""Simulated problems whose samples are drawn inside the compiled program."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from radar_jax import losses
from radar_jax._support import checks, hashed

__all__ = ["Problem", "classification", "finite_pool", "regression"]

Batch = tuple[jax.Array, jax.Array]
Design = Literal["uniform", "autoregressive", "equicorrelated"]
Generator = Literal["jax", "hash"]
Loss = Callable[[jax.Array, jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A linear model with a known answer. Build one directly to simulate a design of your own.

    Attributes:
        optimum: The true coefficients.
        draw: Maps a key to one example: its features and its target.
        example_loss: Maps scores and targets to one loss each, like those in `radar_jax.losses`.
        batch_size: Examples in each sample.
    """

    optimum: jax.Array
    draw: Callable[[jax.Array], Batch]
    example_loss: Loss
    batch_size: int = 1

    def __post_init__(self) -> None:
        checks.check_count("batch_size", self.batch_size)

    def sample(self, key: jax.Array) -> Batch:
        """A batch of features and targets, for `run(sampler=...)`."""
        if self.batch_size == 1:
            features, target = self.draw(key)
            return features[None], target[None]
        return jax.vmap(self.draw)(jax.random.split(key, self.batch_size))

    def loss(self, params: jax.Array, batch: Batch) -> jax.Array:
        """The mean loss on a batch, for `run(loss=...)`."""
        features, targets = batch
        if len(features) == 1:  # XLA is several times slower on a matrix of one row
            return jnp.mean(self.example_loss(features[0] @ params, targets[0]))
        return jnp.mean(self.example_loss(features @ params, targets))

    def error(self, estimate: jax.Array) -> jax.Array:
        """The squared Euclidean distance from the optimum."""
        return jnp.sum((estimate - self.optimum) ** 2)


def regression(
    key: jax.Array,
    *,
    dim: int,
    sparsity: int | None = None,
    lq: float | None = None,
    noise_std: float = math.sqrt(0.5),
    design: Design = "uniform",
    correlation: float = 0.0,
    batch_size: int = 1,
    generator: Generator = "jax",
) -> Problem:
    """Least squares with Gaussian noise. The defaults are the paper's simulation.

    Args:
        key: Draws the positions and signs of the optimum.
        dim: The number of features.
        sparsity: How many coefficients are ±1; the rest are zero. The default is ⌈ln dim⌉.
        lq: Instead of `sparsity`, a q in (0, 1]: the k-th largest coefficient has size k^(-1/q),
            which is the edge of an l_q ball up to a logarithm.
        noise_std: The standard deviation of the noise.
        design: "uniform" features are independent, on 65,536 equally spaced values in [-1, 1]. The
            others are Gaussian with unit variance, and the correlation of features i and j is
            `correlation`^|i - j| for "autoregressive" or `correlation` for "equicorrelated".
        correlation: In [0, 1), for the Gaussian designs.
        batch_size: Examples in each sample.
        generator: Where the features' random bits come from. "hash" mixes each feature's index
            with 64 bits drawn from the key, which is much cheaper than `jax.random` and gives other
            samples of the same distribution. Its Gaussian features have float32's resolution.
    """
    checks.check_at_least("noise_std", noise_std, 0)

    def respond(key: jax.Array, score: jax.Array) -> jax.Array:
        return score + noise_std * jax.random.normal(key, dtype=score.dtype)

    optimum = _optimum(key, dim, sparsity, lq)
    draw = _examples(optimum, design, correlation, generator, respond)
    return Problem(optimum, draw, losses.least_squares, batch_size)


def classification(
    key: jax.Array,
    *,
    dim: int,
    sparsity: int | None = None,
    lq: float | None = None,
    loss: Loss = losses.logistic,
    design: Design = "uniform",
    correlation: float = 0.0,
    batch_size: int = 1,
    generator: Generator = "jax",
) -> Problem:
    """Labels ±1 from a logistic model. The other arguments are those of `regression`.

    The optimum minimises the logistic loss. The exponential loss is least at half of it, and the
    hinge loss near another multiple, so compare directions when `loss` is one of those.
    """

    def respond(key: jax.Array, score: jax.Array) -> jax.Array:
        is_positive = jax.random.bernoulli(key, jax.nn.sigmoid(score))
        return jnp.where(is_positive, 1, -1).astype(score.dtype)

    optimum = _optimum(key, dim, sparsity, lq)
    draw = _examples(optimum, design, correlation, generator, respond)
    return Problem(optimum, draw, loss, batch_size)


def finite_pool(problem: Problem, key: jax.Array, size: int) -> Problem:
    """The same problem on `size` fixed examples, sampled with replacement.

    Example i is `problem.draw(jax.random.fold_in(key, i))`. It is drawn anew when needed, so the
    pool takes no memory. The optimum is still the population's, which a pool pins down only so far.
    """
    checks.check_count("size", size)

    def draw(choice: jax.Array) -> Batch:
        return problem.draw(jax.random.fold_in(key, jax.random.randint(choice, (), 0, size)))

    return dataclasses.replace(problem, draw=draw)


def _optimum(key: jax.Array, dim: int, sparsity: int | None, lq: float | None) -> jax.Array:
    checks.check_count("dim", dim)
    if lq is None:
        sparsity = max(math.ceil(math.log(dim)), 1) if sparsity is None else sparsity
        checks.check_count("sparsity", sparsity, minimum=0)
        if sparsity > dim:
            raise ValueError(f"sparsity must be at most dim={dim}, got {sparsity}.")
        sizes = jnp.where(jnp.arange(dim) < sparsity, 1.0, 0.0)
    elif sparsity is not None:
        raise ValueError("Pass sparsity or lq, not both.")
    elif not 0 < lq <= 1:
        raise ValueError(f"lq must be in (0, 1], got {lq}.")
    else:
        sizes = jnp.arange(1.0, dim + 1) ** (-1 / lq)
    order, signs = jax.random.split(key)
    return jax.random.permutation(order, sizes * jax.random.rademacher(signs, (dim,), float))


def _examples(
    optimum: jax.Array,
    design: Design,
    correlation: float,
    generator: Generator,
    respond: Callable[[jax.Array, jax.Array], jax.Array],
) -> Callable[[jax.Array], Batch]:
    if design not in _DESIGNS:
        raise ValueError(f"design must be one of {sorted(_DESIGNS)}, got {design!r}.")
    if generator not in _GENERATORS:
        raise ValueError(f"generator must be one of {sorted(_GENERATORS)}, got {generator!r}.")
    if not 0 <= correlation < 1:
        raise ValueError(f"correlation must be in [0, 1), got {correlation}.")
    if correlation and design == "uniform":
        raise ValueError('correlation needs the "autoregressive" or "equicorrelated" design.')

    def draw(key: jax.Array) -> Batch:
        feature_key, target_key = jax.random.split(key)
        features = _DESIGNS[design](_GENERATORS[generator], feature_key, optimum, correlation)
        return features, respond(target_key, features @ optimum)

    return draw


def _int16_pairs(key: jax.Array, size: int) -> jax.Array:
    # Random bits cost more than the optimizer's step, so each word yields two features.
    words = jax.random.bits(key, ((size + 1) // 2,), jnp.uint32).view(jnp.int32)
    return jnp.concatenate([words >> 16, (words << 16) >> 16])[:size]


class _Source(NamedTuple):
    int16: Callable[[jax.Array, int], jax.Array]  # uniform on the range of an int16
    normal: Callable[[jax.Array, tuple[int], Any], jax.Array]


def _uniform(source: _Source, key: jax.Array, like: jax.Array, correlation: float) -> jax.Array:
    return (source.int16(key, like.size).astype(like.dtype) + 0.5) / 2**15


def _autoregressive(
    source: _Source, key: jax.Array, like: jax.Array, correlation: float
) -> jax.Array:
    shocks = source.normal(key, (like.size,), like.dtype)
    x = shocks.at[1:].multiply(math.sqrt(1 - correlation**2))
    # Each pass doubles the length of the recursion that has been unrolled.
    lag = 1
    while lag < x.size and correlation**lag > jnp.finfo(x.dtype).eps:
        x, lag = x + correlation**lag * jnp.pad(x[:-lag], (lag, 0)), 2 * lag
    return x


def _equicorrelated(
    source: _Source, key: jax.Array, like: jax.Array, correlation: float
) -> jax.Array:
    shocks = source.normal(key, (like.size + 1,), like.dtype)
    return math.sqrt(1 - correlation) * shocks[1:] + math.sqrt(correlation) * shocks[0]


_GENERATORS = {
    "jax": _Source(_int16_pairs, jax.random.normal),
    "hash": _Source(hashed.int16, hashed.normal),
}
_DESIGNS = {
    "uniform": _uniform,
    "autoregressive": _autoregressive,
    "equicorrelated": _equicorrelated,
}
