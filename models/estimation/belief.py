"""One account of the machine. The twin keeps a few rival ones while the frames cannot tell them apart."""

from typing import NamedTuple

from beamwarden.models.arrays import Array, Indices, Mask

from .drift import Drift
from .fit import Fit, Observation


class Belief(NamedTuple):
    mean: Array
    covariance: Array
    drift: Drift
    order: Indices  # the reading that stands in for each: a monitor's planes may be swapped
    cost: float = 0.0  # minus twice the log-probability, relative to its rivals

    def reordered(self, seen: Observation) -> Observation:
        return seen._replace(readings=seen.readings[self.order], present=seen.present[self.order])


class Explanation(NamedTuple):
    """A belief, perhaps changed by a hypothesis, and how it fits the frame."""

    before: Belief  # its cost includes the hypothesis's
    fit: Fit
    wild: Mask | None = None  # readings that it sets aside
    is_jump: bool = False
    fits_anything: bool = False  # so it is believed only once it has foreseen a frame

    @property
    def cost(self) -> float:
        return self.before.cost + self.fit.cost
