"""The hidden errors of an imperfect machine."""

from typing import NamedTuple

import numpy as np

from beamwarden.config.line import Line
from beamwarden.models.arrays import Array
from beamwarden.models.optics.boundaries import zones

# Standard deviations
EMITTANCE_SPREAD = 0.05
SHARE_SPREAD = 0.10  # of each zone's share of the space charge
GAIN_SPREAD = 0.01
POSITION_SPREAD = 0.002  # m
SCALE_SPREAD = 0.01  # of each monitor

SOFT_EDGE = 0.025  # m either side of a quadrupole's edge, over which its field falls off


class HiddenErrors(NamedTuple):
    """Factors on the nominal values, but for `shifts` and `soft_edge`, which are in metres."""

    emittances: Array
    shares: Array
    gains: Array
    shifts: Array
    monitor_scales: Array
    soft_edge: float

    @classmethod
    def draw(cls, line: Line, rng: np.random.Generator, *, imperfect: bool) -> "HiddenErrors":
        size = float(imperfect)
        return cls(
            emittances=rng.normal(1, size * EMITTANCE_SPREAD, 2),
            shares=rng.normal(1, size * SHARE_SPREAD, len(zones(line))),
            gains=rng.normal(1, size * GAIN_SPREAD, len(line.magnets)),
            shifts=rng.normal(0, size * POSITION_SPREAD, len(line.magnets)),
            monitor_scales=rng.normal(1, size * SCALE_SPREAD, len(line.monitors)),
            soft_edge=size * SOFT_EDGE,
        )
