"""What the supplies most likely deliver, from readbacks that may be slow to update or have a deadband."""

from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array

MEAN_FRAMES = 30  # over which a readback is averaged, at most


class Output(NamedTuple):
    setting: Array
    doubt: Array  # by how much each supply may differ from it
    is_open: bool  # no readback has answered the last write: it may not have landed, or they may all be slow


class Outputs:
    """A readback that has not changed since its setpoint did says nothing, so the setpoint stands in.

    The readback of a supply at rest is averaged: its offset and noise are no doubt of whether it has moved.
    """

    def __init__(self, tolerances: Array) -> None:
        self._tolerances = tolerances
        self._means: Array = np.zeros(len(tolerances))
        self._frames = np.zeros(len(tolerances), dtype=int)  # in each mean
        self._readbacks: Array | None = None
        self._setpoints: Array = np.empty(0)
        self._is_silent = np.empty(0, dtype=bool)

    def estimate(self, readbacks: Array, setpoints: Array) -> Output:
        if self._readbacks is None:
            self._readbacks = readbacks
            self._setpoints = setpoints
            self._is_silent = np.zeros(len(setpoints), dtype=bool)
        is_written = setpoints != self._setpoints
        is_unchanged = readbacks == self._readbacks
        is_open = bool(is_written.any() and is_unchanged[is_written].all())
        was_silent = self._is_silent
        self._is_silent = (was_silent | is_written) & is_unchanged

        stand_ins = self._setpoints if is_open else setpoints
        setting = np.where(was_silent if is_open else self._is_silent, stand_ins, readbacks)
        self._readbacks = readbacks
        self._setpoints = setpoints

        gaps = np.abs(setpoints - readbacks)
        is_averaged = ~is_written & ~self._is_silent & (gaps > 0) & (gaps <= self._tolerances)
        self._frames = np.minimum(self._frames + 1, MEAN_FRAMES) * is_averaged
        has_mean = self._frames > 1
        revision = (readbacks - self._means) / np.maximum(self._frames, 1)
        self._means = np.where(has_mean, self._means + revision, readbacks)
        return Output(
            np.where(has_mean, self._means, setting), np.where(has_mean, np.abs(revision), gaps), is_open
        )
