"""Sorts the readings of many scalar PVs into beam pulses, and knows how long each pulse is worth waiting for.

A reading belongs to the pulse that has its timestamp. If none has, it joins the pulse that was under way at
its moment, unless its PV is in that already or the PVs had paused: then it opens the next.
There is no I/O here, and no clock.
"""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..channel_access.channel import Sample
from .habits import REMEMBERED_READINGS, Clocks, Habit

REMEMBERED_PULSES = 128  # a reading that comes later than this many is sorted by its arrival
REMEMBERED_INTERVALS = 63
USUAL_QUIET_SHARE = 0.7  # of the usual pause between pulses: after this much silence, the next one begins
QUIET_SHARES = (0.15, 0.6)  # of the period: the least and the most that this may be
LONGEST_SHARE = 0.85  # of the period: the longest that a pulse takes from its first reading to its last
BURST_SHARE = 0.25  # of the period: how far the readings of one pulse usually spread, at most
SHORTEST_PERIOD = 1e-4  # s
SHORTEST_MARGIN = 0.002  # s
LONGEST_MARGIN = 0.01  # s
DELAY_FACTOR = 1.25  # times a PV's longest recent delay
LONGEST_WAIT = 0.1  # s, or half a period if that is more


@dataclass(eq=False)
class Pulse:
    count: int
    timestamp: float  # of its first reading, by that server's clock
    opened: float  # s, by time.monotonic
    first: float  # the moment of its first reading, likewise
    last: float
    timing: object  # that of the first reading's PV
    longest_quiet: float  # s, before it or within it
    readings: dict[int, Sample] = field(default_factory=dict)  # by the index of the PV
    readbacks: set[int] = field(default_factory=set)  # the readback PVs that have posted for it

    @property
    def is_mostly_polled(self) -> bool:
        return sum(sample.polled for sample in self.readings.values()) > len(self.readings) / 2


