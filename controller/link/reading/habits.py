"""What is learned of one PV from its past readings: when it reports, and how its clock relates to ours."""

import math
import statistics
from collections import deque
from collections.abc import Hashable

from ..channel_access.channel import Sample

REMEMBERED_READINGS = 8
REMEMBERED_TRANSITS = 32
SAME_CLOCK = 0.2  # s; one server's PVs whose transits differ by less are stamped by the same clock
MISSES_BORNE = 2  # after this many of its usual gaps, a PV is no longer waited for


class Clocks:
    """A server may send many updates in one batch. The quickest recent one shows where its clock stands."""

    def __init__(self) -> None:
        self._transits: dict[Hashable, deque[float]] = {}  # by PV: s from timestamp to arrival
        self._timestamps: dict[Hashable, float] = {}
        self._quickest: dict[Hashable, dict[Hashable, float]] = {}  # by server and PV

    def note(self, pv: Hashable, sample: Sample) -> None:
        transits = self._transits.setdefault(pv, deque(maxlen=REMEMBERED_TRANSITS))
        quickest = self._quickest.setdefault(sample.server, {})
        if sample.timestamp <= self._timestamps.get(pv, math.inf):  # it stands still, or was set back
            transits.clear()
            quickest.pop(pv, None)
        else:
            transits.append(sample.arrived - sample.timestamp)
            quickest[pv] = min(transits)
        self._timestamps[pv] = sample.timestamp

    def moment(self, pv: Hashable, sample: Sample) -> float:
        """When the sample would have arrived had nothing held it up, by time.monotonic."""
        quickest = self._quickest.get(sample.server, {})
        if (own := quickest.get(pv)) is None:
            return sample.arrived
        transit = min(quickest.values())
        if transit <= own - SAME_CLOCK:  # seldom: this server's PVs are stamped by several clocks
            transit = min(other for other in quickest.values() if other > own - SAME_CLOCK)
        return min(sample.timestamp + transit, sample.arrived)


class Habit:
    """How often a PV reports, and how long after the first reading of a pulse."""

    def __init__(self) -> None:
        self.timing = object()  # the same for PVs that have shown the very same timestamp
        self.delays: deque[float] = deque(maxlen=REMEMBERED_READINGS)  # s
        self.phases: deque[float] = deque(maxlen=REMEMBERED_READINGS)  # s; the delays, by moments
        self.pauses: deque[float] = deque(maxlen=REMEMBERED_READINGS)  # s without any reading before its own
        self.last: Sample | None = None
        self._gaps: deque[int] = deque([1], maxlen=REMEMBERED_READINGS)  # pulses
        self._last_count = 0

    def note(self, sample: Sample, count: int, opened: float) -> None:
        """It is a reading of the pulse with this count, whose first one arrived at `opened`."""
        if sample.polled:  # it updates without posting, and may do so for every pulse
            self._gaps.append(1)
        else:
            self._gaps.append(max(1, count - self._last_count))
            self.delays.append(sample.arrived - opened)
        self._last_count = count
        self.last = sample

    def is_due(self, count: int, period: float) -> bool:
        under_way = self.delay // period  # readings of earlier pulses that cannot have come yet
        longest_gap = MISSES_BORNE * statistics.median_high(self._gaps) + under_way
        return min(self._gaps) <= count - self._last_count <= longest_gap

    @property
    def delay(self) -> float:
        return max(self.delays, default=0.0)
