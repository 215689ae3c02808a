"""Frames that hold a full profile: one packed array, or four waveforms matched by their timestamps."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from beamwarden.config.pvs import FRAME_HEADER
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.controller.core import Frame
from beamwarden.models.arrays import CHANNELS, Array

from ..channel_access.channel import Sample
from .inputs import Input
from .readbacks import Readbacks, in_force


class ProfileSource:
    """Holds the newest frame alone: a controller that is late gains nothing from older ones."""

    def __init__(self, config: Config, on_frame: Callable[[], None]) -> None:
        machine = config.machine
        points = config.line.points
        self._on_frame = on_frame
        self._tolerance = machine.match_tolerance
        self._profile_start = FRAME_HEADER + len(config.line.names)  # in a packed frame
        self._waveforms = [signal for _, signal in machine.waveforms or ()]

        if self._waveforms:
            self.beam = [Input(machine.prefix + own.pv, points, self._match) for own in self._waveforms]
        else:
            length = self._profile_start + CHANNELS * points
            self.beam = [Input(machine.prefix + machine.frame, length, self._match)]
        self.readbacks = Readbacks(config)
        self.locked: NDArray[np.bool_] = np.array(config.locks())

        self.arrived = time.monotonic()  # of the newest frame
        self._waiting: list[Sample] = []
        self._matched = 0
        self._last_timestamp = math.nan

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
        newest = [own.samples[-1].arrived for own in self.beam if own.samples]
        if self._waveforms and newest and min(newest) > self.arrived:
            return "stale: the waveforms' timestamps do not advance together; see machine.match_tolerance"
        return "stale: no new frame"

    def _readbacks_for(self, beam: Sample) -> Array | str:
        if not self.readbacks.inputs:
            return beam.values[FRAME_HEADER : self._profile_start]
        timestamp = beam.timestamp + self._tolerance
        return self.readbacks.gradients(lambda own: in_force(own, timestamp), self.locked)

    def _unpack(self, packed: Array, readbacks: Array) -> Frame | str:
        if not np.isfinite(packed[:FRAME_HEADER]).all():
            return "the frame's count or beam flag is NaN"
        profile = (packed[self._profile_start :] * MILLI).reshape(CHANNELS, -1)
        return Frame(int(packed[0]) % 2**63, True, readbacks, profile)

    def _match(self, sample: Sample) -> None:
        found = [own.near(sample.timestamp, self._tolerance) for own in self.beam]
        is_repeat = abs(sample.timestamp - self._last_timestamp) <= self._tolerance
        if not all(found) or (is_repeat and self._waveforms):  # the packed frame has its count for that
            return

        self._waiting = [one for one in found if one]
        self.arrived = sample.arrived
        self._matched += 1
        self._last_timestamp = sample.timestamp
        self._on_frame()
