"""Speed against peers, with each method's accuracy beside its time.

Rivals take turns within one run. Times are the best of the calls after the first; what the first
took beyond that, mostly compilation, stands apart. Needs the `benchmark` extra and 8 GB of memory.
"""

import argparse
import functools
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import celer
import jax
import jax.numpy as jnp
import numpy as np
import optax
import skglm
import vowpalwabbit
from common import load, measure
from sklearn.linear_model import SGDClassifier, SGDRegressor

import radar_jax
from radar_jax import schedules
from radar_jax.estimators import RadarClassifier, RadarRegressor
from radar_jax.transforms import Epoch, add_penalty, dual_averaging, in_epochs

DIM, ROWS, SPARSITY, NOISE = 20_000, 20_480, 10, math.sqrt(0.5)
CONSTANTS = schedules.least_squares_constants(
    dim=DIM, sparsity=SPARSITY, radius=10, noise_std=NOISE
)
TRUTH = np.where(np.arange(DIM) < SPARSITY, np.float32(1), np.float32(0))


def compare(
    title: str, works: dict[str, Callable], quality: Callable[[Any], float], repeats: int = 3
) -> None:
    """Print each time beside its ratio to the first."""
    timings = measure(works, repeats)
    unit = next(iter(timings.values())).seconds
    print(f"\n{title:52}{'seconds':>9}{'ratio':>8}{'warm-up':>9}{'quality':>10}")
    for name, (result, seconds, warm_up) in timings.items():
        score = "" if result is None else f"{quality(result):10.4g}"
        print(f"  {name:50}{seconds:9.3f}{seconds / unit:8.2f}{warm_up:9.1f}{score}", flush=True)


def squared_error(estimates: Any) -> float:
    return float(np.mean(np.sum((np.asarray(estimates) - TRUTH) ** 2, axis=-1)))


def equal_epochs(steps: int, batch: int = 1) -> schedules.Schedule:
    """Equal epochs. A batch has less noise, so it takes longer steps."""
    lengths, penalties, step_sizes, radius, _ = schedules.equal_epochs(CONSTANTS, steps * batch)
    ends = np.cumsum(lengths) // batch
    return schedules.explicit(
        epoch_lengths=np.diff(ends, prepend=0),
        penalties=penalties,
        step_sizes=step_sizes * math.sqrt(batch),
        radius=radius,
    )


def radar(steps: int, batch: int = 1) -> optax.GradientTransformation:
    return radar_jax.radar(equal_epochs(steps, batch))


def radar_epoch(epoch: Epoch) -> optax.GradientTransformation:
    return optax.chain(add_penalty(epoch.penalty), dual_averaging(epoch.step_size, epoch.radius))


def one_pass(optimizer: optax.GradientTransformation, batch: int | None) -> Callable:
    """A `batch` of None passes each row as a vector."""

    @jax.jit
    def scan(x: jax.Array, y: jax.Array) -> jax.Array:
        def step(carry: tuple, first: jax.Array) -> tuple:
            params, state = carry
            if batch is None:
                grads = (x[first] @ params - y[first]) * x[first]
            else:
                rows, targets = (jax.lax.dynamic_slice_in_dim(a, first, batch) for a in (x, y))
                grads = (rows @ params - targets) @ rows / batch
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        start = jnp.zeros(DIM), optimizer.init(jnp.zeros(DIM))
        params, state = jax.lax.scan(step, start, jnp.arange(0, ROWS, batch or 1))[0]
        return (
            radar_jax.eval_params(state, params) if isinstance(state, radar_jax.State) else params
        )

    return scan


@functools.cache
def regression() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = 2 * rng.random((ROWS, DIM), np.float32) - 1
    return x, x @ TRUTH + np.float32(NOISE) * rng.standard_normal(ROWS, np.float32)


def sgd() -> np.ndarray:  # the best of 16 pairs of step and penalty
    options = {"alpha": 0.02, "eta0": 0.005, "shuffle": False, "fit_intercept": False}
    return SGDRegressor(penalty="l1", **options).partial_fit(*regression()).coef_


