"""Plots of sweeps. This module needs matplotlib, from the `plot` extra."""

from collections.abc import Mapping

from radar_jax.sweeps import Curve

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("Plots need matplotlib: install radar_jax with the [plot] extra.") from error

__all__ = ["plot_curves"]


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
