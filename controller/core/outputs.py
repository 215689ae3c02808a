"""What the supplies most likely deliver, from readbacks that may be slow to update or have a deadband."""

from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array


class Output(NamedTuple):
    setting: Array
    doubt: Array  # by how much each supply may differ from it
    is_open: bool  # no readback has answered the last write: it may not have landed, or they may all be slow


class Outputs:
    """A readback that has not changed since its setpoint did says nothing, so the setpoint stands in."""

    def __init__(self) -> None:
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
        return Output(setting, np.abs(setpoints - readbacks), is_open)
