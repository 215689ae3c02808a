"""Random draws from the familiar regime."""

import numpy as np

from beamwarden.config.schema import Familiar

from .arrays import Array


def source_reach(nominal: Array, spread: Familiar) -> Array:
    """How far each of X, Y, X', Y' and the current may be from nominal."""
    x, y, _, _, current = nominal
    return np.array([x * spread.size, y * spread.size, spread.slope, spread.slope, current * spread.current])


def draw_source(nominal: Array, spread: Familiar, rng: np.random.Generator, *batch: int) -> Array:
    source: Array = nominal + source_reach(nominal, spread) * rng.uniform(-1, 1, (*batch, len(nominal)))
    return source


def draw_setpoints(reference: Array, spread: Familiar, rng: np.random.Generator, *batch: int) -> Array:
    return reference + rng.normal(0, spread.setpoint, (*batch, len(reference)))
