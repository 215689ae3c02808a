"""Sorts the readings of many PVs into beam pulses, and knows how long each pulse is worth waiting for.

A reading belongs to the pulse that has its timestamp. If none has, it joins the pulse that was under way at
its moment, unless its PV is in that already: then it opens the next. All that is known of the timing comes
from the last few pulses, so a change heals by itself. There is no I/O here, and no clock.
"""

import logging
import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from itertools import islice

from beamwarden.config.machine import Timing

from ..channel_access.channel import Sample
from .habits import REMEMBERED_READINGS, Habit

REMEMBERED_PULSES = 128  # a reading that comes later than this many is sorted by its arrival
QUIET_SHARE = 0.55  # of the period: this much silence ends a pulse; over half, so a period has it only once
BURST_SHARE = 0.25  # of the period: how far the readings of one pulse usually spread, at most
SHORTEST_PERIOD = 1e-4  # s
MARGINS = (0.002, 0.01)  # s, the least and the most
DELAY_FACTOR = 1.25  # times a PV's longest recent delay
LONGEST_WAIT = 0.1  # s, or half a period or the declared delay if that is more
DISPUTES_BORNE = 3  # among the last DISPUTE_MEMORY pulses, before `stamps: pulse` is doubted
DISPUTE_MEMORY = 32
WARNING_PAUSE = 600.0  # s

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Pulse:
    count: int
    timestamp: float  # of its first reading, by that server's clock
    opened: float  # s, by time.monotonic
    first: float  # the moment of its first reading, likewise
    last: float
    readbacks: set[int]  # the readback PVs that have posted for it
    readings: dict[int, Sample] = field(default_factory=dict)  # by the index of the PV
    is_disputed: bool = False  # a reading came with it, but with another timestamp

    @property
    def is_mostly_polled(self) -> bool:
        return sum(sample.polled for sample in self.readings.values()) > len(self.readings) / 2


class PulseSorter:
    def __init__(self, monitors: int, readbacks: int, tolerance: float, timing: Timing) -> None:
        """The first two count PVs. Timestamps within `tolerance` seconds are those of one pulse."""
        self.habits = [Habit() for _ in range(monitors)]
        self.pulses: deque[Pulse] = deque(maxlen=REMEMBERED_PULSES)  # newest first
        self.period = math.inf  # s

        self._timing = timing
        self._tolerance = tolerance
        self._readback_count = readbacks
        self._readback_delays: deque[float] = deque(maxlen=REMEMBERED_READINGS * readbacks)
        self._early_readbacks: set[int] = set()
        self._warned = -math.inf

    def add(self, index: int, sample: Sample) -> Pulse | None:
        """Returns its pulse; None if that was passed over, or for a read that has overtaken the posts."""
        habit = self.habits[index]
        habit.hear(sample, by_arrival=self._timing.stamps == "own")
        pulse = self._stamped(sample) if habit.has_new_stamp else None
        if pulse is None or index in pulse.readings:
            pulse = self._by_moment(index, sample, habit.moment)
            if pulse is None:
                return None
            pulse.last = max(pulse.last, habit.moment)

        pulse.readings[index] = sample
        habit.note(sample, pulse.count, pulse.opened)
        if len(habit.delays) == REMEMBERED_READINGS and min(habit.delays) > (self._timing.delay or math.inf):
            self._warn(sample, "readings come later than machine.timing.delay says")
        return pulse

    def add_readback(self, index: int, sample: Sample) -> None:
        """Readbacks make no pulse. But where they trail the sizes, a pulse must wait for them."""
        pulse = self._stamped(sample)
        if pulse is None and self.pulses and sample.arrived <= self.end(self.pulses[0]):
            pulse = self.pulses[0]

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
        delays = [max(self.habits[index].delays, default=0.0) for index in self.missing(pulse)]
        declared = (self._timing.delay or 0.0) if delays else 0.0
        if len(pulse.readbacks) < self._readback_count:
            delays += [delay for delay in self._readback_delays if 0 <= delay <= self.longest_wait]
            before = islice((one for one in self.pulses if one.count < pulse.count), REMEMBERED_READINGS)
            if sum(len(one.readbacks) == self._readback_count for one in before) == REMEMBERED_READINGS:
                delays.append(self.period)  # they have not failed of late, so they are only held up
        if not delays:
            return pulse.opened
        usual = min(DELAY_FACTOR * max(delays) + self._margin, self.longest_wait)
        return pulse.opened + max(usual, declared)

    def end(self, pulse: Pulse) -> float:
        """A readback that arrives after this, by time.monotonic, is of a later pulse."""
        return max(pulse.opened, pulse.last) + self._margin

    @property
    def longest_wait(self) -> float:
        half_period = self.period / 2 if math.isfinite(self.period) else 0.0
        return max(LONGEST_WAIT, half_period, self._timing.delay or 0.0)

    @property
    def _margin(self) -> float:
        return min(max(BURST_SHARE * self.period, MARGINS[0]), MARGINS[1])

    def _stamped(self, sample: Sample) -> Pulse | None:
        alike = (one for one in self.pulses if abs(one.timestamp - sample.timestamp) <= self._tolerance)
        return None if self._timing.stamps == "own" else next(alike, None)

    def _by_moment(self, index: int, sample: Sample, moment: float) -> Pulse | None:
        if not self.pulses:
            return self._open(sample, moment)
        newest = self.pulses[0]
        pulse = next((one for one in self.pulses if moment >= one.first - BURST_SHARE * self.period), None)
        if pulse and index not in pulse.readings and moment - pulse.last <= QUIET_SHARE * self.period:
            pulse.is_disputed = True
            if self._timing.stamps != "pulse":
                return pulse
            if sum(one.is_disputed for one in islice(self.pulses, DISPUTE_MEMORY)) > DISPUTES_BORNE:
                self._warn(sample, "the readings of a pulse do not share a timestamp, so arrival decides")
                return pulse

        posts_are_coming = sample.arrived - newest.opened <= LONGEST_WAIT and not newest.is_mostly_polled
        if pulse is not newest or (sample.polled and posts_are_coming):
            return None
        return self._open(sample, moment)

    def _open(self, sample: Sample, moment: float) -> Pulse:
        count = self.pulses[0].count + 1 if self.pulses else 1
        lively = [own for own in self.habits if own.intervals and count - own.count <= REMEMBERED_READINGS]
        quickest = min((statistics.median_high(own.intervals) for own in lively), default=self.period)
        self.period = max(quickest, SHORTEST_PERIOD)

        self.pulses.appendleft(
            Pulse(count, sample.timestamp, sample.arrived, moment, moment, self._early_readbacks)
        )
        self._early_readbacks = set()
        return self.pulses[0]

    def _warn(self, sample: Sample, text: str) -> None:
        if sample.arrived - self._warned > WARNING_PAUSE:
            self._warned = sample.arrived
            log.warning("%s; check the IOCs' clocks, machine.match_tolerance and machine.timing", text)
