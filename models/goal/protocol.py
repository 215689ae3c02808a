"""What a goal is: errors that are zero when the beam is as it should be."""

from typing import NamedTuple, Protocol

import numpy as np

from beamwarden.models.arrays import Array


class Errors(NamedTuple):
    """Signed errors, along the last axis. The penalty adds magnitudes of some, and squares of the others."""

    absolute: Array
    squared: Array

    @classmethod
    def of_squares(cls, squared: Array) -> "Errors":
        return cls(squared[..., :0], squared)

    def penalty(self) -> Array:
        penalty: Array = np.abs(self.absolute).sum(axis=-1) + np.square(self.squared).sum(axis=-1)
        return penalty

    def reward(self) -> Array:
        return 1 / (1 + self.penalty())


class Goal(Protocol):
    """The reward, the cost of ES and the twin's steering all follow from these errors."""

    places: Array  # the rising z at which it looks at the beam, m

    def errors(self, beam: Array) -> Errors:
        """Of X, Y, X' and Y' at `places`, in m and rad. `beam` has the shape (..., 4, places)."""
