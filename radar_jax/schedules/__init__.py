"""Epoch lengths, penalties and step sizes for `radar`: your own, or from the paper's theorems.

A theorem's schedule runs as many epochs as fit in `steps` and stretches them to use all of it.
"""

import dataclasses
import math
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np

from radar_jax._support import checks
from radar_jax._support.arithmetic import Scalar
from radar_jax.schedules._constants import (
    CALIBRATED,
    LITERAL,
    STRETCHED,
    Calibration,
    Constants,
    classification_constants,
    least_squares_constants,
)
from radar_jax.schedules._schedule import MOST_EPOCHS, Schedule, radius_at, stretch

__all__ = [
    "LITERAL",
    "Calibration",
    "Constants",
    "Schedule",
    "classification_constants",
    "equal_epochs",
    "explicit",
    "least_squares",
    "least_squares_constants",
    "lipschitz",
    "oracle",
    "restricted",
]


def explicit(*, epoch_lengths: Any, penalties: Any, step_sizes: Any, radius: Scalar) -> Schedule:
    """A schedule from your own numbers. Any of them may be traced, for `vmap`.

    Args:
        epoch_lengths: The number of steps in each epoch.
        penalties: The l1 weight λ of each epoch, or one for all.
        step_sizes: The multiplier α of each epoch, or one for all. Step t uses α/√t. A good α is
            about √(ln d)/(R·G), for the epoch's radius R and gradient entries of size G.
        radius: The first radius R₁, at least the l1 distance from the first centre to the optimum.
    """
    lengths = _as_array("epoch_lengths", epoch_lengths)
    if lengths.ndim != 1 or lengths.size == 0:
        raise ValueError(f"epoch_lengths must be a non-empty list, got {epoch_lengths!r}.")
    if not checks.is_traced(lengths):
        checks.check_at_least("epoch_lengths", lengths, 1)
        if np.any(lengths % 1) or lengths.sum(dtype=float) >= 2**31:
            raise ValueError(
                f"epoch_lengths must be whole numbers that sum to less than 2**31, got {lengths}."
            )

    def per_epoch(name: str, given: Any, *, strict: bool) -> Any:
        values = _as_array(name, given)
        checks.check_at_least(name, values, 0, strict=strict)
        if values.ndim:
            message = f"{name} must have one entry for each of the {lengths.size} epoch_lengths"
            chex.assert_equal_shape(
                [values, lengths], custom_message=message, exception_type=ValueError
            )
        return values * np.ones(lengths.shape)

    checks.check_scalar("radius", _as_array("radius", radius))
    checks.check_positive("radius", radius)
    return Schedule(
        epoch_lengths=lengths.astype(np.int32),
        penalties=per_epoch("penalties", penalties, strict=False),
        step_sizes=per_epoch("step_sizes", step_sizes, strict=True),
        radius=radius,
    )


def lipschitz(constants: Constants, steps: int, calibration: Calibration = STRETCHED) -> Schedule:
    """Theorem 1, for Lipschitz losses: G and σ stay at their first values, and epochs double."""
    return _Theorem(constants, calibration, shrinks=False).fitted(steps)


def least_squares(
    constants: Constants, steps: int, calibration: Calibration = CALIBRATED
) -> Schedule:
    """Theorem 2, for least squares: G and σ shrink with the radius.

    Example:
        >>> from radar_jax import schedules
        >>> constants = schedules.least_squares_constants(
        ...     dim=20_000, sparsity=10, radius=10.0, noise_std=0.7
        ... )
        >>> int(schedules.least_squares(constants, steps=20_000).epoch_lengths.sum())
        20000
    """
    return _Theorem(constants, calibration).fitted(steps)


def equal_epochs(
    constants: Constants, steps: int, calibration: Calibration = CALIBRATED
) -> Schedule:
    """Theorem 3, RADAR-CONST: about log(steps) epochs of one length."""
    theorem = _Theorem(constants, calibration)
    return theorem.schedule(stretch(np.ones(theorem.epochs_within(steps)), steps))


