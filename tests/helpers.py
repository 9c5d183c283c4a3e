import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import radar_jax
from radar_jax import transforms


def small_schedule(**changes):
    settings = {
        "epoch_lengths": [7, 13, 20],
        "penalties": [0.3, 0.1, 0.03],
        "step_sizes": [0.2, 0.4, 0.5],
        "radius": 3.0,
    }
    return radar_jax.schedules.explicit(**{**settings, **changes})


def radar_epoch(epoch, q=None, geometry=None):
    return optax.chain(
        transforms.add_penalty(epoch.penalty, geometry=geometry),
        transforms.dual_averaging(epoch.step_size, epoch.radius, q, geometry=geometry),
    )


def composed_radar(schedule, q=None, geometry=None):
    return transforms.in_epochs(functools.partial(radar_epoch, q=q, geometry=geometry), schedule)


def variant_epoch(epoch):
    step = transforms.mirror_descent(epoch.step_size / 9, epoch.radius, penalty=epoch.penalty)
    return transforms.accelerate(step)


def adam_epoch(epoch):
    return optax.adam(epoch.step_size)


# Between them they hold every piece, and a transform of optax's own.
COMPOSITIONS = {
    "composed": composed_radar(small_schedule()),
    "variant": transforms.in_epochs(
        variant_epoch, small_schedule(), restart=transforms.keep_largest(5)
    ),
    "adam": transforms.in_epochs(adam_epoch, small_schedule()),
}


def train(optimizer, params, gradient, batches, state=None):
    """An ordinary optax loop over the leading axis of `batches`."""

    def step(carry, batch):
        params, state = carry
        updates, state = optimizer.update(gradient(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    state = optimizer.init(params) if state is None else state
    return jax.lax.scan(step, (params, state), batches)[0]


def one_pass(x, y, loss=radar_jax.losses.least_squares, batch=8, start=None, **options):
    """The estimate of auto_radar after one pass over the rows."""
    x, y = (jnp.asarray(a).reshape(-1, batch, *a.shape[1:]) for a in (x, y))
    start = jnp.zeros(x.shape[2:] + y.shape[2:]) if start is None else start
    gradient = jax.grad(lambda w, rows: loss(rows[0] @ w, rows[1]).mean())
    params, state = train(radar_jax.auto_radar(**options), start, gradient, (x, y))
    return np.asarray(radar_jax.eval_params(state, params))


def linear_data(rows=4096, dim=200, sparsity=5, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    x, truth = rng.standard_normal((rows, dim)), np.zeros(dim)
    truth[:sparsity] = (-1.0) ** np.arange(sparsity)
    return x, x @ truth + noise * rng.standard_normal(rows), truth


def squared_error(estimate, truth):
    return float(np.sum((np.asarray(estimate, float) - truth) ** 2))
