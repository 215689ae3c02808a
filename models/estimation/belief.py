"""One account of the machine. The filter keeps a few rival ones while the frames cannot tell them apart."""

from enum import Enum, auto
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
    jitter: Array | None = None  # by which the last pulse differed from the mean
    source_since: int = 0  # the frame in which it last saw the source jump
    machine_since: int = 0  # and anything else

    def reordered(self, seen: Observation) -> Observation:
        """With the reading that stands in for each."""
        order = self.order
        return seen._replace(
            readings=seen.readings[order], present=seen.present[order], variances=seen.variances[order]
        )


class Jump(Enum):
    """What an explanation supposes to have changed at once."""

    NONE = auto()
    SOURCE = auto()
    MACHINE = auto()
    ANYTHING = auto()  # which fits any frame, so it is believed only once it has foreseen one


class Explanation(NamedTuple):
    """A belief, perhaps changed by a hypothesis, and how it fits the frame."""

    before: Belief  # its cost includes the hypothesis's, and its covariance the jitter
    fit: Fit
    wild: Mask | None = None  # readings that it sets aside
    jump: Jump = Jump.NONE

    @property
    def cost(self) -> float:
        return self.before.cost + self.fit.cost
