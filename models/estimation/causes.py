"""The single things that can change on a machine. Each moves the twin's parameters along one direction."""

import numpy as np

from beamwarden.models.arrays import Array

from .blocks import Part
from .parameters import Parameters


class Causes:
    """Every array has one entry, or one row, for each cause."""

    def __init__(self, parameters: Parameters) -> None:
        self.listed = [cause for block in parameters.blocks for cause in block.causes()]
        self.directions = np.zeros((len(self.listed), len(parameters.nominal)))
        for row, cause in zip(self.directions, self.listed, strict=True):
            row[cause.columns] = 1.0
        self.averages: Array = self.directions / self.directions.sum(axis=1, keepdims=True)
        self.spread: Array = self.averages @ parameters.spread
        self.fault_size: Array = np.array([cause.fault_size for cause in self.listed])
        self._nominal = parameters.nominal

    def of_part(self, *parts: Part) -> list[int]:
        """The numbers of the causes in these parts of the machine."""
        return [i for i, cause in enumerate(self.listed) if cause.block.part in parts]

    def departures(self, values: Array) -> Array:
        """From nominal."""
        return self.averages @ (values - self._nominal)

    def errors(self, covariance: Array) -> Array:
        """Standard deviations of the departures."""
        variances = ((self.averages @ covariance) * self.averages).sum(axis=1)
        errors: Array = np.sqrt(np.maximum(variances, 0))
        return errors
