"""What a kind of instrument must say about its readings."""

from typing import NamedTuple, Protocol

import numpy as np

from beamwarden.config.line import Line
from beamwarden.models.arrays import Array

MODEL_ERROR = 0.003  # of a reading: hard edges are trusted no further
LEAST_ERROR = 1e-3  # of the source's size, and of its angular spread
DARK_SHARE = 0.08  # of the design size: less than this is a detector's noise, without beam
ABSURD = 1e3  # m or rad: no measurement, and its powers could overflow


class Reading(NamedTuple):
    """One number of a frame: a channel of the beam at one place. Its noise is hypot(floor, share * it)."""

    z: float
    channel: int  # X, Y, X' or Y'
    floor: float  # m or rad
    share: float
    scale: int  # which of the kind's errors of scale it has
    monitor: int | None = None  # in line.monitors


class SensorKind(Protocol):
    """All the instruments of one kind on a line."""

    name: str  # the key of its values in a frame's measurements
    readings: list[Reading]
    scale_prior: Array  # the covariance of its errors of scale, on a healthy machine

    def read(self, measured: Array) -> Array:
        """Its values in one frame, as one number for each of `readings`. NaN is no valid reading."""

    def problem(self, measured: Array) -> str:
        """Why these values make the whole frame unusable, such as a missing beam. Empty if they do not."""


def least_errors(line: Line) -> Array:
    """Of a size and of a slope, however low the noise is."""
    source = line.source
    size = min(source.x, source.y)
    errors: Array = LEAST_ERROR * np.array([size, max(source.emittance_x, source.emittance_y) / size])
    return errors
