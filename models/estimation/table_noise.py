"""The noise of a table's readings, measured from the residuals of its fit."""

import copy
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from beamwarden.models.arrays import Array, Mask
from beamwarden.models.sensors import Sensors
from beamwarden.models.sensors.kind import MODEL_ERROR

LEAST_FREEDOM = 4.0  # readings beyond those that the fit uses up, to measure noise from
CONFIG_DOUBT = 1.5  # standard deviation of the logarithm of the config's noise
FLOORS = np.geomspace(1e-3, 0.5, 36)  # of the typical size
SHARES = np.geomspace(MODEL_ERROR, 0.5, 30)
MOST_RESIDUALS = 2000
WILD_CHANCE = 1e-6  # that noise alone makes a reading wild: five standard deviations
WILD_COST = 16.0  # of chi-square, that one reading can add


class NoiseLevel(NamedTuple):
    """The standard deviation of a reading of the envelope is hypot(floor, share * it)."""

    floor: float  # m
    share: float

    @classmethod
    def of(cls, sensors: Sensors) -> "NoiseLevel":
        """As configured."""
        return cls(float(sensors.floor[0]), float(sensors.share[0]))

    def times(self, factor: float) -> "NoiseLevel":
        """Louder or quieter."""
        return NoiseLevel(factor * self.floor, factor * self.share)

    def given_to(self, sensors: Sensors) -> Sensors:
        """The floor of a slope keeps its ratio to that of a size."""
        noisy = copy.copy(sensors)
        noisy.floor = sensors.floor * (self.floor / sensors.floor[0])
        noisy.share = np.full(len(sensors), self.share)
        return noisy


class Residuals(NamedTuple):
    """An entry for each reading."""

    misses: Array  # in m, scaled to what the noise of one frame would give
    expected: Array  # m
    freedom: Array  # the share of each that the fit has not used up
    is_echoed: Mask  # by a like miss at a like setting, so that it cannot be wild


def measure_noise(residuals: Residuals, configured: NoiseLevel, typical_size: float) -> NoiseLevel:
    """The expected variances: a part that few residuals show stays large, as Student's t would have it.

    The config counts for little, and a wild reading for no more than a poor one.
    """
    every = 1 + len(residuals.misses) // MOST_RESIDUALS
    misses, expected, freedom, is_echoed = (one[::every] for one in residuals)
    floors, shares = (grid.ravel() for grid in np.meshgrid(typical_size * FLOORS, SHARES))
    variances = np.square(floors[:, None]) + np.square(shares[:, None] * expected)
    as_noise = np.square(misses) / variances + np.log(variances)
    as_wild = WILD_COST / 2 + np.log(np.square(misses) + np.square(expected) + typical_size**2)
    as_wild[is_echoed] = np.inf
    cost = -2 * np.logaddexp(-as_noise / 2, -as_wild / 2) @ freedom
    cost += (
        np.log(floors / configured.floor) ** 2 + np.log(shares / configured.share) ** 2
    ) / CONFIG_DOUBT**2

    likelihood = np.exp((cost.min() - cost) / 2)
    floor, share = np.sqrt(np.square([floors, shares]) @ likelihood / likelihood.sum())
    return NoiseLevel(float(floor), float(share))


def wild_limit(freedom: float) -> float:
    """In standard deviations. It is wider where few residuals tell how large those are."""
    return float(-stdtrit(freedom + 20, WILD_CHANCE / 2))
