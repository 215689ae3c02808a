"""A frame from the machine, and whether it can be trusted."""

from dataclasses import dataclass

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.sensors import Sensors
from beamwarden.models.sensors.profile import Profile
from beamwarden.models.sensors.size import SizeMonitors

from .frozen import FrozenWatch

ABSURD_GRADIENT = 1e4  # T/m: no readback, and its powers could overflow


@dataclass(frozen=True)
class Frame:
    """One beam pulse in SI units: a readback for each supply, and either a profile or the monitors' sizes."""

    count: int  # rises by one with each pulse, those that nobody looked at included
    beam_on: bool
    readbacks: Array
    profile: Array | None = None  # (4, points)
    sizes: Array | None = (
        None  # rms, (2, monitors) in the order of line.monitors; NaN for no new, valid reading
    )
    time: float | None = None  # s, on any steady clock; without it, 60 Hz is assumed

    @property
    def measured(self) -> Array:
        """The sizes, or else the profile."""
        measured = self.profile if self.sizes is None else self.sizes
        assert measured is not None
        return measured

    @property
    def measurements(self) -> dict[str, Array]:
        """The values of each kind of sensor, by its name. `Sensors.read` makes them one flat list."""
        kinds = {Profile.name: self.profile, SizeMonitors.name: self.sizes}
        return {name: values for name, values in kinds.items() if values is not None}


class FrameCheck:
    """Judges each frame by itself and against those before. A single bad monitor is the twin's to judge."""

    def __init__(self, config: Config) -> None:
        self._sensors = Sensors.of(config)
        self._names = config.line.names
        self._watched = np.logical_not(config.locks())
        self._last_count: int | None = None
        self._frozen_watch = FrozenWatch(config)

    def problem(self, frame: Frame, setpoints: Array | None = None, *, is_dithered: bool = False) -> str:
        """Why the frame is unusable; empty if it is good. Each dithered setting must show in the readings."""
        return self._malformed(frame) or self._frozen(frame, setpoints, is_dithered=is_dithered)

    def _malformed(self, frame: Frame) -> str:
        if frame.readbacks.shape != (len(self._names),):
            return "frame has the wrong length"
        if not frame.beam_on:
            return "no beam"
        implausible = self._watched & ~(np.abs(frame.readbacks) < ABSURD_GRADIENT)
        if implausible.any():
            return f"{self._names[implausible.argmax()]} readback is NaN or out of range"
        return self._sensors.problem(frame.measurements)

    def _frozen(self, frame: Frame, setpoints: Array | None, *, is_dithered: bool) -> str:
        if frame.count == self._last_count:
            return "frozen frame: its count repeats"
        self._last_count = frame.count
        rows = frame.measured if frame.sizes is None else frame.sizes.reshape(1, -1)
        if not self._frozen_watch.is_frozen(rows, frame.readbacks, setpoints, is_dithered=is_dithered):
            return ""
        return (
            "frozen frame: its profile repeats" if frame.sizes is None else "frozen frame: its sizes repeat"
        )