def restricted(
    constants: Constants, steps: int, tolerance: float, calibration: Calibration = STRETCHED
) -> Schedule:
    """Theorem 4: Theorem 1 under restricted strong convexity, as on a finite pool.

    `tolerance` is τ. The effective convexity, γ - 16 s τ, must be positive.
    """
    checks.check_at_least("tolerance", tolerance, 0)
    limit = constants.convexity / (16 * constants.sparsity)
    if tolerance >= limit:
        raise ValueError(
            f"tolerance must be below convexity / (16 sparsity) = {limit:g}, got {tolerance:g}."
        )
    theorem = _Theorem(constants, calibration, False, 1 - tolerance / limit, prox_factor=math.e)
    return theorem.fitted(steps)


def oracle(
    constants: Constants, steps: int, optimum: Any, calibration: Calibration = CALIBRATED
) -> Schedule:
    """Section 5's rule: an epoch ends when it has halved the squared p-norm error.

    It looks at the true `optimum`, so it serves simulations only. Penalties and step sizes are
    Theorem 2's. The epoch under way when `steps` run out is closed there.
    """
    theorem = _Theorem(constants, calibration)
    theorem.epochs_within(steps)
    budget = np.zeros(MOST_EPOCHS, np.int32)
    budget[0] = steps
    penalties, step_sizes = theorem.settings(theorem.lengths())
    return Schedule(budget, penalties, step_sizes, constants.radius, optimum)


@dataclasses.dataclass(frozen=True)
class _Theorem:
    """The formulas that the theorems share, for all epochs at once."""

    constants: Constants
    calibration: Calibration
    shrinks: bool = True
    convex_share: float = 1.0  # the effective convexity over γ
    prox_factor: float = 1.0  # the bound on the prox function, over ln d

    @property
    def radii(self) -> np.ndarray:
        return radius_at(self.constants.radius, np.arange(MOST_EPOCHS))

    @property
    def prox_bound(self) -> float:
        return self.prox_factor * max(math.log(self.constants.dim), 1)

    def spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """G² + σ², and the bracket (G² + σ²) ln d + ω² σ²."""
        c = self.constants
        reach = self.radii if self.shrinks else np.full(MOST_EPOCHS, c.radius)
        reach = reach * (2 if self.calibration.worst_case else 1 / math.sqrt(2 * c.sparsity))
        noise = c.noise**2 + (c.noise_growth * reach) ** 2
        total = c.lipschitz**2 + (c.lipschitz_growth * reach) ** 2 + noise
        confidence = c.confidence**2 + 24 * np.log(np.arange(1, MOST_EPOCHS + 1))
        return total, total * self.prox_bound + confidence * noise

    def lengths(self) -> np.ndarray:
        c = self.constants
        with np.errstate(over="ignore"):
            hardness = (c.sparsity / (c.convexity * self.convex_share**2 * self.radii)) ** 2
            exact = hardness * self.spreads()[1] + self.prox_bound / self.convex_share
        return np.ceil(np.minimum(self.calibration.length * exact, 1e300))

    def epochs_within(self, steps: int) -> int:
        checks.check_count("steps", steps)
        lengths = self.lengths()
        if steps < lengths[0]:
            raise ValueError(
                f"steps={steps} is too few: the first epoch alone needs {lengths[0]:.0f} steps. "
                "Raise steps, or lower Calibration.length."
            )
        return int(np.sum(np.cumsum(lengths) <= steps))

    def settings(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Penalties and step sizes. The radius divides the step: see docs/algorithm.md."""
        c = self.constants
        total, bracket, radii = (x[: len(lengths)] for x in (*self.spreads(), self.radii))
        squared = radii * c.convexity * self.convex_share / c.sparsity * np.sqrt(bracket / lengths)
        penalties = self.calibration.penalty * np.sqrt(squared)
        step_sizes = 5 / radii * np.sqrt(self.prox_bound / (total + penalties**2))
        return penalties, self.calibration.step * step_sizes

    def schedule(self, lengths: np.ndarray) -> Schedule:
        penalties, step_sizes = self.settings(lengths)
        return explicit(
            epoch_lengths=lengths,
            penalties=penalties,
            step_sizes=step_sizes,
            radius=self.constants.radius,
        )

    def fitted(self, steps: int) -> Schedule:
        lengths = self.lengths()[: self.epochs_within(steps)]
        kept = np.sum(self.calibration.stretch * np.cumsum(lengths) <= steps)
        return self.schedule(stretch(lengths[: max(kept, 2)], steps))


def _as_array(name: str, values: Any) -> Any:
    try:
        return jnp.asarray(values) if checks.is_traced(values) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a flat list, got {values!r}.") from error
