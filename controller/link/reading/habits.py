"""What one PV's last few readings show: how often it reports, how late, and where its clock stands."""

import statistics
from collections import deque

from ..channel_access.channel import Sample

REMEMBERED_READINGS = 8
CLOCK_MEMORY = 1.0  # s; also the longest that a clock which was set back can mislead
MISSES_BORNE = 2  # after this many of its usual gaps, a PV is no longer waited for


class Habit:
    def __init__(self) -> None:
        self.count = 0  # of the last pulse that it had a reading for
        self.delays: deque[float] = deque(maxlen=REMEMBERED_READINGS)  # s after a pulse's first reading
        self.intervals: deque[float] = deque(maxlen=REMEMBERED_READINGS)  # s
        self.moment = 0.0  # when its newest reading would have arrived had nothing held it up
        self.has_new_stamp = True
        self._samples: deque[Sample] = deque(maxlen=2 * REMEMBERED_READINGS)
        self._gaps: deque[int] = deque([1], maxlen=REMEMBERED_READINGS)  # pulses

    def hear(self, sample: Sample, *, by_arrival: bool) -> None:
        """A server may send updates in batches. The quickest recent one shows how late the rest are."""
        before = self._samples[-1] if self._samples else None
        if before and (by_arrival or sample.timestamp <= before.timestamp):
            self._samples.clear()
        self._samples.append(sample)
        recent = (one for one in self._samples if sample.arrived - one.arrived < CLOCK_MEMORY)
        moment = min(one.arrived + (sample.timestamp - one.timestamp) for one in recent)

        if before:
            self.intervals.append(moment - self.moment)
            self.has_new_stamp = sample.timestamp != before.timestamp
        self.moment = moment

    def note(self, sample: Sample, count: int, opened: float) -> None:
        """It is a reading of the pulse with this count, whose first one arrived at `opened`."""
        if sample.polled:  # it updates without posting, and may do so for every pulse
            self._gaps.append(1)
        else:
            self._gaps.append(max(1, count - self.count))
            self.delays.append(sample.arrived - opened)
        self.count = count

    def is_due(self, count: int, period: float) -> bool:
        under_way = max(self.delays, default=0.0) // period  # earlier readings that cannot have come yet
        longest_gap = MISSES_BORNE * statistics.median_high(self._gaps) + under_way
        return min(self._gaps) <= count - self.count <= longest_gap
