"""Readings that change too little from frame to frame to be a beam's."""

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Twin

NOISY_MISFIT = 0.3  # chi-square per reading against the configured noise; a noise-free beam stays far below
FROZEN_FRAMES = 3
RATE = 0.3  # of the running mean


class Scatter:
    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._last: Array = np.full(len(twin.sensors), np.nan)
        self._repeats = 0
        self._misfit = 0.0

    def is_stale_repeat(self, readings: Array) -> bool:
        """Call first, for each frame. Readings that have been noisy cannot all come out the same again."""
        same = readings == self._last
        is_repeat = same.any() and np.count_nonzero(same) == np.count_nonzero(np.isfinite(readings)) > 2
        self._repeats = self._repeats + 1 if is_repeat else 0
        if not is_repeat:
            self._last = readings
            if (misfit := self._twin.misfit * self._twin.noise.variances.mean()) > 0:
                self._misfit += RATE * (min(misfit, 1.0) - self._misfit)
        return bool(is_repeat) and self._misfit > NOISY_MISFIT

    def problem(self) -> str:
        if self._repeats >= FROZEN_FRAMES and self._misfit > NOISY_MISFIT:
            return "frozen frame: its readings repeat"
        return ""
