"""Readings that change too little or too much from frame to frame to be a beam's."""

import numpy as np

from beamwarden.models.arrays import Array
from beamwarden.models.estimation.twin import Trust, Twin

NOISY_MISFIT = 0.3  # chi-square per reading, which a noise-free simulation stays far below
FROZEN_FRAMES = 3
WILD_CHANGE = 6.0  # noise units, in the median reading, while the twin cannot account for it
RATE = 0.3  # of the running means


class Scatter:
    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._last: Array = np.full(len(twin.sensors.channel), np.nan)
        self._repeats = 0
        self._misfit = 0.0
        self._change = 0.0

    def is_stale_repeat(self, readings: Array) -> bool:
        """Call first, for each frame. Readings that have been noisy cannot all come out the same again."""
        same = readings == self._last
        is_repeat = same.any() and np.count_nonzero(same) == np.count_nonzero(np.isfinite(readings)) > 2
        self._repeats = self._repeats + 1 if is_repeat else 0
        if not is_repeat:
            self._note(readings)
        return bool(is_repeat) and self._misfit > NOISY_MISFIT

    def problem(self) -> str:
        if self._repeats >= FROZEN_FRAMES and self._misfit > NOISY_MISFIT:
            return "frozen frame: its readings repeat"
        if self._change > WILD_CHANGE:
            return "the measurements scatter wildly from frame to frame"
        return ""

    def _note(self, readings: Array) -> None:
        twin = self._twin
        if twin.misfit > 0:
            self._misfit += RATE * (min(twin.misfit, 1.0) - self._misfit)
        change = 0.0
        if twin.trust is not Trust.EXPLAINS:
            changes = np.abs(twin.sensors.in_noise_units(readings) - twin.sensors.in_noise_units(self._last))
            changes = changes[np.isfinite(changes)]
            change = min(float(np.median(changes)), 2 * WILD_CHANGE) if len(changes) else 0.0
        self._change += RATE * (change - self._change)
        self._last = readings
