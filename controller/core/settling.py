"""Whether the supplies have reached the setpoints, and whether one never will."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array

EXACT = 1e-6  # T/m; single precision rounds by less
NEAR_FRAMES = 2  # a step may be smaller than the tolerance, so the first near frame may predate it
PROGRESS_SHARE = 0.25  # of the tolerance: a smaller gain may be noise


class Settling:
    """Follows the readbacks after one write. Locked magnets are not the controller's to wait for."""

    def __init__(self, config: Config) -> None:
        self._safety = config.safety
        self._watched = np.array([not magnet.locked for magnet in config.magnet_limits()])
        self.restart()

    def restart(self) -> None:
        self._near_frames = self._stalled_frames = 0
        self._closest: Array | float = np.inf
        self.stuck: int | None = None  # the magnet that has come no closer for too long

    def settled(self, setpoints: Array, readbacks: Array) -> bool:
        tolerance = self._safety.readback_tolerance
        gaps = np.abs(readbacks - setpoints) * self._watched
        worst = gaps.max()
        if worst <= tolerance:
            self._near_frames += 1
            return bool(worst <= EXACT) or self._near_frames >= NEAR_FRAMES
        closer = (gaps > tolerance) & (gaps < self._closest - PROGRESS_SHARE * tolerance)
        self._closest = np.where(closer, gaps, self._closest)
        self._stalled_frames = 0 if closer.any() else self._stalled_frames + 1
        if self._stalled_frames >= self._safety.follow_frames:
            self.stuck = int(gaps.argmax())
        return False
