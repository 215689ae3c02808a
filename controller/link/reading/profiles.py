"""Frames that hold a full profile: one packed array, or four waveforms of one pulse."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from beamwarden.config.machine import Timing
from beamwarden.config.pvs import FRAME_HEADER
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.controller.core import Frame
from beamwarden.models.arrays import CHANNELS, Array, Mask

from ..channel_access.channel import Sample
from .inputs import Input
from .pulses import PulseSorter
from .readbacks import Readbacks


class ProfileSource:
    """Holds the newest frame alone: a controller that is late gains nothing from older ones."""

    def __init__(self, config: Config, on_frame: Callable[[], None]) -> None:
        machine = config.machine
        points = config.line.points
        self._on_frame = on_frame
        self._profile_start = FRAME_HEADER + len(config.line.names)  # in a packed frame
        self._waveforms = [signal for _, signal in machine.waveforms or ()]

        if self._waveforms:
            self.beam = [
                Input(machine.prefix + own.pv, points, partial(self._waveform_came, index))
                for index, own in enumerate(self._waveforms)
            ]
        else:
            length = self._profile_start + CHANNELS * points
            self.beam = [Input(machine.prefix + machine.frame, length, lambda one: self._offer([one]))]
        self.readbacks = Readbacks(config)
        self.locked: Mask = np.array(config.locks())
        timing = Timing(stamps=machine.timing.stamps or "pulse")  # a profile is never pieced together lightly
        self.sorter = PulseSorter(len(self._waveforms), 0, machine.match_tolerance, timing)

        self.arrived = time.monotonic()  # of the newest frame
        self._waiting: list[Sample] = []
        self._matched = 0

    @property
    def has_frame(self) -> bool:
        return bool(self._waiting)

    def take(self) -> Frame | str:
        """The waiting frame, or what is wrong with it."""
        beam = self._waiting
        self._waiting = []
        if outage := next(filter(None, (own.channel.outage() for own in self.beam)), ""):
            return outage
        if not self._waveforms and len(beam[0].values) >= FRAME_HEADER and beam[0].values[1] == 0:
            return "no beam"  # says more than the INVALID severity that comes with it
        if problem := next(filter(None, map(Input.problem, self.beam, beam)), ""):
            return problem

        readbacks = self._readbacks_for(beam[0])
        if isinstance(readbacks, str):
            return readbacks
        if not self._waveforms:
            return self._unpack(beam[0].values, readbacks)
        profile = np.stack([one.values * own.to_si for one, own in zip(beam, self._waveforms, strict=True)])
        return Frame(self._matched, True, readbacks, profile)

    def look_for_frame(self) -> str:
        """Call while no frame comes. Returns why none can; empty if one may."""
        return next((own.channel.problem() for own in self.beam if own.channel.latest is None), "")

    def why_stale(self) -> str:
        return "stale: no new frame"

    def _readbacks_for(self, beam: Sample) -> Array | str:
        if not self.readbacks.inputs:
            return beam.values[FRAME_HEADER : self._profile_start]
        in_force = partial(self.readbacks.in_force, beam.timestamp, self.arrived)
        return self.readbacks.gradients(in_force, self.locked)

    def _unpack(self, packed: Array, readbacks: Array) -> Frame | str:
        if not np.isfinite(packed[:FRAME_HEADER]).all():
            return "the frame's count or beam flag is NaN"
        profile = (packed[self._profile_start :] * MILLI).reshape(CHANNELS, -1)
        return Frame(int(packed[0]) % 2**63, True, readbacks, profile)

    def _waveform_came(self, index: int, sample: Sample) -> None:
        pulse = self.sorter.add(index, sample) if self.beam[index].has_news else None
        if pulse and len(pulse.readings) == len(self.beam):
            self._offer([pulse.readings[own] for own in range(len(self.beam))])

    def _offer(self, beam: list[Sample]) -> None:
        self._waiting = beam
        self.arrived = max(sample.arrived for sample in beam)
        self._matched += 1
        self._on_frame()
