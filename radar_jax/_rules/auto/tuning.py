"""The method's dimensionless constants, chosen together on random problems.

Near these values the error is flat. `examples/benchmarks/ablation.py` switches ingredients off.
"""

from typing import NamedTuple

from radar_jax._support.arithmetic import Scalar


class Tuning(NamedTuple):
    # Selection
    strictness: Scalar = 1.0  # multiplies both thresholds
    entry: Scalar = 0.92  # entering the iterate is cheaper than entering the estimate
    prior_odds: Scalar = 1.7  # against a borderline coordinate being real, per candidate
    leniency: Scalar = 1.0  # how far discoveries lower the thresholds
    relief: Scalar = 1.0  # the share of the penalty lifted from established coordinates
    relief_start: Scalar = 1.3  # in universal thresholds; the relief is full at twice this
    shrinkage: Scalar = 0.4  # of an estimate that only just passes the threshold
    debias: Scalar = 0.95

    # Steps per relaxation, the time in which a coordinate's error falls by a factor of e
    fastest: Scalar = 1.4
    relaxations: Scalar = 14.0  # in the time since the last progress
    crowding: Scalar = 0.65  # per active coordinate and unit of burstiness

    # Epochs and memory
    epoch_relaxations: Scalar = 1.3
    shortest_epoch: Scalar = 4.0
    shortest_window: Scalar = 12.0
    noise_margin: Scalar = 1.2  # a smaller fall in the noise is taken for chance
    drift_allowed: Scalar = 1.9
    momentum: Scalar = 0.9
    momentum_drift: Scalar = 2.0  # the drift at which half of the momentum applies
    calm_per_stride: Scalar = 96.0
    stride_doublings: int = 3

    # Gradients
    clip: Scalar = 12.0  # times the recent energy
    variance_floor: Scalar = 0.0  # in rare columns' variances; needs columns of like scale
    damping: Scalar = 0.27  # of the common factor
    first_temperature: Scalar = 0.0  # in units of the loss; zero means search for it
    dither: Scalar = 50.0  # squared signal-to-noise ratio of the curvature per e-fold of time
    dither_limit: Scalar = 0.08
    curvature_decay: Scalar = 1.6  # per e-fold of time
