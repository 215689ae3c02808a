"""Frames from the machine's PVs: one packed array, or four waveforms matched by their timestamps."""

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.models.arrays import CHANNELS, Array

from .channel import Channel, Sample

HISTORY = 8  # samples by which one PV of a frame may run ahead of another
LONGEST_DELAY = 0.25  # s; an older readback is current whatever its timestamp, as IOCs' clocks differ
_HEADER = 2  # values before a packed frame's readbacks: count, beam on
_PACKED_TO_SI = 1e-3  # from mm and mrad


class Input:
    """A PV that is only read, with its last few samples."""

    def __init__(
        self, name: str, length: int, to_si: float, on_sample: Callable[[Sample], None] | None = None
    ) -> None:
        self.length, self.to_si, self._on_sample = length, to_si, on_sample
        self.channel = Channel(name, self._keep)
        self.samples: deque[Sample] = deque(maxlen=HISTORY)

    def problem(self, sample: Sample) -> str:
        if not sample.invalid and len(sample.values) != self.length:
            return f"{self.channel.name} has the wrong length: {len(sample.values)}, not {self.length}"
        return f"{self.channel.name} is INVALID" if sample.invalid else ""

    def as_of(self, timestamp: float) -> Sample:
        """The sample in force at that time: a newer readback must not vouch for an older profile."""
        old = time.monotonic() - LONGEST_DELAY
        known = (one for one in reversed(self.samples) if one.timestamp <= timestamp or one.arrived < old)
        return next(known, self.samples[0])

    def near(self, timestamp: float, tolerance: float) -> Sample | None:
        return next(
            (one for one in reversed(self.samples) if abs(one.timestamp - timestamp) <= tolerance), None
        )

    def _keep(self, sample: Sample | None) -> None:
        if sample is None:
            self.samples.clear()
            return
        repeats = self.samples and _is_same_update(self.samples[-1], sample)
        self.samples.append(sample)
        if self._on_sample and not repeats:
            self._on_sample(sample)


class FrameSource:
    """Holds the newest frame alone: a controller that is late gains nothing from older ones."""

    def __init__(self, config: Config, on_frame: Callable[[], None]) -> None:
        machine, self._magnets, points = config.machine, len(config.line.names), config.line.points
        self._on_frame, self._tolerance = on_frame, machine.match_tolerance
        self._packed = machine.waveforms is None
        if machine.waveforms is None:
            length = _HEADER + self._magnets + CHANNELS * points
            self._beam = [Input(machine.prefix + machine.frame, length, _PACKED_TO_SI, self._match)]
        else:
            signals = [signal for _, signal in machine.waveforms]
            self._beam = [Input(machine.prefix + own.pv, points, own.to_si, self._match) for own in signals]
        supplies = machine.supply_signals("readback", config.line.names)
        self._readbacks = [Input(own.pv, self._magnets // len(supplies), own.to_si) for own in supplies]
        self.inputs = self._beam + self._readbacks
        self.waiting: list[Sample] = []
        self.arrived = time.monotonic()  # of the newest frame
        self._matched = 0
        self._last_timestamp = math.nan

    def take(self) -> Frame | str:
        """The waiting frame, or what is wrong with it."""
        beam, self.waiting = self.waiting, []
        if outage := next(filter(None, (own.channel.outage() for own in self.inputs)), ""):
            return outage
        if self._packed and len(beam[0].values) >= _HEADER and beam[0].values[1] == 0:
            return "no beam"  # says more than the INVALID severity that comes with it
        supplies = [own.as_of(beam[0].timestamp + self._tolerance) for own in self._readbacks]
        if problem := next(filter(None, map(Input.problem, self.inputs, beam + supplies)), ""):
            return problem
        if not self._packed:
            profile = np.stack(_in_si(self._beam, beam))
            return Frame(self._matched, True, np.concatenate(_in_si(self._readbacks, supplies)), profile)
        packed, start = beam[0].values, _HEADER + self._magnets
        if not np.isfinite(packed[:_HEADER]).all():
            return "the frame's count or beam flag is NaN"
        readbacks = _in_si(self._readbacks, supplies) or [packed[_HEADER:start]]
        profile = (packed[start:] * _PACKED_TO_SI).reshape(CHANNELS, -1)
        return Frame(int(packed[0]) % 2**63, True, np.concatenate(readbacks), profile)

    def why_stale(self) -> str:
        newest = [own.samples[-1].arrived for own in self._beam if own.samples]
        if not self._packed and newest and min(newest) > self.arrived:
            return "stale: the waveforms' timestamps do not advance together; see machine.match_tolerance"
        return "stale: no new frame"

    def _match(self, sample: Sample) -> None:
        found = [own.near(sample.timestamp, self._tolerance) for own in self._beam]
        repeated = not self._packed and abs(sample.timestamp - self._last_timestamp) <= self._tolerance
        if all(found) and not repeated:  # the packed frame has its count to tell repeats by
            self.waiting, self.arrived = [one for one in found if one], sample.arrived
            self._matched, self._last_timestamp = self._matched + 1, sample.timestamp
            self._on_frame()


def _is_same_update(one: Sample, other: Sample) -> bool:
    """A server may post a value again, as when an alarm that the PV shares with others changes."""
    same_stamp = (one.timestamp, one.invalid) == (other.timestamp, other.invalid)
    return same_stamp and np.array_equal(one.values, other.values)


def _in_si(inputs: list[Input], samples: list[Sample]) -> list[Array]:
    return [sample.values * own.to_si for own, sample in zip(inputs, samples, strict=True)]
