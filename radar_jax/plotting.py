"""Plots of sweeps and of estimators' paths. This module needs matplotlib, from the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from radar_jax.sweeps import Curve

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("Plots need matplotlib: install radar_jax with the [plot] extra.") from error

__all__ = ["plot_curves", "plot_path"]


def plot_curves(curves: Mapping[str, Curve], ax: Axes | None = None) -> Axes:
    """Draw each method's mean on a log scale, in a band from its best trial to its worst.

    Args:
        curves: From `radar_jax.sweeps.sweep`. A grid is shown at its best point.
        ax: The axes to draw on. The default is a new figure.
    """
    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    for name, grid in curves.items():
        curve = grid.best()
        (line,) = ax.plot(curve.steps, curve.mean, label=name)
        low, high = curve.values.min(axis=0), curve.values.max(axis=0)
        ax.fill_between(curve.steps, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="steps", ylabel="squared error", yscale="log")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def plot_path(model: Any, ax: Axes | None = None, *, labelled: int = 8) -> Axes:
    """Draw a fitted estimator's coefficients over its epochs.

    Args:
        model: A fitted `RadarRegressor` or `RadarClassifier`.
        ax: The axes to draw on. The default is a new figure.
        labelled: How many of the largest coefficients to colour and name.
    """
    if not hasattr(model, "path_"):
        raise ValueError("model has no path yet: call fit or partial_fit first.")
    ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    path, width = model.path_, model.n_features_in_
    positions = path.alpha if "alpha" in path else path.rows
    used = np.unique(path.coef.indices)
    curves = path.coef[:, used].toarray()
    order = np.argsort(-np.abs(model.coef_.ravel()[used]))
    ax.plot(positions, curves[:, order[labelled:]], color="0.8", linewidth=0.7)
    for index in order[:labelled]:
        output, feature = divmod(used[index], width)
        name = (
            model.feature_names_in_[feature]
            if hasattr(model, "feature_names_in_")
            else f"x{feature}"
        )
        suffix = f" (output {output})" if model.coef_.size > width else ""
        ax.plot(positions, curves[:, index], label=name + suffix)
    if "alpha" in path:
        ax.axvline(model.alpha_, color="black", linestyle=":", label="chosen")
        ax.invert_xaxis()
    ax.set(xlabel="penalty" if "alpha" in path else "rows seen", ylabel="coefficient")
    if positions.min() > 0:
        ax.set_xscale("log")
    elif positions.max() > 0:  # the last step, to no penalty, is drawn on a linear scale
        ax.set_xscale("symlog", linthresh=positions[positions > 0].min())
        ax.autoscale(axis="x", tight=True)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
