"""Whether the supplies have reached the setpoints, and whether one never will."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

EXACT = 1e-6  # T/m; single precision rounds by less
NEAR_FRAMES = 2  # a step may be smaller than the tolerance, so the first near frame may predate it
LATE_FRAMES = 12  # near frames to wait for readbacks that plainly show the setting before
USUAL_MARGIN = 1.5  # times the gap that noise and rounding left last time
PROGRESS_SHARE = 0.25  # of the tolerance: a smaller gain may be noise


class Settling:
    """Follows the readbacks after one write. Locked magnets are not the controller's to wait for."""

    def __init__(self, config: Config) -> None:
        self._safety = config.safety
        self._watched = np.logical_not(config.locks())
        self._shown: tuple[Array, Array] | None = None  # setpoints and readbacks, when last settled
        self._usual_gap = 0.0
        self.restart()

    def restart(self) -> None:
        self._near_frames = self._stalled_frames = 0
        self._closest: Array | float = np.inf
        self.stuck: int | None = None  # the magnet that has come no closer for too long

    def settled(self, setpoints: Array, readbacks: Array) -> bool:
        gaps = np.abs(readbacks - setpoints) * self._watched
        if (worst := float(gaps.max())) > self._safety.readback_tolerance:
            self._watch_progress(gaps)
            return False
        self._near_frames += 1
        needed = 1 if worst <= EXACT else self._near_frames_needed(setpoints, readbacks, worst)
        if self._near_frames < needed:
            return False
        if needed > 1 or worst <= EXACT:
            self._usual_gap = worst
        self._shown = setpoints, readbacks
        return True

    def _near_frames_needed(self, setpoints: Array, readbacks: Array, worst: float) -> int:
        """Being near proves little after a small step, so ask also whether the readbacks took that step."""
        if self._shown is None:
            return NEAR_FRAMES
        step = (setpoints - self._shown[0]) * self._watched
        if (readbacks - self._shown[1]) @ step >= step @ step / 2:
            return 1 if worst <= USUAL_MARGIN * self._usual_gap else NEAR_FRAMES
        return LATE_FRAMES if np.abs(step).max() > 2 * USUAL_MARGIN * self._usual_gap else NEAR_FRAMES

    def _watch_progress(self, gaps: Array) -> None:
        tolerance = self._safety.readback_tolerance
        closer = (gaps > tolerance) & (gaps < self._closest - PROGRESS_SHARE * tolerance)
        self._closest = np.where(closer, gaps, self._closest)
        self._stalled_frames = 0 if closer.any() else self._stalled_frames + 1
        if self._stalled_frames >= self._safety.follow_frames:
            self.stuck = int(gaps.argmax())
