"""Sorts the readings of many scalar PVs into beam pulses, and knows how long each pulse is worth waiting for.

A reading belongs to the pulse that has its timestamp. If none has, it joins the newest pulse, unless its PV
is in that already or the PVs have been quiet for most of a period: then it opens the next.
There is no I/O here, and no clock.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field

from .channel import Sample

REMEMBERED_PULSES = 128  # a reading that comes later than this many is sorted by its arrival
REMEMBERED_READINGS = 8  # of each PV, to learn its habits from
REMEMBERED_INTERVALS = 63
QUIET_SHARE = 0.6  # of the period: after this much silence, the next pulse begins
BURST_SHARE = 0.25  # of the period: how far the readings of one pulse usually spread, at most
SHORTEST_PERIOD = 1e-4  # s
SHORTEST_MARGIN = 0.002  # s
LONGEST_MARGIN = 0.01  # s
DELAY_FACTOR = 1.25  # times a PV's longest recent delay
LONGEST_WAIT = 0.1  # s, or half a period if that is more
MISSES_BORNE = 2  # after this many of its usual gaps, a PV is no longer waited for


@dataclass(eq=False)
class Pulse:
    count: int
    timestamp: float  # of its first reading, by that server's clock
    opened: float  # s, by time.monotonic
    readings: dict[int, Sample] = field(default_factory=dict)  # by the index of the PV
    readbacks: set[int] = field(default_factory=set)  # the readback PVs that have posted for it


class Habit:
    """How often one PV reports, and how long after the first reading of a pulse."""

    def __init__(self) -> None:
        self.delays: deque[float] = deque(maxlen=REMEMBERED_READINGS)  # s
        self.gaps: deque[int] = deque([1], maxlen=REMEMBERED_READINGS)  # pulses
        self.last_count = 0
        self.last: Sample | None = None

    def note(self, pulse: Pulse, sample: Sample) -> None:
        if sample.polled:  # it updates without posting, and may do so for every pulse
            self.gaps.append(1)
        else:
            self.gaps.append(max(1, pulse.count - self.last_count))
            self.delays.append(sample.arrived - pulse.opened)
        self.last_count = pulse.count
        self.last = sample

    def is_due(self, count: int, period: float) -> bool:
        under_way = self.delay // period  # readings of earlier pulses that cannot have come yet
        longest_gap = MISSES_BORNE * statistics.median_high(self.gaps) + under_way
        return min(self.gaps) <= count - self.last_count <= longest_gap

    @property
    def delay(self) -> float:
        return max(self.delays, default=0.0)


class PulseSorter:
    def __init__(self, monitors: int, readbacks: int, tolerance: float) -> None:
        """The first two count PVs. Timestamps within `tolerance` seconds are those of one pulse."""
        self.habits = [Habit() for _ in range(monitors)]
        self.period = math.inf  # s
        self.open: deque[Pulse] = deque()  # oldest first
        self.late: dict[int, Pulse] = {}  # PVs whose newest reading missed its pulse, and that pulse

        self._tolerance = tolerance
        self._pulses: deque[Pulse] = deque(maxlen=REMEMBERED_PULSES)
        self._intervals: deque[float] = deque(maxlen=REMEMBERED_INTERVALS)
        self._last_arrival = -math.inf
        self._readback_count = readbacks
        self._readback_delays: deque[float] = deque(maxlen=REMEMBERED_READINGS * readbacks)
        self._early_readbacks: set[int] = set()

    def add(self, index: int, sample: Sample) -> None:
        habit = self.habits[index]
        if habit.last is not None:
            stamped = sample.timestamp - habit.last.timestamp  # unlike arrivals, immune to our own pauses
            self._intervals.append(stamped if stamped > 0 else sample.arrived - habit.last.arrived)

        pulse = self._stamped(sample) or self._ongoing(sample)
        if pulse is None or index in pulse.readings:
            pulse = self._open(sample)
        pulse.readings[index] = sample
        habit.note(pulse, sample)
        self._last_arrival = sample.arrived

        if pulse in self.open:
            self.late.pop(index, None)
        else:
            self.late[index] = pulse

    def add_readback(self, index: int, sample: Sample) -> None:
        """Readbacks make no pulse. But where they trail the sizes, a pulse must wait for them."""
        pulse = self._stamped(sample)
        if pulse is None and self._pulses and sample.arrived - self._pulses[-1].opened <= self._margin:
            pulse = self._pulses[-1]

        if pulse is None or index in pulse.readbacks:
            self._early_readbacks.add(index)
            self._readback_delays.append(-math.inf)
        else:
            pulse.readbacks.add(index)
            self._readback_delays.append(sample.arrived - pulse.opened)

    def missing(self, pulse: Pulse) -> list[int]:
        """The PVs that should report for this pulse, and have not."""
        return [
            index
            for index, habit in enumerate(self.habits)
            if index not in pulse.readings
            and habit.is_due(pulse.count, self.period)
            and min(habit.delays, default=0.0) <= self.longest_wait
        ]

    def deadline(self, pulse: Pulse) -> float:
        """When to stop waiting for more of it, by time.monotonic."""
        delays = [self.habits[index].delay for index in self.missing(pulse)]
        if len(pulse.readbacks) < self._readback_count:
            delays += [delay for delay in self._readback_delays if 0 <= delay <= self.longest_wait]
        if not delays:
            return pulse.opened
        return pulse.opened + min(DELAY_FACTOR * max(delays) + self._margin, self.longest_wait)

    def close(self) -> Pulse:
        """The oldest open pulse. What comes for it from now on is late."""
        return self.open.popleft()

    @property
    def longest_wait(self) -> float:
        return max(LONGEST_WAIT, self.period / 2) if math.isfinite(self.period) else LONGEST_WAIT

    @property
    def _margin(self) -> float:
        return min(max(BURST_SHARE * self.period, SHORTEST_MARGIN), LONGEST_MARGIN)

    def _stamped(self, sample: Sample) -> Pulse | None:
        for pulse in reversed(self._pulses):
            if sample.timestamp > pulse.timestamp + self._tolerance:
                break
            if sample.timestamp >= pulse.timestamp - self._tolerance:
                return pulse
        return None

    def _ongoing(self, sample: Sample) -> Pulse | None:
        if not self._pulses or sample.arrived - self._last_arrival > QUIET_SHARE * self.period:
            return None
        return self._pulses[-1]

    def _open(self, sample: Sample) -> Pulse:
        count = self._pulses[-1].count + 1 if self._pulses else 1
        pulse = Pulse(count, sample.timestamp, sample.arrived, readbacks=self._early_readbacks)
        self._early_readbacks = set()
        self._pulses.append(pulse)
        self.open.append(pulse)
        if self._intervals:
            self.period = max(statistics.median_low(self._intervals), SHORTEST_PERIOD)
        return pulse
