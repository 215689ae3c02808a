"""Whether the supplies have reached the setpoints, and whether one never will."""

from typing import NamedTuple

import numpy as np

from beamwarden.models.arrays import Array

from .decision import Mask
from .limiter import Limiter
from .pulse_rate import PulseRate

EXACT = 1e-6  # T/m; single precision rounds by less
NEAR_FRAMES = 2  # a step may be smaller than the tolerance, so the first near frame may predate it
LATE_FRAMES = 12  # near frames to wait for readbacks that plainly show the setting before
USUAL_MARGIN = 1.5  # times the miss that noise and rounding left last time
PROGRESS_SHARE = 0.25  # of the tolerance: a smaller gain may be noise
USED_UP = 1 - 1e-10  # of a patience; its shares are rounded


class Progress:
    """Counts, for each supply beyond its tolerance, the frames since it last came closer."""

    def __init__(self, limiter: Limiter) -> None:
        self._limiter = limiter
        self._closest = np.full(len(limiter.names), np.inf)
        self.stalled_frames = np.zeros(len(limiter.names), dtype=int)
        self._patience_used = np.zeros(len(limiter.names))  # a share, as the rate may change meanwhile

    def restart(self) -> None:
        self._closest.fill(np.inf)
        self.stalled_frames.fill(0)
        self._patience_used.fill(0)

    def note(self, gaps: Array, rate: PulseRate) -> Mask:
        """Call once a frame. Returns the supplies that have stalled for longer than they may."""
        tolerance = self._limiter.tolerance
        far = gaps > tolerance
        closer = far & (gaps < self._closest - PROGRESS_SHARE * tolerance)

        self._closest[closer] = gaps[closer]
        self.stalled_frames[far] += 1  # not reset while near: a readback may swing through its setpoint
        self.stalled_frames[closer] = 0

        self._patience_used[far] += [
            1 / rate.frames(self._limiter.follow_patience[i]) for i in far.nonzero()[0]
        ]
        self._patience_used[closer] = 0
        return far & (self._patience_used >= USED_UP)


class _Settled(NamedTuple):
    setpoints: Array
    readbacks: Array


class Settling:
    """Follows the readbacks after one write."""

    def __init__(self, limiter: Limiter, rate: PulseRate) -> None:
        self._limiter = limiter
        self._rate = rate
        self._progress = Progress(limiter)
        self._last: _Settled | None = None
        self._usual_miss = 0.0
        self.restart()

    def restart(self) -> None:
        self._progress.restart()
        self._near_frames = 0
        self.stuck: int | None = None  # the supply that has come no closer for too long

    def settled(self, setpoints: Array, readbacks: Array) -> bool:
        gaps = np.abs(readbacks - setpoints)
        if not self._limiter.has_arrived(setpoints, readbacks).all():
            stuck = self._progress.note(gaps, self._rate)
            self.stuck = int((gaps * stuck).argmax()) if stuck.any() else None
            return False

        self._near_frames += 1
        worst_gap = float(gaps.max())
        miss = self._miss(setpoints, readbacks, worst_gap)
        needed = 1 if miss <= EXACT else self._near_frames_needed(setpoints, readbacks, miss)
        if self._near_frames < needed:
            return False

        if needed > 1 or worst_gap <= EXACT:
            self._usual_miss = miss
        self._last = _Settled(setpoints, readbacks)
        return True

    def _miss(self, setpoints: Array, readbacks: Array, worst_gap: float) -> float:
        """By how much the readbacks miss the setpoints, T/m, not counting an offset that they had before."""
        if self._last is None or worst_gap <= EXACT:
            return worst_gap
        offsets = self._last.readbacks - self._last.setpoints
        return min(worst_gap, float(np.abs(readbacks - setpoints - offsets).max()))

    def _near_frames_needed(self, setpoints: Array, readbacks: Array, miss: float) -> int:
        """Being near proves little after a small step, so ask also whether the readbacks took that step."""
        if self._last is None:
            return NEAR_FRAMES
        step = setpoints - self._last.setpoints
        usual = USUAL_MARGIN * self._usual_miss

        took_most_of_it = (readbacks - self._last.readbacks) @ step >= step @ step / 2
        if took_most_of_it:
            return 1 if miss <= usual else NEAR_FRAMES

        would_show = np.abs(step).max() > 2 * usual
        return LATE_FRAMES if would_show else NEAR_FRAMES
