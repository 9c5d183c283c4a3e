"""SMD-SR on a real regression set, from plain arrays, beside a cross-validated lasso."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import radar_jax

STEPS, BATCH = 20_000, 16


def fit(x: jax.Array, y: jax.Array, sparsity: int) -> jax.Array:
    """For standardised columns and targets, whose constants are then easy to guess."""
    largest = float(jnp.abs(x).max(axis=1).mean())
    bounds = {"feature_bound": largest, "max_variance": 1, "min_eigenvalue": 0.2}
    constants = radar_jax.schedules.least_squares_constants(
        dim=x.shape[1], sparsity=sparsity, radius=sparsity**0.5, noise_std=0.5, **bounds
    )
    return radar_jax.run(
        radar_jax.recipes.smd_sr(constants, STEPS, batch_size=BATCH),
        jnp.zeros(x.shape[1]),
        jax.random.key(0),
        STEPS,
        loss=lambda w, rows: radar_jax.losses.least_squares(x[rows] @ w, y[rows]).mean(),
        sampler=lambda key: jax.random.randint(key, (BATCH,), 0, len(y)),
    ).estimate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="an .npz of dense X and y")
    parser.add_argument("--sparsity", type=int, default=6)
    args = parser.parse_args()
    if args.file:
        with np.load(args.file) as file:
            x, y = file["X"], file["y"]
    else:  # the diabetes study of Efron et al., with all products of two columns
        x, y = load_diabetes(return_X_y=True)
        x = PolynomialFeatures(include_bias=False, interaction_only=True).fit_transform(x)

    scores: dict[str, list[tuple[float, int]]] = {"SMD-SR": [], "LassoCV": []}
    for train, test in KFold(5, shuffle=True, random_state=0).split(x):
        z = StandardScaler().fit(x[train]).transform(x)
        t = (y - y[train].mean()) / y[train].std()
        lasso = LassoCV(eps=0.01, max_iter=10_000).fit(z[train], t[train]).coef_
        ours = fit(jnp.asarray(z[train]), jnp.asarray(t[train]), args.sparsity)
        for name, w in {"SMD-SR": ours, "LassoCV": lasso}.items():
            scores[name].append((r2_score(t[test], z[test] @ np.asarray(w)), np.count_nonzero(w)))
    for name, folds in scores.items():
        print("{}: held-out R² {:.3f}, {:.0f} nonzeros".format(name, *np.mean(folds, axis=0)))


if __name__ == "__main__":
    main()
