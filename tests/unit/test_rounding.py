"""What is learnt of a PV's rounding never refuses the real thing, and tells it from its neighbours."""

import math
import random

import numpy as np
import pytest

from beamwarden.controller.link.writing.rounding import EXACT_ECHOES, REMEMBERED_PUTS, Rounding

TOLERANCE = 0.01
STEP = 20 / 65535  # of a 16-bit converter
GRIDS = {
    "nearest": lambda value: round(value / STEP) * STEP,
    "down": lambda value: math.floor(value / STEP) * STEP,
    "towards zero": lambda value: math.trunc(value / STEP) * STEP,
    "offset": lambda value: round((value + 10) / STEP) * STEP - 10,
}
UNEVEN = {
    "single precision": lambda value: float(np.float32(value)),
    "four digits": lambda value: float(f"{value:.4g}"),
    "through a curve": lambda value: math.sinh(round(math.asinh(value) / STEP) * STEP),
    "measured": lambda value: value + 0.002 * math.sin(1e6 * value),
}


def wander(seed, count):
    rng = random.Random(seed)
    value = rng.choice((-2, 0, 1))
    for _ in range(count):
        value += rng.choice((0.002, 0.02, 0.2)) * rng.uniform(-1, 1)
        yield value


@pytest.mark.parametrize("kind", GRIDS | UNEVEN)
def test_true_rounding_always_passes(kind):
    for seed in range(10):
        rounding = Rounding((TOLERANCE,))
        for sent in wander(seed, 200):
            put = (sent,), ((GRIDS | UNEVEN)[kind](sent),)
            assert rounding.could_make(*put), seed
            rounding.learn(*put)


@pytest.mark.parametrize("kind", GRIDS)
def test_the_next_points_of_a_grid_are_someone_elses(kind):
    rng = random.Random(0)
    rounding = Rounding((TOLERANCE,))
    for _ in range(REMEMBERED_PUTS):
        sent = rng.uniform(2, 2.05)
        rounding.learn((sent,), (GRIDS[kind](sent),))

    stored = GRIDS[kind](2.02)
    sent = stored + 0.25 * STEP
    assert [rounding.could_make((sent,), (stored + n * STEP,)) for n in (-1, 0, 1)] == [False, True, False]


def test_a_pv_that_stops_rounding_is_held_to_exact_values():
    rounding = Rounding((TOLERANCE,))
    rounding.learn((1.001,), (1.0,))
    rounding.learn((2.001,), (2.0,))
    for value in wander(0, EXACT_ECHOES):
        assert rounding.could_make((3.001,), (3.0,))
        rounding.learn((value,), (value,))
    assert not rounding.could_make((3.001,), (3.0,))