def transforms() -> None:
    on_device = jax.device_put(regression())

    def passes(optimizer: optax.GradientTransformation, batch: int | None) -> Callable:
        program = one_pass(optimizer, batch)
        return lambda: program(*on_device)

    def product(matvec: Callable = jax.jit(jnp.matmul)) -> None:  # noqa: B008
        matvec(on_device[0], TRUTH).block_until_ready()

    works = {
        "radar": passes(radar(ROWS), None),
        "the same, composed from the pieces": passes(
            in_epochs(radar_epoch, equal_epochs(ROWS)), None
        ),
        "recipes.smd_sr": passes(radar_jax.recipes.smd_sr(CONSTANTS, ROWS), None),
        "recipes.csmd_sr": passes(radar_jax.recipes.csmd_sr(CONSTANTS, ROWS), None),
        "auto_radar": passes(radar_jax.auto_radar(), None),
        "SGDRegressor": sgd,
    }
    compare("Batch 1; squared error", works, squared_error)
    works = {
        "optax.sgd, for the cost of the gradient alone": passes(optax.sgd(1e-3), 64),
        "one matrix-vector product": product,
        "radar": passes(radar(ROWS // 64, 64), 64),
        "auto_radar": passes(radar_jax.auto_radar(), 64),
    }
    compare("Batch 64; squared error", works, squared_error, repeats=15)


def dense() -> None:
    transforms()
    x, y = regression()
    # The batch solvers get the best penalty, and the memory layout that they prefer.
    columns, options = np.asfortranarray(x), {"fit_intercept": False}
    level = NOISE * math.sqrt(2 * math.log(DIM) / (3 * ROWS))
    alpha = min(
        level * np.geomspace(1, 0.5, 5),
        key=lambda alpha: squared_error(celer.Lasso(alpha, **options).fit(columns, y).coef_),
    )
    works = {
        "RadarRegressor.partial_fit": lambda: RadarRegressor().partial_fit(x, y).coef_,
        "SGDRegressor": sgd,
        "skglm": lambda: skglm.Lasso(alpha, **options).fit(columns, y).coef_,
        "celer": lambda: celer.Lasso(alpha, **options).fit(columns, y).coef_,
    }
    compare("From a NumPy array; squared error", works, squared_error)


def text(path: Path) -> None:
    x, y = load(path)
    order = np.random.default_rng(0).permutation(len(y))
    known, held_out = np.split(order, [4 * len(y) // 5])
    signs = np.where(y == y.max(), 1, -1)
    train, labels, test = x[known], signs[known], x[held_out]

    def lines(rows: Any, labels: np.ndarray) -> list[str]:
        cells = (zip(row.indices, row.data, strict=True) for row in rows)
        bodies = (" ".join(f"{j}:{value}" for j, value in row) for row in cells)
        return [f"{label} | {body}" for label, body in zip(labels, bodies, strict=True)]

    def accuracy(model: Any) -> float:
        if isinstance(model, vowpalwabbit.Workspace):
            predicted = np.sign([model.predict(line) for line in test_lines])
        else:
            predicted = model.predict(test)
        return float(np.mean(predicted == signs[held_out]))

    def best(build: Callable, settings: list) -> Callable:
        chosen = max(settings, key=lambda setting: accuracy(build(*setting)))
        return lambda: build(*chosen)

    def ours(strictness: float = 1.0) -> RadarClassifier:
        return RadarClassifier(strictness=strictness).partial_fit(train, labels, [-1, 1])

    def sgd(rate: float, alpha: float) -> SGDClassifier:
        options = {"learning_rate": "invscaling", "power_t": 0.3, "shuffle": False}
        model = SGDClassifier("log_loss", penalty="l1", eta0=rate, alpha=alpha, **options)
        return model.partial_fit(train, labels, [-1, 1])

    def wabbit(rate: float, l1: float) -> vowpalwabbit.Workspace:
        source = f"-d {folder}/train --cache_file {folder}/cache --loss_function logistic"
        return vowpalwabbit.Workspace(f"{source} --quiet --ftrl --ftrl_alpha {rate} --l1 {l1}")

    test_lines = [line.partition(" ")[2] for line in lines(test, signs[held_out])]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "train").write_text("\n".join(lines(train, labels)) + "\n")
        wabbit(0.1, 0).finish()  # writes the cache
        works = {
            "RadarClassifier.partial_fit": ours,
            "the same, best strictness of 3": best(ours, [(0.2,), (0.4,), (0.6,)]),
            "SGDClassifier, best of 15": best(
                sgd, [(r, a) for r in (0.003, 0.01, 0.03, 0.1, 0.3) for a in (1e-5, 1e-4, 1e-3)]
            ),
            "Vowpal Wabbit, best of 6": best(
                wabbit, [(r, a) for r in (0.03, 0.1, 0.3) for a in (0, 1)]
            ),
        }
        compare(f"One pass over {path.stem}; held-out accuracy", works, accuracy)


def numpy_trial(schedule: schedules.Schedule, rng: np.random.Generator) -> np.ndarray:
    centre, radius, q = np.zeros(DIM, np.float32), schedule.radius, 20
    for length, penalty, step_size in zip(*(part.tolist() for part in schedule[:3]), strict=True):
        dual, total, theta = np.zeros_like(centre), np.zeros_like(centre), centre
        for t in range(1, length + 1):
            row = 2 * rng.random(DIM, np.float32) - 1
            residual = float(row @ (theta - TRUTH)) - NOISE * rng.standard_normal()
            dual += residual * row + penalty * np.sign(theta)
            peak = float(np.abs(dual).max())
            unit = np.abs(dual) / peak
            powers = unit ** (q - 1)
            norm = float(powers @ unit) ** (1 / q)
            distance = min(radius, radius**2 / (q - 1) * step_size / math.sqrt(t) * peak * norm)
            theta = centre - distance / norm ** (q - 1) * np.copysign(powers, dual)
            total += theta
        centre, radius = total / length, radius / math.sqrt(2)
    return centre


def simulated(steps: int = 3_000, trials: int = 4) -> None:
    schedule = schedules.equal_epochs(CONSTANTS, steps)

    def vmapped(generator: str, impl: str | None = None) -> Callable:
        problem = radar_jax.problems.regression(jax.random.key(0), dim=DIM, generator=generator)
        options = {"loss": problem.loss, "sampler": problem.sample}

        @jax.jit
        @jax.vmap
        def errors(key: jax.Array) -> jax.Array:
            result = radar_jax.run(radar_jax.radar(schedule), jnp.zeros(DIM), key, steps, **options)
            return problem.error(result.estimate)

        return lambda: errors(jax.random.split(jax.random.key(1, impl=impl), trials)).mean()

    def looped() -> float:
        rngs = np.random.default_rng(1).spawn(trials)
        return squared_error([numpy_trial(schedule, rng) for rng in rngs])

    works = {
        "vmapped run, hashed features": vmapped("hash"),
        "vmapped run, philox2x32 keys": vmapped("jax", "philox2x32"),
        "vmapped run, default keys": vmapped("jax"),
        "NumPy loop": looped,
    }
    compare(f"{trials} trials of {steps:,} steps; squared error", works, float)


def compilation() -> None:
    problem = radar_jax.problems.regression(jax.random.key(0), dim=DIM)
    options = {"loss": problem.loss, "sampler": problem.sample}
    print(f"\n{'Tracing and compiling a run; seconds':52}{'radar':>9}{'auto_radar':>12}")
    for epochs, steps in [(5, 10**3), (50, 10**6), (500, 10**9)]:
        lengths = [steps // epochs] * epochs
        schedule = schedules.explicit(
            epoch_lengths=lengths, penalties=0.1, step_sizes=0.1, radius=1
        )
        seconds = []
        for optimizer in (radar_jax.radar(schedule), radar_jax.auto_radar()):
            start = time.perf_counter()
            program = jax.jit(
                lambda k, o=optimizer, n=steps: radar_jax.run(o, jnp.zeros(DIM), k, n, **options)
            )
            program.lower(jax.random.key(0)).compile()
            seconds.append(time.perf_counter() - start)
        print(f"  {f'{steps:,} steps, {epochs} epochs':50}{seconds[0]:9.2f}{seconds[1]:12.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="an .npz of a sparse two-class set, such as imdb")
    parser.add_argument(
        "--only", choices=["dense", "transforms", "text", "simulated", "compilation"]
    )
    args = parser.parse_args()
    parts = {"dense": dense, "simulated": simulated, "compilation": compilation}
    if args.only == "transforms":  # the first half of dense
        parts["transforms"] = transforms
    if args.text:
        parts["text"] = lambda: text(args.text)
    elif args.only == "text":
        parser.error("--only text needs --text")
    for name, part in parts.items():
        if args.only in (None, name):
            part()


if __name__ == "__main__":
    main()
