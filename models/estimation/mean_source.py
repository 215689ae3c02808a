"""The source to tune for: the present one if it is likely to last, or else the mean of the recent ones."""

from collections import deque

from beamwarden.models.arrays import Array

LASTING_FRAMES = 8  # a source that lasts for fewer is gone before tuning for it has paid
REMEMBERED_JUMPS = 4
LONGEST_MEAN = 300  # frames


class MeanSource:
    def __init__(self, source: Array) -> None:
        self._lifetimes: deque[int] = deque(maxlen=REMEMBERED_JUMPS)  # in frames, of the last sources
        self._age = LASTING_FRAMES  # of the present one
        self._mean = source
        self._frames = 0  # in that mean

    @property
    def stand_in(self) -> Array | None:
        """The source to tune for in place of the present one, if that is not likely to last."""
        do_jumps_last = min(self._lifetimes, default=LASTING_FRAMES) >= LASTING_FRAMES
        return None if do_jumps_last or self._age >= LASTING_FRAMES else self._mean

    def note(self, source: Array, *, has_jumped: bool) -> None:
        """Call for each frame, with the source as it was fitted."""
        if has_jumped:
            self._lifetimes.append(self._age)
            self._age = 0
        self._age += 1
        if self._age >= LASTING_FRAMES:
            self._mean = source
            self._frames = min(self._age, 4 * LASTING_FRAMES)
            return
        self._frames = min(self._frames + 1, LONGEST_MEAN)
        self._mean = self._mean + (source - self._mean) / self._frames
