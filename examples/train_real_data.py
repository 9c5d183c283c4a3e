"""Train on real data in an ordinary optax loop, with an unpenalised intercept.

The default data is scikit-learn's breast cancer set. An .npz needs a dense `X` and a target `y`:
two distinct values mean classification, and anything else regression.
"""

import argparse
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler

import radar_jax

EPOCHS, EPOCH_LENGTH, BATCH, RADIUS = 6, 500, 16, 8.0


def train(x: np.ndarray, y: np.ndarray, is_binary: bool) -> dict[str, jax.Array]:
    """Fit standardised data. The penalty falls to about the noise level of this many rows."""
    rows, dim = x.shape
    shrinkage = 2 ** (-np.arange(EPOCHS) / 2)
    last_penalty = 0.15 * math.sqrt(math.log(max(dim, 2)) / rows)
    schedule = radar_jax.schedules.explicit(
        epoch_lengths=[EPOCH_LENGTH] * EPOCHS,
        penalties=last_penalty * shrinkage / shrinkage[-1],
        step_sizes=math.sqrt(math.log(max(dim, 2))) / (RADIUS * shrinkage),
        radius=RADIUS,
    )
    optimizer = optax.partition(
        {"sparse": radar_jax.radar(schedule), "free": optax.sgd(0.02)},
        {"weights": "sparse", "intercept": "free"},
    )
    example_loss = radar_jax.losses.logistic if is_binary else radar_jax.losses.least_squares

    def loss(params: dict[str, jax.Array], x: jax.Array, y: jax.Array) -> jax.Array:
        return example_loss(x @ params["weights"] + params["intercept"], y).mean()

    @jax.jit
    def step(params: dict, state: optax.OptState, x: jax.Array, y: jax.Array) -> tuple:
        updates, state = optimizer.update(jax.grad(loss)(params, x, y), state, params)
        return optax.apply_updates(params, updates), state

    params = {"weights": jnp.zeros(dim), "intercept": jnp.zeros(())}
    state = optimizer.init(params)
    for batch in np.random.default_rng(0).integers(rows, size=(EPOCHS * EPOCH_LENGTH, BATCH)):
        params, state = step(params, state, x[batch], y[batch])
    return radar_jax.eval_params(state, params)


def load(path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    if path is None:
        return load_breast_cancer(return_X_y=True)
    with np.load(path) as file:
        if not {"X", "y"} <= set(file):
            raise ValueError(f"{path} must hold the arrays X and y, but holds {sorted(file)}.")
        x, y = file["X"].astype(float), file["y"].ravel()
    if x.ndim != 2 or len(x) != len(y) or not np.isfinite(x).all():
        raise ValueError(f"X must be a finite matrix with one row for each of {len(y)} targets.")
    return x, y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="an .npz file")
    try:
        x, y = load(parser.parse_args().data)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    is_binary = len(np.unique(y)) == 2
    y = (y == y[0]) if is_binary else y.astype(float)

    predicted = np.zeros(len(y))
    folds = (StratifiedKFold if is_binary else KFold)(5, shuffle=True, random_state=0)
    for known, held_out in folds.split(x, y):
        scaler = StandardScaler().fit(x[known])
        centre, spread = (0, 1) if is_binary else (y[known].mean(), y[known].std())
        model = train(scaler.transform(x[known]), (y[known] - centre) / spread, is_binary)
        scores = scaler.transform(x[held_out]) @ model["weights"] + model["intercept"]
        predicted[held_out] = centre + spread * scores

    print(f"{x.shape[0]} rows, {x.shape[1]} features, five folds")
    if is_binary:
        print(f"held-out accuracy: {accuracy_score(y, predicted > 0):.3f}")
    else:
        print(f"held-out R²: {r2_score(y, predicted):.3f}")


if __name__ == "__main__":
    main()
