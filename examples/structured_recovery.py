"""Recover a row-sparse matrix and a low-rank one, with the matching geometry and with plain l1."""

import argparse
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import radar_jax
from radar_jax import geometry

ROWS, BATCH = 8192, 8
Data = tuple[np.ndarray, np.ndarray, np.ndarray]


def multi_task(seed: int = 0) -> Data:
    """400 features and 20 tasks, which share 10 weak features."""
    rng = np.random.default_rng(seed)
    x, truth = rng.standard_normal((ROWS, 400)), np.zeros((400, 20))
    truth[rng.choice(60, 10, replace=False)] = 0.04 * rng.standard_normal((10, 20))
    return x, x @ truth + rng.standard_normal((ROWS, 20)), truth


def matrix_sensing(seed: int = 0) -> Data:
    """Noisy inner products of a 40 × 30 matrix of rank 2 with random matrices."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 30)) / 20
    x = rng.standard_normal((ROWS, 40, 30))
    return x, np.einsum("nij,ij->n", x, truth) + rng.standard_normal(ROWS), truth


def one_pass(data: Data, shape: geometry.Geometry) -> np.ndarray:
    x, y, truth = data
    optimizer = radar_jax.auto_radar(geometry=shape)

    def loss(weights: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return optax.l2_loss(jnp.tensordot(x, weights, x.ndim - 1), y).mean()

    def step(carry: tuple, batch: tuple) -> tuple:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, *batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = jnp.zeros(truth.shape)
    batches = tuple(part.reshape(-1, BATCH, *part.shape[1:]) for part in (x, y))
    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return np.asarray(radar_jax.eval_params(state, params))


CASES: dict[str, tuple[Callable[[int], Data], geometry.Geometry]] = {
    "rows": (multi_task, geometry.rows()),
    "low_rank": (matrix_sensing, geometry.low_rank()),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    figure, grid = pyplot.subplots(2, 3, figsize=(9, 6.5), layout="constrained")
    for axes, (name, (make, shape)) in zip(grid, CASES.items(), strict=True):
        data = make(0)
        truth = data[2]
        panels = {"truth": truth, "l1": one_pass(data, geometry.l1()), name: one_pass(data, shape)}
        limit = np.abs(truth).max()
        for ax, (title, matrix) in zip(axes, panels.items(), strict=True):
            error = np.sum((matrix - truth) ** 2)
            used, rank = matrix.any(axis=1).sum(), np.linalg.matrix_rank(matrix, rtol=1e-5)
            print(f"{make.__name__:15}{title:9} error {error:.4f}, {used} rows, rank {rank}")
            ax.imshow(matrix[:60], cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
            ax.set(xticks=[], yticks=[], title=f"{title}: error {error:.3f}" if error else title)
        axes[0].set_ylabel(
            make.__name__.replace("_", " ") + (", first 60 rows" * (len(truth) > 60))
        )
    figure.savefig(folder / "structured.png", dpi=90)
    print(f"Wrote {folder / 'structured.png'}")


if __name__ == "__main__":
    main()
