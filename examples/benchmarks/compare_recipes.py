"""The recipes beside RADAR and auto_radar, each at the best of five values of one setting."""

import argparse
import dataclasses
import functools
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from matplotlib import pyplot

import radar_jax
from radar_jax import problems, recipes, schedules
from radar_jax.plotting import plot_curves
from radar_jax.sweeps import Curve, Grid, sweep

SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)
STRICTNESS = (0.7, 0.85, 1.0, 1.2, 1.4)
UNTUNED = SCALES.index(1.0)
RECIPES = {
    "multi-step MD": recipes.multistep_mirror_descent,
    "CSMD-SR": recipes.csmd_sr,
    "SMD-SR, as published": functools.partial(recipes.smd_sr, support_weight=1),
    "SMD-SR": recipes.smd_sr,
    "accelerated SMD-SR": recipes.accelerated_smd_sr,
}


class Setting(NamedTuple):
    problem: problems.Problem
    constants: schedules.Constants
    steps: int


def settings(dim: int, steps: int) -> dict[str, Setting]:
    key, noise = jax.random.key(7), math.sqrt(0.5)
    paper = problems.regression(key, dim=dim, noise_std=noise, generator="hash")
    size = float(abs(paper.optimum).sum())
    true = schedules.least_squares_constants(dim=dim, sparsity=size, radius=size, noise_std=noise)

    rho, width = 0.95, max(dim // 40, 20)
    design: Any = {"design": "autoregressive", "correlation": rho, "generator": "hash"}
    correlated = problems.regression(
        key, dim=width, sparsity=10, noise_std=0.1, batch_size=256, **design
    )
    # Gaussian features are rarely above 3, and this is the covariance's least eigenvalue.
    bounds = {"feature_bound": 3, "min_eigenvalue": (1 - rho) / (1 + rho), "max_variance": 1}
    known = schedules.least_squares_constants(
        dim=width, sparsity=10, radius=10, noise_std=0.1, **bounds
    )
    return {
        "The paper's problem": Setting(paper, true, steps),
        "Correlated columns, batch 256": Setting(correlated, known, steps // 20),
        "Sparsity overstated threefold": Setting(
            paper, dataclasses.replace(true, sparsity=3 * size), steps
        ),
    }


def radar(setting: Setting, scale: Any) -> optax.GradientTransformation:
    """Theorem 2 for a batch's noise, shortened until a third of the steps do for one epoch."""
    c, root = setting.constants, math.sqrt(setting.problem.batch_size)
    c = dataclasses.replace(c, noise=c.noise / root, noise_growth=c.noise_growth / root)
    calibration = schedules.Calibration()
    while True:
        try:
            schedules.least_squares(c, setting.steps // 3, calibration)
        except ValueError:
            calibration = dataclasses.replace(calibration, length=calibration.length / 2)
        else:
            schedule = schedules.least_squares(c, setting.steps, calibration)
            return radar_jax.radar(schedule._replace(step_sizes=scale * schedule.step_sizes))


def compare(setting: Setting, trials: int) -> dict[str, Curve]:
    problem, constants, steps = setting

    def grid(recipe: Any) -> Grid:
        def build(scale: Any) -> optax.GradientTransformation:
            return recipe(constants, steps, batch_size=problem.batch_size, step_scale=scale)

        return Grid(build, {"scale": SCALES})

    methods = {
        "RADAR": Grid(lambda scale: radar(setting, scale), {"scale": SCALES}),
        **{name: grid(recipe) for name, recipe in RECIPES.items()},
        "auto_radar": Grid(radar_jax.auto_radar, {"strictness": STRICTNESS}),
    }
    with warnings.catch_warnings():  # the longest steps diverge
        warnings.simplefilter("ignore", RuntimeWarning)
        return sweep(methods, problem, jax.random.key(8), steps=steps, trials=trials)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=20_000)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results/recipes.png"))
    args = parser.parse_args()

    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    for ax, (title, setting) in zip(axes, settings(args.dim, args.steps).items(), strict=True):
        curves = compare(setting, args.trials)
        print(f"{title}: final squared error, untuned and tuned")
        for name, curve in curves.items():
            best, (value,) = curve.best(), curve.best().settings.values()
            untuned = np.nan_to_num(curve.mean[UNTUNED, -1], nan=np.inf)
            print(f"  {name:20}{untuned:10.2g}{best.mean[-1]:10.2g}  at {value}", flush=True)
        plot_curves(curves, ax).set_title(title)
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=100)


if __name__ == "__main__":
    main()
