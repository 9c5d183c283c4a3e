"""Measure how RADAR's error scales, and print each fitted slope beside the theory's."""

import argparse
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import radar_jax
from radar_jax import problems, schedules
from radar_jax.sweeps import sweep

NOISE_STD = math.sqrt(0.5)
KEY = jax.random.key(0)
DIM, BUDGETS = 2_000, (10_000, 20_000, 40_000, 80_000, 160_000)
NEWTON_STEPS = 10  # from the population's optimum, a few reach float32's precision

Case = tuple[problems.Problem, schedules.Schedule]


class Series(NamedTuple):
    title: str
    theory: float
    sizes: Sequence[float]
    case: Callable[..., Case]  # of one size


def regression(dim: int, sparsity: int, steps: int, lq: float = 0) -> Case:
    shape = {"lq": lq} if lq else {"sparsity": sparsity}
    problem = problems.regression(KEY, dim=dim, noise_std=NOISE_STD, **shape)
    constants = schedules.least_squares_constants(
        dim=dim, sparsity=sparsity, radius=float(abs(problem.optimum).sum()), noise_std=NOISE_STD
    )
    return problem, schedules.least_squares(constants, steps)


def weakly_sparse(lq: float, steps: int) -> Case:
    # As in the paper, the coefficients above the noise level count as the support.
    noise_level = math.sqrt(3 * NOISE_STD**2 * math.log(DIM) / steps)
    return regression(DIM, math.ceil(noise_level**-lq), steps, lq)


def mirrored_pool(population: problems.Problem, size: int) -> problems.Problem:
    """A pool whose own optimum is sparse, as Corollary 2 assumes, with that as its `optimum`.

    Each row has a twin with the same label and with the features off the support negated. Their
    gradients cancel there, so the optimum is that of a logistic regression on the support.
    """
    key, support = jax.random.key(2), np.flatnonzero(population.optimum)
    half = problems.finite_pool(population, key, size // 2)

    def draw(key: jax.Array) -> problems.Batch:
        row_key, twin_key = jax.random.split(key)
        features, label = half.draw(row_key)
        sign = jax.random.rademacher(twin_key, (), features.dtype)
        return jnp.where(population.optimum == 0, sign * features, features), label

    x, y = jax.vmap(lambda i: population.draw(jax.random.fold_in(key, i)))(jnp.arange(size // 2))
    loss = functools.partial(population.loss, batch=(x[:, support], y))
    newton = jax.jit(lambda w: w - jnp.linalg.solve(jax.hessian(loss)(w), jax.grad(loss)(w)))
    weights = population.optimum[support]
    for _ in range(NEWTON_STEPS):
        weights = newton(weights)
    return dataclasses.replace(half, draw=draw, optimum=population.optimum.at[support].set(weights))


def logistic(build: Callable[..., schedules.Schedule], pool: int | None, steps: int) -> Case:
    problem = problems.classification(KEY, dim=DIM, sparsity=5, generator="hash")
    problem = mirrored_pool(problem, pool) if pool else problem
    constants = schedules.classification_constants(
        dim=DIM, sparsity=5, radius=float(abs(problem.optimum).sum()), score_bound=1.0
    )
    return problem, build(constants, steps)


def all_series() -> Iterator[tuple[str, Series]]:
    """Each series, after the name of its part."""
    yield "steps", Series("T", -1, BUDGETS, functools.partial(regression, DIM, 10))
    yield "sparsity", Series("s", 1, (3, 6, 12, 24), lambda s: regression(DIM, s, 80_000))
    dims = (1_000, 10_000, 100_000)
    of_log = np.polyfit(np.log(dims), np.log(np.log(dims)), 1)[0]
    yield "dim", Series("d", of_log, dims, lambda d: regression(d, 10, 20_000))
    for lq in (0.5, 1.0):
        case = functools.partial(weakly_sparse, lq)
        yield "weak", Series(f"T, l_q ball with q = {lq}", lq / 2 - 1, BUDGETS[::2], case)
    unstretched = functools.partial(schedules.lipschitz, calibration=schedules.Calibration())
    theorem_4 = functools.partial(schedules.restricted, tolerance=0.0)
    for part, title, build, pool in [
        ("logistic", "T, logistic", schedules.lipschitz, None),
        ("logistic", "T, logistic, stretch 1", unstretched, None),
        ("pool", "T, logistic on a pool of 1,000", theorem_4, 1_000),
        ("pool", "T, logistic on a pool of 10,000", theorem_4, 10_000),
    ]:
        yield (
            part,
            Series(title, -1, (*BUDGETS[::2], 640_000), functools.partial(logistic, build, pool)),
        )


def final_errors(case: Case, names: Sequence[str], trials: int) -> list[float]:
    """The mean squared error of each method, on the same samples."""
    problem, schedule = case
    known = {"radar": radar_jax.radar(schedule), "auto_radar": radar_jax.auto_radar()}
    methods, steps = {name: known[name] for name in names}, int(schedule.epoch_lengths.sum())
    curves = sweep(methods, problem, jax.random.key(1), steps=steps, trials=trials, trace_points=1)
    return [curve.mean[-1] for curve in curves.values()]


def report(series: Series, names: Sequence[str], trials: int) -> None:
    errors = np.array([final_errors(series.case(size), names, trials) for size in series.sizes])
    slopes = np.polyfit(np.log(series.sizes), np.log(errors), 1)[0]
    for name, slope, own in zip(names, slopes, errors.T, strict=True):
        listed = " ".join(f"{error:.3g}" for error in own)
        print(
            f"{series.title:36}{name:12}{series.theory:+6.2f}{slope:+7.2f}   {listed}", flush=True
        )


def main() -> None:
    series, names = list(all_series()), ["radar", "auto_radar"]
    parts = list(dict(series))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--quick", action="store_true", help="only the slope in T, on a small run")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--methods", nargs="+", choices=names, default=names)
    args = parser.parse_args()
    chosen = [each for part, each in series if part in args.parts]
    if args.quick:
        chosen = [Series("T", -1, (5_000, 20_000), functools.partial(regression, 200, 10))]

    print(f"{'log-log slope of the error against':36}{'method':12}theory  found   errors")
    for each in chosen:
        report(each, list(dict.fromkeys(args.methods)), args.trials)


if __name__ == "__main__":
    main()
