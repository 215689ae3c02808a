"""A frame from the machine, and whether it can be trusted."""

from dataclasses import dataclass

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import CHANNELS, Array, Binning

ABSURD = 1e4  # m, rad or T/m: no measurement, and its powers could overflow
DARK_SHARE = 1e-3  # of the pipe radius: a mean size below this is a detector without beam
DARK_STRETCHES = 8  # of the line, each of which must show beam: it may have been stopped half way
FROZEN_MOVES = 3  # fewer may be readbacks that lag behind the profile


@dataclass(frozen=True)
class Frame:
    """One beam pulse in SI units: a readback for each magnet, and a profile of shape (4, points)."""

    count: int
    beam_on: bool
    readbacks: Array
    profile: Array


class FrameCheck:
    """Judges each frame by itself and against the one before."""

    def __init__(self, config: Config) -> None:
        self._names = config.line.names
        self._shape = (CHANNELS, config.line.points)
        self._dark_size = DARK_SHARE * config.line.pipe_radius
        self._stretches = Binning(config.line.points, DARK_STRETCHES)
        self._tolerance = config.safety.readback_tolerance
        self._last: Frame | None = None
        self._anchor: Array = np.zeros(len(self._names))  # the readbacks after the last move
        self._unseen_moves = 0

    def problem(self, frame: Frame) -> str:
        """Why the frame is unusable; empty if it is good."""
        return self._malformed(frame) or self._frozen(frame)

    def _malformed(self, frame: Frame) -> str:
        if frame.profile.shape != self._shape or frame.readbacks.shape != (len(self._names),):
            return "frame has the wrong length"
        if not frame.beam_on:
            return "no beam"
        if not (plausible := np.abs(frame.readbacks) < ABSURD).all():
            return f"{self._names[plausible.argmin()]} readback is NaN or out of range"
        if not -ABSURD < frame.profile.min() <= frame.profile.max() < ABSURD:
            return "profile holds NaN or is out of range"
        if self._stretches(frame.profile[:2]).min() < self._dark_size:
            return "no beam in the profile"
        return ""

    def _frozen(self, frame: Frame) -> str:
        last, self._last = self._last, frame
        if last is not None and frame.count == last.count:
            return "frozen frame: its count repeats"
        if last is None or not (same := (frame.profile == last.profile).all(axis=1)).any():
            self._anchor, self._unseen_moves = frame.readbacks, 0
            return ""
        # Noise never repeats. A noise-free profile may, but only while the magnets stand still.
        if np.abs(frame.readbacks - self._anchor).max() > self._tolerance:
            self._anchor, self._unseen_moves = frame.readbacks, self._unseen_moves + 1
        if self._unseen_moves >= FROZEN_MOVES or _is_noisy(frame.profile[same.argmax()]):
            return "frozen frame: its profile repeats"
        return ""


def _is_noisy(samples: Array) -> bool:
    """White noise turns the curvature round at three samples in four; an envelope seldom does."""
    curvature = np.diff(samples, 2)
    rounding = 1e-6 * np.abs(samples).max()  # of single precision
    turns = (curvature[1:] * curvature[:-1] < -(rounding**2)).mean()
    return bool(turns > 0.5)
