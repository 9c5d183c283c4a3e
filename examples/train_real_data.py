"""Train on real data in an ordinary optax loop: auto_radar() beside Adam with a tuned rate.

The default data is scikit-learn's breast cancer set. An .npz holds a target `y` and either a dense
`X`, or the `data`, `indices`, `indptr` and `shape` of a CSR matrix. Two distinct targets, strings,
or up to 20 integers mean classification, and anything else regression. The score is the share of
the constant model's loss (squared error or log loss) that a model removes on held-out rows.
"""

import argparse
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse
from sklearn.datasets import load_breast_cancer

import radar_jax

FOLDS, MOST_CLASSES = 5, 20
FEW_ROWS = 2_000  # below this, every fold is held out in turn, and rows are repeated
MOST_DENSE_CELLS = 3e7  # a larger sparse matrix stays sparse, and so is not centred
ADAM_RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1)

Params = dict[str, jax.Array]


class Data(NamedTuple):
    values: jax.Array  # (rows, features), or (rows, longest row) beside `columns`
    columns: jax.Array | None
    targets: jax.Array  # numbers, or class numbers


class Result(NamedTuple):
    score: float
    plain_score: float  # accuracy or R²
    nonzeros: int


def load(path: Path | None) -> tuple[Any, np.ndarray]:
    if path is None:
        return load_breast_cancer(return_X_y=True)
    if path.exists() and not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is not an .npz file. Write one with numpy.savez.")
    with np.load(path) as file:
        if {"X", "y"} <= set(file):
            x = file["X"].astype(float)
        elif {"data", "indices", "indptr", "shape", "y"} <= set(file):
            parts = file["data"].astype(float), file["indices"], file["indptr"]
            x = sparse.csr_array(parts, shape=tuple(file["shape"]))
            x.check_format()
            x.sum_duplicates()
        else:
            raise ValueError(
                f"{path} must hold y with X, or with data, indices, indptr and shape, but holds "
                f"{sorted(file)}."
            )
        y = file["y"].ravel()
    if x.ndim != 2 or x.shape[0] != len(y) or len(y) < 2 * FOLDS:
        raise ValueError(
            f"X has shape {x.shape} for {len(y)} targets; {2 * FOLDS} rows are needed."
        )
    for name, values in (("X", x.data if sparse.issparse(x) else x), ("y", y)):
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise ValueError(f"{name} holds NaN or infinity.")
    if len(np.unique(y)) < 2:
        raise ValueError("y is constant, so there is nothing to learn.")
    return x, y


def class_count(y: np.ndarray, task: str) -> int:
    """Zero for regression."""
    count = len(np.unique(y))
    is_labelled = y.dtype.kind not in "fiu" or (y.dtype.kind != "f" and count <= MOST_CLASSES)
    return count * {"auto": count == 2 or is_labelled, "classify": True, "regress": False}[task]


def scaled(x: Any, known: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Give each column's nonzero cells a size near one. Unit variance would favour rare ones."""
    if not sparse.issparse(x) or np.prod(x.shape, dtype=float) <= MOST_DENSE_CELLS:
        x = x.toarray() if sparse.issparse(x) else x
        seen = x[known]
        deviation = np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), np.inf)
        return (x - seen.mean(axis=0)) * (np.sqrt((seen != 0).mean(axis=0)) / deviation), None
    seen, lengths = x[known], np.diff(x.indptr)
    counts = np.bincount(seen.indices, minlength=x.shape[1]).clip(1)
    sizes = np.sqrt(np.bincount(seen.indices, seen.data**2, x.shape[1]) / counts)
    is_filled = np.arange(lengths.max()) < lengths[:, None]
    values, columns = np.zeros(is_filled.shape, np.float32), np.zeros(is_filled.shape, np.int32)
    values[is_filled] = x.data / np.where(sizes > 0, sizes, 1)[x.indices]
    columns[is_filled] = x.indices
    return values, columns


def prepared(x: Any, y: np.ndarray, classes: int, known: np.ndarray) -> tuple[Data, Params, Params]:
    """The rows, scaled by the `known` ones, the first parameters, and the constant model."""
    if classes:
        targets = np.unique(y, return_inverse=True)[1]
        logits = np.log(np.bincount(targets[known], minlength=classes).clip(0.5))
        base = np.diff(logits) if classes == 2 else logits
    else:
        targets, base = (y - y[known].mean()) / (y[known].std() or 1), np.zeros(1)
    data = jax.tree.map(jnp.asarray, Data(*scaled(x, known), targets))
    start = {"weights": jnp.zeros((x.shape[1], len(base))), "intercept": jnp.zeros(len(base))}
    return data, start, start | {"intercept": jnp.asarray(base)}


