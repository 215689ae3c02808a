"""The source to tune for: the present one if it is likely to last, or else the mean of the recent ones.

Both are forecasts of the next pulse, and a running score says which has lately been the better.
"""

import numpy as np

from beamwarden.models.arrays import Array

CAUTION = 14.0  # a miss of the present source counts this many times its hits: chasing it also costs moves
DISTRUST_FROM = 5.0
MOST_DISTRUST = 14.0
FORGIVING = 0.998  # per frame
CLEAR_LEAD = 0.35  # of the two misses together, by which one forecast must be better to score
UNSEEN = 100.0  # squared change of the readings, over their variances, that tells nothing
LASTING_FRAMES = 12  # in a row, in which the present source must lead
MISS_RATE = 0.05  # of the running mean of the misses
JITTER_MISSES = 4.0
FIRST_WEIGHT = 30  # frames that a lasting source counts for in the mean
LONGEST_MEAN = 300  # frames


class MeanSource:
    def __init__(self, source: Array) -> None:
        self._present = source
        self._mean = source
        self._weight = 0  # of the mean, in frames
        self._distrust = 0.0
        self._frames_ahead = 0
        self._usual_miss = 0.0  # of the present source
        self._is_within_jitter = False  # it differs from the mean by no more than pulses differ from it

    @property
    def stand_in(self) -> Array | None:
        """The source to tune for in place of the present one, if that is not likely to last."""
        return self._mean if self._distrust > DISTRUST_FROM or self._is_within_jitter else None

    def revise(self, change: Array) -> None:
        """Another story about the machine puts every source this much elsewhere."""
        self._present = self._present + change
        self._mean = self._mean + change

    def note(self, pulse: Array, present: Array, response: Array) -> None:
        """Call for each frame, with its pulse's source, and the filter's forecast of the next.

        `response` has the readings' derivatives by the source, over their standard deviations.
        """
        misses = np.square((pulse - np.array([self._present, self._mean])) @ response.T).sum(axis=1)
        lead = float(misses[1] - misses[0]) / (float(misses.sum()) + UNSEEN) if self._weight else 0.0
        if not np.isfinite(lead):
            return
        lead *= abs(lead) > CLEAR_LEAD
        distrust = FORGIVING * self._distrust - (lead if lead > 0 else CAUTION * lead)
        self._distrust = min(max(distrust, 0.0), MOST_DISTRUST)
        self._present = present

        self._frames_ahead = self._frames_ahead + 1 if lead > 0 else 0
        if self._frames_ahead >= LASTING_FRAMES:
            self._mean = present
            self._weight = FIRST_WEIGHT
        else:
            self._weight = min(self._weight + 1, LONGEST_MEAN)
            self._mean = self._mean + (pulse - self._mean) / self._weight

        apart = float(np.square(response @ (present - self._mean)).sum())
        self._is_within_jitter = self._usual_miss > UNSEEN and apart < JITTER_MISSES * self._usual_miss
        self._usual_miss += MISS_RATE * (
            min(float(misses[0]), 10 * (self._usual_miss + UNSEEN)) - self._usual_miss
        )
