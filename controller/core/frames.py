"""A frame from the machine, and whether it can be trusted."""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.sensors import Sensors
from beamwarden.models.sensors.profile import Profile
from beamwarden.models.sensors.size import SizeMonitors

from .dither import UnseenDither

ABSURD_GRADIENT = 1e4  # T/m: no readback, and its powers could overflow
FROZEN_MOVES = 3  # fewer may be readbacks that lag behind the profile
REMEMBERED_FRAMES = 4096  # the longest replay that is recognised by its values
FINGERPRINT_SAMPLES = 256  # of a waveform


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
        self._tolerance = config.safety.readback_tolerance
        self._last_count: int | None = None
        self._seen: OrderedDict[int, None] = OrderedDict()
        self._anchor: Array = np.zeros(len(self._names))  # the readbacks after the last move
        self._unseen_moves = 0
        self._last_measured: Array = np.empty(0)
        self._cycled_frames = 0  # that repeat an older frame than the last
        self._dither = UnseenDither(config.machine.lag)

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
        repeated = self._repeated_row(frame)
        before = self._last_measured
        self._last_measured = frame.measured
        if setpoints is not None:
            self._dither.note(setpoints, frame.readbacks, is_suspect=is_dithered and repeated is not None)
        if repeated is None:
            self._anchor = frame.readbacks
            self._unseen_moves = 0
            self._cycled_frames = 0
            return ""
        has_cycled = frame.sizes is not None and not np.array_equal(frame.sizes, before, equal_nan=True)
        may_recur = is_dithered and self._dither.has_just_returned
        if has_cycled and not may_recur:
            self._cycled_frames += 1

        # Noise never repeats. A noise-free measurement may, but only while the magnets stand still.
        if (np.abs(frame.readbacks - self._anchor) > self._tolerance)[self._watched].any():
            self._anchor = frame.readbacks
            self._unseen_moves += not may_recur
        is_replay = self._cycled_frames >= FROZEN_MOVES if frame.sizes is not None else _is_noisy(repeated)
        if self._unseen_moves >= FROZEN_MOVES or is_replay or self._dither.is_overdue:
            return (
                "frozen frame: its profile repeats"
                if frame.sizes is None
                else "frozen frame: its sizes repeat"
            )
        return ""

    def _repeated_row(self, frame: Frame) -> Array | None:
        """A waveform, or the set of sizes, that an earlier frame had too."""
        if frame.sizes is not None and not np.isfinite(frame.sizes).any():
            return None
        rows = frame.measured if frame.sizes is None else frame.sizes.reshape(1, -1)
        repeated = None
        for number, row in enumerate(rows):
            fingerprint = hash((number, row[:: 1 + len(row) // FINGERPRINT_SAMPLES].tobytes()))
            if fingerprint in self._seen:
                repeated = row
            self._seen[fingerprint] = None
        while len(self._seen) > REMEMBERED_FRAMES * len(rows):
            self._seen.popitem(last=False)
        return repeated


def _is_noisy(samples: Array) -> bool:
    """White noise turns the curvature round at three samples in four; an envelope seldom does."""
    curvature = np.diff(samples, 2)
    rounding = 1e-6 * np.abs(samples).max()  # of single precision
    turns = (curvature[1:] * curvature[:-1] < -(rounding**2)).mean()
    return bool(turns > 0.5)
