import dataclasses
import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from radar_jax import schedules

CONSTANTS = schedules.Constants(
    dim=1000, sparsity=2, convexity=0.5, lipschitz=1.0, noise=2.0, radius=4.0, confidence=3.0
)
SQUARES = schedules.least_squares_constants(dim=1000, sparsity=2, radius=4.0, noise_std=0.5)
BUILDERS = [
    schedules.lipschitz,
    schedules.least_squares,
    schedules.equal_epochs,
    functools.partial(schedules.restricted, tolerance=1e-3),
    functools.partial(schedules.oracle, optimum=np.zeros(1000)),
]


def by_hand(epoch, g, sigma, gamma, omega, tau=0.0, prox=math.log(1000)):  # noqa: B008
    """Length, penalty and step from the paper's equations, for s = 2 and R₁ = 4."""
    radius, effective = 4 / 2 ** ((epoch - 1) / 2), gamma - 32 * tau
    bracket = prox * (g**2 + sigma**2) + (omega**2 + 24 * math.log(epoch)) * sigma**2
    length = math.ceil(4 * gamma**2 / effective**4 / radius**2 * bracket + gamma * prox / effective)
    penalty = math.sqrt(radius * effective / (2 * math.sqrt(length)) * math.sqrt(bracket))
    return length, penalty, 5 / radius * math.sqrt(prox / (g**2 + penalty**2 + sigma**2))


def theorem_2(epoch):
    reach = 8 / 2 ** ((epoch - 1) / 2)
    return by_hand(epoch, reach / 3, math.sqrt(24 * reach**2 + 9), 1 / 3, 1)


@pytest.mark.parametrize(
    ("build", "constants", "expected"),
    [
        (schedules.lipschitz, CONSTANTS, lambda i: by_hand(i, 1, 2, 0.5, 3)),
        (schedules.least_squares, SQUARES, theorem_2),
        (BUILDERS[3], CONSTANTS, lambda i: by_hand(i, 1, 2, 0.5, 3, 1e-3, math.e * math.log(1000))),
    ],
)
def test_literal_schedules_are_the_papers_formulas(build, constants, expected):
    table = np.array([expected(epoch) for epoch in (1, 2, 3)]).T
    schedule = build(constants, int(table[0].sum()), calibration=schedules.LITERAL)
    np.testing.assert_allclose(schedule[:3], table, rtol=1e-12)


@pytest.mark.parametrize("build", BUILDERS)
@given(steps=st.integers(200, 2**31 - 1))
def test_the_whole_budget_is_used(build, steps):
    schedule = build(SQUARES, steps)
    assert schedule.epoch_lengths.sum() == steps
    assert np.all(np.diff(schedule.penalties) < 0)


@pytest.mark.parametrize("build", BUILDERS)
def test_a_small_budget_is_told_what_it_needs(build):
    with pytest.raises(ValueError, match=r"needs \d+ steps") as refusal:
        build(SQUARES, 2)
    needed = int(str(refusal.value).split("needs ")[1].split()[0])
    assert build(SQUARES, needed).epoch_lengths.sum() == needed


def test_equal_epochs_are_equal_and_grow_in_number_with_the_logarithm():
    few, many = (schedules.equal_epochs(CONSTANTS, steps).epoch_lengths for steps in (10**4, 10**7))
    assert np.ptp(few) <= 1
    assert 8 <= len(many) - len(few) <= 11


def test_stretching_drops_epochs_but_needs_no_more_steps():
    plain = functools.partial(schedules.lipschitz, CONSTANTS, calibration=schedules.Calibration())
    stretched, short = schedules.lipschitz(CONSTANTS, 10**6), plain(10**6)
    assert len(short.epoch_lengths) - len(stretched.epoch_lengths) in (3, 4)  # log2 of 12
    assert schedules.lipschitz(CONSTANTS, 2).epoch_lengths.sum() == plain(2).epoch_lengths.sum()


def test_example_1():
    constants = schedules.classification_constants(dim=9, sparsity=1, radius=1.5, feature_bound=2.0)
    assert (constants.lipschitz, constants.noise) == (2, 4)
    assert constants.convexity == pytest.approx(math.exp(3) / (1 + math.exp(3)) ** 2 * 4 / 3)


def test_invalid_constants_are_named():
    with pytest.raises(ValueError, match="tolerance"):
        schedules.restricted(CONSTANTS, 10**4, tolerance=0.1)
    with pytest.raises(ValueError, match="convexity"):
        dataclasses.replace(CONSTANTS, convexity=0)
    with pytest.raises(ValueError, match="length"):
        schedules.Calibration(length=-1)
