"""The pulse period, measured from the frames' times, and waits in frames at that period."""

from collections import deque
from math import inf
from statistics import median

from beamwarden.config.patience import Patience

ASSUMED_PERIOD = 1 / 60  # s, while the frames' times tell none
REMEMBERED_INTERVALS = 9
LEAST_INTERVALS = 3  # so that one gap cannot be the median
SHORTEST_INTERVAL = 1e-6  # s; less is a repeated time, or a clock that was set back


class PulseRate:
    """Turns seconds into frames and back. The period is a median, so gaps and jumps do not change it."""

    def __init__(self, period: float = ASSUMED_PERIOD) -> None:
        self.period = period  # s between the frames that are seen
        self._last_time: float | None = None
        self._intervals: deque[float] = deque(maxlen=REMEMBERED_INTERVALS)

    def note(self, time: float | None) -> None:
        """Call once for each frame, with its time."""
        before = self._last_time
        self._last_time = time
        if time is None or before is None or not SHORTEST_INTERVAL <= time - before < inf:
            return
        self._intervals.append(time - before)
        if len(self._intervals) >= LEAST_INTERVALS:
            self.period = median(self._intervals)

    def frames(self, patience: Patience) -> int:
        """How many frames this wait lasts at the present period."""
        return max(patience.least_frames, round(patience.seconds / self.period))

    def in_words(self, frames: int) -> str:
        """How long this many frames take, as in `1.3 s`."""
        seconds = frames * self.period
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