def predict(params: Params, data: Data, rows: jax.Array) -> jax.Array:
    if data.columns is None:
        return data.values[rows] @ params["weights"] + params["intercept"]
    weights = params["weights"][data.columns[rows]]
    return jnp.einsum("rc,rco->ro", data.values[rows], weights) + params["intercept"]


def loss(params: Params, data: Data, rows: jax.Array) -> jax.Array:
    scores, targets = predict(params, data, rows), data.targets[rows]
    if jnp.issubdtype(targets.dtype, jnp.floating):
        return optax.l2_loss(scores[:, 0], targets).mean()
    if scores.shape[1] == 1:
        return optax.sigmoid_binary_cross_entropy(scores[:, 0], targets).mean()
    return optax.softmax_cross_entropy_with_integer_labels(scores, targets).mean()


def train(
    optimizer: optax.GradientTransformation, params: Params, data: Data, batches: jax.Array
) -> tuple[Params, optax.OptState]:
    def step(carry: tuple, rows: jax.Array) -> tuple[tuple, None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, data, rows), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0]


@jax.jit
def train_auto_radar(start: Params, data: Data, batches: jax.Array, steps_per_pass: int) -> Any:
    return train(radar_jax.auto_radar(steps_per_pass=steps_per_pass), start, data, batches)


def with_auto_radar(start: Params, data: Data, batches: jax.Array, steps_per_pass: int) -> Params:
    params, state = train_auto_radar(start, data, batches, steps_per_pass)
    return radar_jax.eval_params(state, params)  # outside jit, where it can warn


@jax.jit
def with_adam(start: Params, data: Data, batches: jax.Array, rate: float) -> Params:
    optimizer = optax.adam(lambda count: rate * (1 - count / len(batches)))
    return train(optimizer, start, data, batches)[0]


def assess(params: Params, constant: Params, data: Data, rows: np.ndarray) -> Result:
    score = float(1 - loss(params, data, rows) / loss(constant, data, rows))
    scores, targets = np.asarray(predict(params, data, rows)), np.asarray(data.targets[rows])
    if targets.dtype.kind == "f":
        plain = 1 - np.mean((scores[:, 0] - targets) ** 2) / targets.var()
    else:
        plain = np.mean((scores[:, 0] > 0 if scores.shape[1] == 1 else scores.argmax(1)) == targets)
    return Result(score, float(plain), int(np.count_nonzero(params["weights"])))


def compare(
    x: Any, y: np.ndarray, classes: int, batch: int, passes: int, shuffle: bool = True
) -> dict[str, Result]:
    """Both optimizers on the same batches. Adam's rate is the best on the held-out rows."""
    rng = np.random.default_rng(0)
    folds = np.array_split(rng.permutation(len(y)), FOLDS)
    steps = max((len(y) - len(folds[0])) // batch, 1)
    trainers: list[tuple[Callable[..., Params], float]] = [(with_auto_radar, steps)]
    trainers += [(with_adam, rate) for rate in ADAM_RATES]
    results = []
    for held_out in folds if len(y) < FEW_ROWS else folds[-1:]:
        known = np.setdiff1d(np.arange(len(y)), held_out)
        data, start, constant = prepared(x, y, classes, known)
        rounds = [(rng.permutation(known) if shuffle else known) for _ in range(passes)]
        batches = np.stack([rows[: steps * batch] for rows in rounds]).reshape(steps * passes, -1)
        models = (trainer(start, data, batches, setting) for trainer, setting in trainers)
        results.append([assess(model, constant, data, held_out) for model in models])
    ours, *adams = (Result(a, b, round(c)) for a, b, c in np.mean(results, axis=0))
    return {
        "auto_radar": ours,
        "tuned Adam": max(adams, key=lambda r: np.nan_to_num(r.score, nan=-9)),
    }


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="an .npz file")
    parser.add_argument("--batch", type=positive, default=8)
    parser.add_argument("--passes", type=positive, help="by default one, or more on a small set")
    parser.add_argument("--task", choices=["auto", "classify", "regress"], default="auto")
    args = parser.parse_args()
    try:
        x, y = load(args.data)
        classes = class_count(y, args.task)
        y = y if classes else y.astype(float)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    passes = args.passes or -(-FEW_ROWS // len(y))
    results = compare(x, y, classes, args.batch, passes)

    task = f"{classes} classes" if classes else "regression"
    print(f"{x.shape[0]} rows, {x.shape[1]} features, {task}, passes: {passes}")
    print(f"held-out {'accuracy' if classes else 'R²'}: {results['auto_radar'].plain_score:.3f}")
    for name, result in results.items():
        print(f"{name}: score {result.score:.3f}, nonzeros {result.nonzeros}")


if __name__ == "__main__":
    main()
