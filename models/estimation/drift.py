"""Follows what drifts: a running score test frees whichever cause the innovations keep pointing at.

With one fixed process noise the filter either lags behind a fault or wanders without one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamwarden.models.arrays import Array

from .blocks import Part
from .causes import Causes
from .fit import Fit

MEMORY = 0.92  # per frame, of the running score
EVIDENCE = 20.0  # fall in chi-square that frees a cause; chance must seldom wake the magnets
KNOWN_BONUS = 7.0  # for a cause that has moved before, and again for one that is still moving
MOVING_SPREADS = 0.05  # of process noise in a frame
RARE_HANDICAP = 3.0  # for a cause that seldom drifts
LIKELY_LAG = 4.0  # healthy spreads by which the twin may trail a drift when it is noticed
AGILITY_SHARE = 0.05  # of the squared lag, added to the process noise
CALMING = 0.99  # per frame, of the process noise
MOVED_SPREADS = 5.0


class Drift(NamedTuple):
    """One entry for each cause."""

    score: Array
    variance: Array  # of the score, if nothing drifts
    agility: Array  # process noise: variance per frame

    @classmethod
    def none(cls, count: int) -> "Drift":
        return cls(np.zeros(count), np.zeros(count), np.zeros(count))

    def unscored(self) -> "Drift":
        return self._replace(score=0 * self.score, variance=0 * self.variance)


class DriftTest:
    def __init__(self, causes: Causes) -> None:
        self._causes = causes
        self._negligible = 1e-5 * causes.spread**2
        self._handicap = np.zeros(len(causes.listed))
        self._handicap[causes.of_part(Part.BEAM, Part.INSTRUMENT)] = RARE_HANDICAP

    def has_moved(self, values: Array) -> NDArray[np.bool_]:
        moved: NDArray[np.bool_] = (
            np.abs(self._causes.departures(values)) > MOVED_SPREADS * self._causes.spread
        )
        return moved

    def after(self, drift: Drift, fit: Fit) -> tuple[Drift, Array | None]:
        """The drift after this frame, and the variance to add to each cause at once, if one is freed."""
        causes = self._causes
        effects = fit.linear.by_values @ causes.directions.T
        score = MEMORY * drift.score + fit.pull @ effects
        variance = MEMORY**2 * drift.variance + ((fit.precision @ effects) * effects).sum(axis=0)
        agility = CALMING * drift.agility * (drift.agility > self._negligible)
        if (np.square(score) <= (EVIDENCE - 2 * KNOWN_BONUS) * variance).all():
            return Drift(score, variance, agility), None

        departures = np.abs(causes.departures(fit.mean))
        likely = np.square(np.maximum(LIKELY_LAG * causes.spread, 0.05 * departures))
        evidence = (
            np.square(score) / (variance + 1 / likely)
            + KNOWN_BONUS * self.has_moved(fit.mean)
            + KNOWN_BONUS * (agility > np.square(MOVING_SPREADS * causes.spread))
            - self._handicap
        )
        chosen = int(evidence.argmax())
        if evidence[chosen] < EVIDENCE:
            return Drift(score, variance, agility), None

        freed = np.zeros_like(agility)
        freed[chosen] = (score[chosen] / (variance[chosen] + 1 / likely[chosen])) ** 2
        return Drift(score, variance, agility + AGILITY_SHARE * freed).unscored(), freed
