"""Frames from size monitors: one for each pulse, with NaN for every monitor that has nothing new to say."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.models.arrays import Array

from ..channel_access.channel import Sample
from .inputs import Input
from .pulses import Pulse, PulseSorter
from .readbacks import Readbacks, in_force

POLL_WAIT = 0.005  # s for the answers, when monitors that were due are asked
SILENT_SECONDS = 0.5  # between two polls of a monitor that is not due
QUIET_PERIODS = 2  # without any reading, before all the monitors are polled
PAUSE_SHARE = 0.25  # of the time without a frame: the pause between two such polls
LONGEST_PAUSE = 1.0  # s
PROBES_PER_PERIOD = 3  # polls of one monitor, to see each pulse while none of them posts
SHORTEST_PROBE_GAP = 0.004  # s
LONGEST_PROBE_GAP = 0.05  # s
ASSUMED_LAG = 5  # pulses, unless the config gives it


class MonitorSource:
    """Holds the newest frame alone: a controller that is late gains nothing from older ones.

    A record posts only when its value changes by more than its deadband. So a silent monitor is read,
    and has a new reading if its timestamp has moved on.
    """

    def __init__(self, config: Config, on_frame: Callable[[], None]) -> None:
        machine = config.machine
        self.signals = machine.monitor_signals(config.line)
        self.beam = [
            Input(own.signal.pv, 1, partial(self._reading_came, index))
            for index, own in enumerate(self.signals)
        ]
        self.readbacks = Readbacks(config, self._readback_came)
        self.locked: NDArray[np.bool_] = np.array(config.locks())
        self.sorter = PulseSorter(len(self.beam), len(self.readbacks.inputs), machine.match_tolerance)
        self.arrived = time.monotonic()  # of the newest frame's last reading

        self._on_frame = on_frame
        self._names = config.line.monitor_names
        self._to_si = [own.signal.to_si for own in self.signals]
        self._match_tolerance = machine.match_tolerance
        self._readback_tolerance = config.safety.readback_tolerance
        self._lag = ASSUMED_LAG if machine.lag is None else machine.lag

        self._waiting: Pulse | None = None
        self._timer: asyncio.Handle | None = None
        self._polls: dict[Pulse, tuple[list[asyncio.Future[Any]], float]] = {}  # with the end of the wait
        self._polled_silent = 0.0
        self._stamped_alike: set[Input] = set()  # readbacks that have shown a pulse's timestamp
        self._setting: Array = np.full(len(self.locked), np.inf)
        self._setting_since = 0  # the count of the first pulse that had it

    @property
    def has_frame(self) -> bool:
        return self._waiting is not None

    def take(self) -> Frame | str:
        """The waiting frame, or what is wrong with it."""
        pulse = self._waiting
        assert pulse is not None
        self._waiting = None

        readbacks = self.readbacks.gradients(partial(self._readback_for, pulse), self.locked)
        if isinstance(readbacks, str):
            return readbacks

        sizes = np.full((2, len(self._names)), np.nan)
        for index, sample in (self._still_true(pulse, readbacks) | pulse.readings).items():
            own = self.signals[index]
            if not self._flaw(index, sample):
                sizes[own.plane, own.monitor] = sample.values[0] * self._to_si[index]
        if np.isnan(sizes).all() and (reason := self._none_usable()):
            return reason
        return Frame(pulse.count, True, readbacks, sizes=sizes)

    def look_for_frame(self) -> str:
        """Call while no frame comes. Returns why none can; empty if one may."""
        now = time.monotonic()
        quiet = now - self.arrived
        is_rested = now - self._polled_silent >= min(PAUSE_SHARE * quiet, LONGEST_PAUSE)
        if self._is_overdue() and is_rested and not self.sorter.open:
            self._polled_silent = now
            for own in self.beam:
                own.poll()
        return self._none_usable()

    def why_stale(self) -> str:
        return f"stale: no new reading from {', '.join(self._names)}"

    def flaws(self) -> list[str]:
        """For each PV, in a word or two, why its last reading is of no use; empty if it is."""
        return [self._flaw(i, own.samples[-1] if own.samples else None) for i, own in enumerate(self.beam)]

    def _is_overdue(self) -> bool:
        return time.monotonic() - self.arrived > min(QUIET_PERIODS * self.sorter.period, SILENT_SECONDS)

    def _flaw(self, index: int, sample: Sample | None) -> str:
        channel = self.beam[index].channel
        if sample is None or channel.latest is None:
            return "disconnected"
        if channel.outage():
            return "stale"
        if sample.invalid:
            return "INVALID"
        if len(sample.values) != 1:
            return "no scalar"
        return "" if math.isfinite(sample.values[0]) else "NaN"

    def _none_usable(self) -> str:
        flaws = self.flaws()
        if not all(flaws):
            return ""

        names_by_flaw: dict[str, dict[str, None]] = {}
        for own, flaw in zip(self.signals, flaws, strict=True):
            names_by_flaw.setdefault(flaw, {})[self._names[own.monitor]] = None
        groups = [f"{flaw}: {', '.join(names)}" for flaw, names in names_by_flaw.items()]
        return f"no usable monitor; {'; '.join(groups)}"

    def _readback_for(self, pulse: Pulse, readback: Input) -> Sample:
        """Timestamps that never match may come from another clock, and say nothing about the order."""
        if readback not in self._stamped_alike and readback.near(pulse.timestamp, self._match_tolerance):
            self._stamped_alike.add(readback)
        if readback in self._stamped_alike:
            return in_force(readback, pulse.timestamp + self._match_tolerance)
        return self.sorter.readback_of(pulse, self.readbacks.inputs.index(readback), readback.samples)

    def _still_true(self, pulse: Pulse, readbacks: Array) -> dict[int, Sample]:
        """The readings that came too late for their own pulses, if no magnet has moved since."""
        if (np.abs(readbacks - self._setting) > self._readback_tolerance).any():
            self._setting = readbacks
            self._setting_since = pulse.count

        late = self.sorter.late
        self.sorter.late = {}
        oldest = self._setting_since + self._lag
        return {index: own.readings[index] for index, own in late.items() if own.count >= oldest}

    def _reading_came(self, index: int, sample: Sample) -> None:
        samples = self.beam[index].samples
        if len(samples) == 1:  # what a PV holds on connecting may be days old
            return
        if sample.polled and self._flaw(index, sample):
            return
        before = samples[-2]
        if sample.timestamp == before.timestamp and np.array_equal(sample.values, before.values):
            return  # only its alarm has changed

        self.sorter.add(index, sample)
        self._review_soon()

    def _readback_came(self, index: int, sample: Sample) -> None:
        if not sample.polled:
            self.sorter.add_readback(index, sample)
        if self.sorter.open:
            self._review_soon()

    def _review_soon(self) -> None:
        """After all that came in the same packet."""
        if isinstance(self._timer, asyncio.TimerHandle):
            self._timer.cancel()
            self._timer = None
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_soon(self._review)

    def _review(self) -> None:
        self._timer = None
        while self.sorter.open:
            if (wait := self._wait_for(self.sorter.open[0])) > 0:
                self._timer = asyncio.get_running_loop().call_later(wait, self._review)
                return
            self._finish(self.sorter.close())

    def _wait_for(self, pulse: Pulse) -> float:
        """Seconds more: first for the posts that are due, then for the answers of those that stay silent."""
        now = time.monotonic()
        wait = self.sorter.deadline(pulse) - now
        if wait > 0 and not pulse.is_mostly_polled:  # one that a read has found is over already
            return wait

        if pulse not in self._polls:
            is_newest = pulse is self.sorter.open[-1]  # a read cannot tell of an earlier one
            polls = [self.beam[index].poll() for index in self.sorter.missing(pulse) if is_newest]
            for poll in polls:
                poll.add_done_callback(lambda _: self._review_soon())
            self._polls[pulse] = (polls, now + POLL_WAIT)
            return POLL_WAIT if polls else 0.0

        polls, end = self._polls[pulse]
        return 0.0 if all(poll.done() for poll in polls) else end - now

    def _finish(self, pulse: Pulse) -> None:
        del self._polls[pulse]
        self._waiting = pulse
        self.arrived = max(sample.arrived for sample in pulse.readings.values())
        self._on_frame()

        if pulse.is_mostly_polled:
            polled = next(index for index, sample in pulse.readings.items() if sample.polled)
            self._probe(self.beam[polled], self.arrived)
        if self.arrived - self._polled_silent > SILENT_SECONDS:
            self._polled_silent = self.arrived
            for index, own in enumerate(self.beam):
                if index not in pulse.readings:
                    own.poll()

    def _probe(self, monitor: Input, last_frame: float) -> None:
        """Keep asking one monitor until the next pulse shows."""
        if self.arrived != last_frame or self.sorter.open or self._is_overdue():
            return
        monitor.poll()
        gap = min(max(self.sorter.period / PROBES_PER_PERIOD, SHORTEST_PROBE_GAP), LONGEST_PROBE_GAP)
        asyncio.get_running_loop().call_later(gap, self._probe, monitor, last_frame)
