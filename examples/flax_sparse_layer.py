"""Train a Flax NNX network whose first layer selects its inputs, through optax.partition."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import radar_jax

INPUTS, HIDDEN, BATCH, STEPS = 200, 8, 32, 4000


class Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first = nnx.Linear(INPUTS, HIDDEN, rngs=rngs)
        self.second = nnx.Linear(HIDDEN, 1, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.second(jnp.tanh(self.first(x)))[:, 0]


def sample(key: jax.Array, rows: int) -> tuple[jax.Array, jax.Array]:
    """Only inputs 0, 1 and 2 matter. The noise has variance 0.01."""
    x, noise = jnp.split(jax.random.normal(key, (rows, INPUTS + 1)), [INPUTS], axis=1)
    return x, jnp.tanh(2 * x[:, 0] - x[:, 1]) + 0.5 * x[:, 2] + 0.1 * noise[:, 0]


def loss(model: Network, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((model(x) - y) ** 2)


def labels(params: nnx.State) -> nnx.State:
    def label(path: tuple, _: jax.Array) -> str:
        return "sparse" if "['first']['kernel']" in jax.tree_util.keystr(path) else "dense"

    return jax.tree.map_with_path(label, params)


model = Network(nnx.Rngs(0))
sparse = radar_jax.auto_radar(geometry=radar_jax.geometry.rows())
dense = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
optimizer = nnx.Optimizer(
    model, optax.partition({"sparse": sparse, "dense": dense}, labels), wrt=nnx.Param
)


@nnx.jit
@nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
def train(learner: tuple[Network, nnx.Optimizer], key: jax.Array) -> tuple[Network, nnx.Optimizer]:
    model, optimizer = learner
    optimizer.update(model, nnx.grad(loss)(model, *sample(key, BATCH)))
    return learner


train((model, optimizer), jax.random.split(jax.random.key(1), STEPS))

params = nnx.as_pure(nnx.state(model, nnx.Param))
nnx.update(model, radar_jax.eval_params(nnx.as_pure(optimizer.opt_state), params))
print("inputs used:", jnp.flatnonzero(model.first.kernel[...].any(axis=1)))
print(f"held-out squared error: {loss(model, *sample(jax.random.key(2), 10_000)):.4f}")