class PulseSorter:
    def __init__(self, monitors: int, readbacks: int, tolerance: float) -> None:
        """The first two count PVs. Timestamps within `tolerance` seconds are those of one pulse."""
        self.habits = [Habit() for _ in range(monitors)]
        self.period = math.inf  # s
        self.open: deque[Pulse] = deque()  # oldest first
        self.late: dict[int, Pulse] = {}  # PVs whose newest reading missed its pulse, and that pulse

        self._tolerance = tolerance
        self._quiet = math.inf  # s
        self._pulses: deque[Pulse] = deque(maxlen=REMEMBERED_PULSES)
        self._intervals: deque[float] = deque(maxlen=REMEMBERED_INTERVALS)
        self._clocks = Clocks()
        self._readback_count = readbacks
        self._readback_delays: deque[float] = deque(maxlen=REMEMBERED_READINGS * readbacks)
        self._early_readbacks: set[int] = set()

    def add(self, index: int, sample: Sample) -> None:
        habit = self.habits[index]
        if habit.last is not None:
            stamped = sample.timestamp - habit.last.timestamp  # unlike arrivals, immune to our own pauses
            self._intervals.append(stamped if stamped > 0 else sample.arrived - habit.last.arrived)

        self._clocks.note(index, sample)
        if (pulse := self._pulse_of(index, sample)) is None:
            return
        pulse.readings[index] = sample
        habit.note(sample, pulse.count, pulse.opened)

        if pulse in self.open:
            self.late.pop(index, None)
        else:
            self.late[index] = pulse

    def add_readback(self, index: int, sample: Sample) -> None:
        """Readbacks make no pulse. But where they trail the sizes, a pulse must wait for them."""
        self._clocks.note(("readback", index), sample)
        moment = self._clocks.moment(("readback", index), sample)
        pulse = self._stamped(sample)
        if pulse is None and (near := self._under_way(moment)) and moment <= near.last + self._margin:
            pulse = near

        if pulse is None or index in pulse.readbacks:
            self._early_readbacks.add(index)
            self._readback_delays.append(-math.inf)
        else:
            pulse.readbacks.add(index)
            self._readback_delays.append(sample.arrived - pulse.opened)

    def readback_of(self, pulse: Pulse, index: int, samples: Sequence[Sample]) -> Sample:
        """The newest that is not of a later pulse, for a readback that shares no timestamps with them."""
        for sample in reversed(samples):
            if sample.polled or self._clocks.moment(("readback", index), sample) <= pulse.last + self._margin:
                return sample
        return samples[0]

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
        if not self._has_readbacks(pulse):
            delays += [delay for delay in self._readback_delays if 0 <= delay <= self.longest_wait]
            before = self._recent(skipped=len(self.open))
            if len(before) == REMEMBERED_READINGS and all(map(self._has_readbacks, before)):
                delays.append(self.period)  # they have never failed, so they are only held up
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

    def _pulse_of(self, index: int, sample: Sample) -> Pulse | None:
        """None for one of a pulse that has been passed over, or for a read that has overtaken the posts."""
        habit = self.habits[index]
        moment = self._clocks.moment(index, sample)
        pulse = self._stamped(sample)
        if pulse is not None and pulse.timestamp == sample.timestamp:
            habit.timing = pulse.timing

        if pulse is None and self._pulses:
            newest = self._pulses[-1]
            ahead = sample.timestamp - newest.timestamp
            is_other_pulse = habit.timing is newest.timing and abs(ahead) > BURST_SHARE * self.period
            if is_other_pulse and ahead < 0 and habit.last and habit.last.timestamp < sample.timestamp:
                return None
            pulse = None if is_other_pulse else self._under_way(moment, habit)

        if pulse is None or index in pulse.readings:
            if sample.polled and self._posts_are_coming(sample.arrived):
                return None
            pulse = self._open(sample, moment, habit.timing)
            pause = pulse.longest_quiet
        else:
            pause = moment - pulse.last
        habit.pauses.append(pause)
        habit.phases.append(moment - pulse.first)
        pulse.longest_quiet = max(pulse.longest_quiet, pause)
        pulse.last = max(pulse.last, moment)
        return pulse

    def _stamped(self, sample: Sample) -> Pulse | None:
        for pulse in reversed(self._pulses):
            if sample.timestamp > pulse.timestamp + self._tolerance:
                break
            if sample.timestamp >= pulse.timestamp - self._tolerance:
                return pulse
        return None

    def _posts_are_coming(self, now: float) -> bool:
        if not self._pulses or now - self._pulses[-1].opened > LONGEST_WAIT:
            return False
        return not self._pulses[-1].is_mostly_polled

    def _has_readbacks(self, pulse: Pulse) -> bool:
        return len(pulse.readbacks) == self._readback_count

    def _under_way(self, moment: float, habit: Habit | None = None) -> Pulse | None:
        begun = (one for one in reversed(self._pulses) if moment >= one.first - BURST_SHARE * self.period)
        if (pulse := next(begun, None)) is None:
            return None
        is_over = moment - pulse.last > self._quiet or moment - pulse.first > LONGEST_SHARE * self.period
        return None if is_over and not (habit and self._is_next_in_turn(habit, pulse)) else pulse

    def _is_next_in_turn(self, habit: Habit, pulse: Pulse) -> bool:
        """Then a pause before its reading is a server that stalled, and no end of the pulse."""
        if not habit.phases:
            return False
        others = [self.habits[index] for index in pulse.readings]
        longest_pause = max(self._quiet, *(statistics.median_low(other.pauses) for other in others))
        reached = max(statistics.median(other.phases) for other in others)
        is_usual_opener = statistics.median_low(habit.pauses) > longest_pause
        return statistics.median(habit.phases) >= reached and not is_usual_opener

    def _open(self, sample: Sample, moment: float, timing: object) -> Pulse:
        if self._intervals:
            self.period = max(statistics.median_low(self._intervals), SHORTEST_PERIOD)
            usual = statistics.median(one.longest_quiet for one in self._recent())
            shortest, longest = (share * self.period for share in QUIET_SHARES)
            self._quiet = min(max(USUAL_QUIET_SHARE * usual, shortest), longest)

        count = self._pulses[-1].count + 1 if self._pulses else 1
        quiet = moment - self._pulses[-1].last if self._pulses else math.inf
        pulse = Pulse(count, sample.timestamp, sample.arrived, moment, moment, timing, quiet)
        pulse.readbacks = self._early_readbacks
        self._early_readbacks = set()
        self._pulses.append(pulse)
        self.open.append(pulse)
        return pulse

    def _recent(self, skipped: int = 0) -> list[Pulse]:
        return list(itertools.islice(reversed(self._pulses), skipped, skipped + REMEMBERED_READINGS))
