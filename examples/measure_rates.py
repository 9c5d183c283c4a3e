"""Measure how RADAR's error scales, and print each fitted slope beside the theory's."""

import argparse
import math
from collections.abc import Sequence

import jax
import numpy as np

import radar_jax
from radar_jax import problems, schedules
from radar_jax.sweeps import sweep

NOISE_STD = math.sqrt(0.5)
KEY = jax.random.key(0)


def final_errors(
    problem: problems.Problem, schedule: schedules.Schedule, trials: int
) -> list[float]:
    """The mean squared errors of radar on the schedule, and of auto_radar on the same samples."""
    methods = {"radar": radar_jax.radar(schedule), "auto": radar_jax.auto_radar()}
    steps = int(schedule.epoch_lengths.sum())
    curves = sweep(methods, problem, jax.random.key(1), steps=steps, trials=trials, trace_points=1)
    return [curve.mean[-1] for curve in curves.values()]


def regression(dim: int, sparsity: int, steps: int, trials: int, lq: float = 0) -> list[float]:
    shape = {"lq": lq} if lq else {"sparsity": sparsity}
    problem = problems.regression(KEY, dim=dim, noise_std=NOISE_STD, **shape)
    constants = schedules.least_squares_constants(
        dim=dim, sparsity=sparsity, radius=float(abs(problem.optimum).sum()), noise_std=NOISE_STD
    )
    return final_errors(problem, schedules.least_squares(constants, steps), trials)


def weakly_sparse(dim: int, lq: float, steps: int, trials: int) -> list[float]:
    # As in Corollary 2, the coefficients above the noise level count as the support.
    noise_level = math.sqrt(3 * NOISE_STD**2 * math.log(dim) / steps)
    return regression(dim, math.ceil(noise_level**-lq), steps, trials, lq)


def logistic_pool(dim: int, size: int, steps: int, trials: int) -> list[float]:
    population = problems.classification(KEY, dim=dim, sparsity=5)
    problem = problems.finite_pool(population, jax.random.key(2), size)
    constants = schedules.classification_constants(dim=dim, sparsity=5, radius=5.0, score_bound=1.0)
    return final_errors(problem, schedules.lipschitz(constants, steps), trials)


def report(title: str, sizes: Sequence[float], errors: list[list[float]], theory: float) -> None:
    radar, auto = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    listed = " ".join(f"{error[0]:.3g}" for error in errors)
    print(f"{title:38}{theory:+7.2f}{radar:+7.2f}{auto:+12.2f}   {listed}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--quick", action="store_true", help="only the slope in T, on a small run")
    args = parser.parse_args()
    dim, trials = (200 if args.quick else 2_000), args.trials
    budgets = (5_000, 20_000) if args.quick else (10_000, 20_000, 40_000, 80_000, 160_000)

    print(f"{'log-log slope of the error against':38} theory  radar  auto_radar   radar's errors")
    report("T", budgets, [regression(dim, 10, steps, trials) for steps in budgets], -1)
    if args.quick:
        return
    sizes = (3, 6, 12, 24)
    report("s", sizes, [regression(dim, s, 80_000, trials) for s in sizes], 1)
    dims = (1_000, 10_000, 100_000)
    errors = [regression(d, 10, 20_000, trials) for d in dims]
    report("d", dims, errors, np.polyfit(np.log(dims), np.log(np.log(dims)), 1)[0])
    report("ln d", np.log(dims), errors, 1)
    budgets = budgets[::2]
    for lq in (0.5, 1.0):
        errors = [weakly_sparse(dim, lq, steps, trials) for steps in budgets]
        report(f"T, l_q ball with q = {lq}", budgets, errors, -(1 - lq / 2))
    for size in (1_000_000, 1_000):
        errors = [logistic_pool(dim, size, steps, trials) for steps in budgets]
        report(f"T, logistic on a pool of {size:,}", budgets, errors, -1)


if __name__ == "__main__":
    main()
