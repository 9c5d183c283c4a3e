"""Draw both figures of the paper's section 5, with tuned baselines added."""

import argparse
import json
import math
import os
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import radar_jax
from radar_jax import baselines, schedules
from radar_jax.plotting import plot_curves
from radar_jax.sweeps import Curve, Grid, sweep

NOISE_STD = math.sqrt(0.5)
PENALTY_SHARES = (1, 1 / 8, 1 / 32)  # of the paper's λ, which comes first
RDA_STEP = 1.0  # times R √(ln d); see docs/results.md
FIGURES = {
    "figure1": ("RADAR", "RDA", "SGD", "RDA, best λ"),
    "figure2": ("RADAR", "EDA", "RADAR-CONST", "EDA, best λ"),
}


def simulate(dim: int, steps: int, trials: int) -> dict[str, Curve]:
    problem = radar_jax.problems.regression(jax.random.key(0), dim=dim, noise_std=NOISE_STD)
    radius = float(abs(problem.optimum).sum())
    constants = schedules.least_squares_constants(
        dim=dim, sparsity=radius, radius=radius, noise_std=NOISE_STD
    )
    halving = schedules.oracle(constants, steps, problem.optimum)
    penalty = 4 * NOISE_STD * math.sqrt(math.log(dim) / steps)
    penalties = {"penalty": [penalty * share for share in PENALTY_SHARES]}
    rda_step = RDA_STEP * radius * math.sqrt(math.log(dim))
    methods = {
        "RADAR": radar_jax.radar(halving),
        "RADAR-CONST": radar_jax.radar(schedules.equal_epochs(constants, steps)),
        "RADAR, Theorem 2": radar_jax.radar(schedules.least_squares(constants, steps)),
        "EDA": Grid(lambda penalty: baselines.eda(halving, penalty=penalty), penalties),
        "RDA": Grid(lambda penalty: baselines.rda(penalty=penalty, step_size=rda_step), penalties),
        "SGD": baselines.projected_sgd(radius=radius, convexity=constants.convexity),
    }
    curves = sweep(methods, problem, jax.random.key(1), steps=steps, trials=trials)
    for name in ("EDA", "RDA"):
        grid = curves[name]
        curves[f"{name}, best λ"] = grid.best()
        curves[name] = Curve(grid.steps, grid.values[0], {"penalty": penalty})
    return curves


def save(results: dict[int, dict[str, Curve]], folder: Path) -> None:
    table = {
        str(dim): {
            name: {"steps": curve.steps.tolist(), "error": curve.mean.tolist(), **curve.settings}
            for name, curve in curves.items()
        }
        for dim, curves in results.items()
    }
    (folder / "results.json").write_text(json.dumps(table) + "\n")
    for title, names in FIGURES.items():
        figure, axes = pyplot.subplots(
            1, len(results), figsize=(5.5 * len(results), 4.2), sharey=True, layout="constrained"
        )
        for ax, (dim, curves) in zip(np.ravel(axes), results.items(), strict=True):
            plot_curves({name: curves[name] for name in names}, ax).set_title(f"d = {dim:,}")
            ax.get_legend().remove()
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.savefig(folder / f"{title}.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, nargs="+", action="extend", metavar="D")
    parser.add_argument("--steps", type=int, default=20_000, metavar="T")
    parser.add_argument("--trials", type=int, default=5, metavar="N")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    args = parser.parse_args()
    # One CPU device per core lets the trials run side by side.
    jax.config.update("jax_num_cpu_devices", min(os.cpu_count() or 1, max(args.trials, 1)))
    args.out.mkdir(parents=True, exist_ok=True)

    results = {}
    for dim in args.dim or (20_000, 40_000):
        start = time.perf_counter()
        try:
            results[dim] = simulate(dim, args.steps, args.trials)
        except ValueError as error:
            parser.error(str(error))
        print(f"d = {dim:,}: final squared error ({time.perf_counter() - start:.0f} s)")
        for name, curve in results[dim].items():
            penalty = f"  λ = {curve.settings['penalty']:.4f}" if curve.settings else ""
            print(f"  {name:18}{curve.mean[-1]:9.4f} ± {curve.std[-1]:.4f}{penalty}", flush=True)
    save(results, args.out)
    print(f"Wrote figure1.png, figure2.png and results.json to {args.out}")


if __name__ == "__main__":
    main()
