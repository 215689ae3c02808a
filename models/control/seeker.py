"""Scheinker's bounded extremum seeking law."""

import math

import numpy as np

from beamwarden.models.arrays import Array

TOP_FREQUENCY = 1.75  # below 2, so that no frequency is a harmonic of another
PEEK_STRIDE = 37  # steps; after so many the frequencies have drifted apart


class ExtremumSeeker:
    """Step n of parameter j is Δ ω[j] D[j] cos(ω[j] n Δ + k C), from n = 1.

    The cost C enters the phase alone, so no step exceeds `bound`, whatever the cost. `paired` gives each
    frequency to two parameters, as cosine and sine, which doubles the gap between frequencies.
    """

    def __init__(self, dither: Array, gain: float, time_step: float, *, paired: bool) -> None:
        count, group = len(dither), 2 if paired else 1
        frequencies = np.repeat(np.linspace(1, TOP_FREQUENCY, math.ceil(count / group)), group)[:count]
        self._advance = frequencies * time_step
        self._offsets = np.arange(count) % group * (math.pi / 2)
        self._gain = gain
        self._steps = 0
        self._peeks = 0
        self._shift = 0.0
        self.bound: Array = self._advance * dither

    def step(self, cost: float) -> Array:
        """The change to make. A cost that is not finite counts as the last one that was."""
        if math.isfinite(shift := self._gain * float(cost)):
            self._shift = shift
        self._steps += 1
        change: Array = self.bound * np.cos(self._advance * self._steps + self._offsets + self._shift)
        return change

    def peek(self) -> Array:
        """A step of the dither alone, in a new direction each time. It does not disturb the search."""
        self._peeks += 1
        change: Array = self.bound * np.cos(self._advance * PEEK_STRIDE * self._peeks + self._offsets)
        return change
