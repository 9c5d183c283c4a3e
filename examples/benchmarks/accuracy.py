"""One pass of auto_radar against tuned rivals on random problems: error over the best lasso's.

Every rival has its settings picked by looking at the truth, and sees the data in unit scale.
auto_radar runs at its defaults, in random units from 1e-6 to 1e6.
"""

import argparse
import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
import optax
import random_problems as rp
from sklearn.linear_model import SGDClassifier, SGDRegressor

import radar_jax

BATCHES = (8, 1, 64)


@functools.partial(jax.jit, static_argnums=3)
def auto(x: jax.Array, y: jax.Array, is_logistic: bool, batch: int) -> tuple:
    return rp.stream(radar_jax.auto_radar(), x, y, is_logistic, batch)


@jax.jit
def adam(x: jax.Array, y: jax.Array, is_logistic: bool, rate: float, penalty: float) -> jax.Array:
    optimizer = optax.adam(optax.linear_schedule(rate, 0.0, rp.ROWS // 8))
    return rp.stream(optimizer, x, y, is_logistic, 8, penalty)[1]


def tuned(error: Callable[[float, float], float], rate: float, penalty: float) -> float:
    """The least error on a coarse grid around the guess, refined by an unbounded descent."""

    @functools.cache
    def at(place: tuple[int, int]) -> float:
        return error(rate * 2.0 ** place[0], penalty * 2.0 ** place[1])

    best = min(itertools.product((-2, 0, 2), repeat=2), key=at)
    while True:
        nearby = min(itertools.product(*((k - 1, k, k + 1) for k in best)), key=at)
        if not at(nearby) < 0.99 * at(best):
            return at(nearby)
        best = nearby


def best_adam(problem: rp.Draw) -> float:
    data = *jax.device_put((problem.x, problem.y)), problem.is_logistic
    return tuned(lambda *setting: rp.error(problem, adam(*data, *setting)), 0.006, 0.03)


def best_sgd(problem: rp.Draw) -> float:
    def error(rate: float, alpha: float) -> float:
        options = {"penalty": "l1", "alpha": alpha, "eta0": rate, "power_t": 0.25}
        options |= {"learning_rate": "invscaling", "fit_intercept": False, "shuffle": False}
        if problem.is_logistic:
            model = SGDClassifier("log_loss", **options).partial_fit(problem.x, problem.y, [0, 1])
        else:
            model = SGDRegressor(**options).partial_fit(problem.x, problem.y)
        return rp.error(problem, model.coef_.ravel())

    return tuned(error, 3 / len(problem.truth), 0.02)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=20)
    parser.add_argument("--largest-dim", type=int, default=4_000)
    parser.add_argument("--first-seed", type=int, default=rp.FIRST_UNSEEN)
    args = parser.parse_args()

    titles = (*(f"batch {b}" for b in BATCHES), "early", "SGD", "Adam", "support")
    print(f"{'':44}" + "".join(f"{title:>9}" for title in titles))
    table = []
    for seed in range(args.first_seed, args.first_seed + args.problems):
        problem = rp.draw(seed, args.largest_dim)
        data, lasso = rp.in_units(problem), rp.lasso_error(problem)
        ours = np.array([rp.errors_in_units(problem, auto(*data, batch)) for batch in BATCHES])
        rivals = np.array([best_sgd(problem), best_adam(problem), rp.support_error(problem)])
        early = ours[0, 0] / rp.lasso_error(problem, rp.EARLY)
        table.append([*ours[:, 1] / lasso, early, *rivals / lasso])
        print(f"{problem.name:44}" + "".join(f"{ratio:9.3g}" for ratio in table[-1]), flush=True)
    summaries = rp.geometric_mean(table), np.median(table, axis=0), np.max(table, axis=0)
    for title, row in zip(("geometric mean", "median", "worst"), summaries, strict=True):
        print(f"{title:44}" + "".join(f"{ratio:9.3g}" for ratio in row))


if __name__ == "__main__":
    main()
