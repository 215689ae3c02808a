"""Frames from size monitors: one for each pulse, with NaN for every monitor that has nothing new to say."""

import asyncio
import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.models.arrays import Array, Mask

from ..channel_access.channel import Sample
from .inputs import Input
from .pulses import Pulse, PulseSorter
from .readbacks import Readbacks

POLL_WAIT = 0.005  # s for the answers, when monitors that were due are asked
SILENT_SECONDS = 0.2  # without a post, before a monitor is asked in its turn
PROBES_PER_PERIOD = 3  # to see each pulse while no monitor posts
PROBED_PERIODS = 3  # after the last pulse
PROBE_GAPS = (0.004, 0.05)  # s, the least and the most
ASSUMED_LAG = 5  # pulses, until it is known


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
        self.locked: Mask = np.array(config.locks())
        self.lag = machine.lag  # pulses
        self.sorter = PulseSorter(
            len(self.beam), len(self.readbacks.inputs), machine.match_tolerance, machine.timing
        )
        self.arrived = time.monotonic()  # of the newest frame's last reading

        self._on_frame = on_frame
        self._names = config.line.monitor_names
        self._to_si = [own.signal.to_si for own in self.signals]
        self._readback_tolerance = config.safety.readback_tolerance

        self._open: deque[Pulse] = deque()  # oldest first
        self._late: dict[int, Pulse] = {}  # PVs whose newest reading missed its pulse, and that pulse
        self._waiting: Pulse | None = None
        self._timer: asyncio.Handle | None = None
        self._asked: tuple[Pulse | None, float] = (None, 0.0)  # for which, and the end of the wait
        self._turns = itertools.cycle(self.beam)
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

        in_force = partial(self.readbacks.in_force, pulse.timestamp, self.sorter.end(pulse))
        readbacks = self.readbacks.gradients(in_force, self.locked)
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
        self._ask_next_silent()
        return self._none_usable()

    def why_stale(self) -> str:
        return f"stale: no new reading from {', '.join(self._names)}"

    def flaws(self) -> list[str]:
        """For each PV, in a word or two, why its last reading is of no use; empty if it is."""
        return [self._flaw(i, own.samples[-1] if own.samples else None) for i, own in enumerate(self.beam)]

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

    def _still_true(self, pulse: Pulse, readbacks: Array) -> dict[int, Sample]:
        """The readings that came too late for their own pulses, if no magnet has moved since."""
        if (np.abs(readbacks - self._setting) > self._readback_tolerance).any():
            self._setting = readbacks
            self._setting_since = pulse.count

        late = self._late
        self._late = {}
        oldest = self._setting_since + (ASSUMED_LAG if self.lag is None else self.lag)
        return {index: own.readings[index] for index, own in late.items() if own.count >= oldest}

    def _reading_came(self, index: int, sample: Sample) -> None:
        is_first = len(self.beam[index].samples) == 1  # what a PV holds on connecting may be days old
        if is_first or not self.beam[index].has_news or (sample.polled and self._flaw(index, sample)):
            return
        if (pulse := self.sorter.add(index, sample)) is None:
            return
        if len(pulse.readings) == 1:
            self._open.append(pulse)
        if pulse in self._open:
            self._late.pop(index, None)
        else:
            self._late[index] = pulse
        self._review_soon()

    def _readback_came(self, index: int, sample: Sample) -> None:
        if not sample.polled:
            self.sorter.add_readback(index, sample)
        if self._open:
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
        while self._open:
            if (wait := self._wait_for(self._open[0])) > 0:
                self._timer = asyncio.get_running_loop().call_later(wait, self._review)
                return
            self._finish(self._open.popleft())

    def _wait_for(self, pulse: Pulse) -> float:
        """Seconds more: first for the posts that are due, then for the answers of those that stay silent."""
        now = time.monotonic()
        wait = self.sorter.deadline(pulse) - now
        if wait > 0 and not pulse.is_mostly_polled:  # one that a read has found is over already
            return wait

        missing = self.sorter.missing(pulse) if pulse is self._open[-1] else []  # a read tells of no other
        if self._asked[0] is not pulse:
            self._asked = (pulse, now + POLL_WAIT)
            for index in missing:
                self.beam[index].poll()
        return self._asked[1] - now if missing else 0.0

    def _finish(self, pulse: Pulse) -> None:
        self._waiting = pulse
        self.arrived = max(sample.arrived for sample in pulse.readings.values())
        self._on_frame()
        self._probe(pulse)

    def _probe(self, last: Pulse) -> None:
        """Where that pulse had to be asked for, keep asking until the next one shows or is overdue."""
        is_overdue = time.monotonic() - last.opened > PROBED_PERIODS * self.sorter.period
        if last is self.sorter.pulses[0] and not is_overdue:
            self._ask_next_silent()
            if last.is_mostly_polled:
                gap = min(max(self.sorter.period / PROBES_PER_PERIOD, PROBE_GAPS[0]), PROBE_GAPS[1])
                asyncio.get_running_loop().call_later(gap, self._probe, last)

    def _ask_next_silent(self) -> None:
        for own in itertools.islice(self._turns, len(self.beam)):
            if own.channel.latest and time.monotonic() - own.channel.latest.arrived > SILENT_SECONDS:
                own.poll()
                return
