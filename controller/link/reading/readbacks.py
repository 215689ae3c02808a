"""The supplies' readback PVs, and what they showed when a measurement was made."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Mask

from ..channel_access.channel import Sample
from .inputs import Input

HISTORY = 32  # samples by which a readback may run ahead of the measurements
RECENT = 8  # samples after which its clock must have shown a pulse's timestamp again
LONGEST_DELAY = 0.25  # s; an older readback is current whatever its timestamp, as IOCs' clocks differ
EXACT = 1e-6  # T/m; a readback this near its setpoint has nothing more to tell
PAUSE_SHARE = 0.25  # of the time since a setpoint changed: the pause between two polls of its readback
LONGEST_PAUSE = 1.0  # s


class Readbacks:
    """One PV for each supply, or one array for all, or none where the packed frame holds them."""

    def __init__(
        self, config: Config, on_sample: Callable[[int, Sample], None] = lambda index, sample: None
    ) -> None:
        supplies = len(config.line.names)
        self._signals = config.machine.supply_signals("readback", config.line)
        self._width = supplies // max(1, len(self._signals))
        self.inputs = [
            Input(signal.pv, self._width, partial(on_sample, index), HISTORY)
            for index, signal in enumerate(self._signals)
        ]

        self._setpoints: Array = np.full(supplies, np.nan)
        self._changed: Array = np.zeros(len(self.inputs))  # when each PV's setpoints last did
        self._polled: Array = np.zeros(len(self.inputs))
        self._looked = 0.0
        self._machine = config.machine
        self._matches: dict[Input, Sample] = {}  # the last sample of each that had a pulse's timestamp

    def needed(self, locked: Mask) -> list[Input]:
        """Those that a frame cannot do without."""
        return [own for i, own in enumerate(self.inputs) if not locked[self._supplies_of(i)].all()]

    def gradients(self, choose: Callable[[Input], Sample], locked: Mask) -> Array | str:
        """T/m from the chosen sample of each PV, or what is wrong. A locked supply's dead PV gives NaN."""
        parts = []
        for index, own in enumerate(self.inputs):
            sample = None if own.channel.outage() or not own.samples else choose(own)
            if sample is not None and not own.problem(sample):
                parts.append(self._signals[index].to_gradient(sample.values))
            elif locked[self._supplies_of(index)].all():
                parts.append(np.full(self._width, np.nan))
            else:
                return own.channel.outage() if sample is None else own.problem(sample)
        return np.concatenate(parts)

    def in_force(self, timestamp: float, end: float, readback: Input) -> Sample:
        """The sample that held at a pulse: a newer readback must not vouch for an older measurement.

        Timestamps decide where they can be compared. Else it is the last to arrive by `end`.
        """
        latest_stamp = timestamp + self._machine.match_tolerance
        samples = list(reversed(readback.samples))
        for sample in samples:
            if abs(sample.timestamp - timestamp) <= self._machine.match_tolerance:
                self._matches[readback] = sample

        has_matched = any(one is self._matches.get(readback) for one in samples[:RECENT])
        ahead = (samples[0].timestamp - timestamp) - (samples[0].arrived - end)  # s, of the pulse's clock
        is_in_step = has_matched or (self._machine.monitors is None and ahead < LONGEST_DELAY)
        if is_in_step and self._machine.timing.stamps != "own":
            old = time.monotonic() - LONGEST_DELAY
            known = (one for one in samples if one.timestamp <= latest_stamp or one.arrived < old)
        else:
            known = (one for one in samples if one.polled or one.arrived <= end)
        return next(known, samples[-1])

    def poll_silent(self, setpoints: Array) -> list[asyncio.Future[Any]]:
        """Call for each frame. Reads the PVs that differ from their setpoints and have posted nothing since
        the last call: a deadband may hide that the supply has followed."""
        if not self.inputs:
            return []

        now = time.monotonic()
        self._changed[(setpoints != self._setpoints).reshape(-1, self._width).any(axis=1)] = now
        self._setpoints = setpoints
        pauses = np.minimum(PAUSE_SHARE * (now - self._changed), LONGEST_PAUSE)

        polls = []
        for index in np.flatnonzero(now - self._polled >= pauses):
            if self._is_silent(self.inputs[index]) and self._differs(int(index)):
                self._polled[index] = now
                polls.append(self.inputs[index].poll())
        self._looked = now
        return polls

    def _is_silent(self, own: Input) -> bool:
        posted = own.channel.latest
        return posted is not None and posted.arrived < self._looked and not own.problem(own.samples[-1])

    def _differs(self, index: int) -> bool:
        shown = self._signals[index].to_gradient(self.inputs[index].samples[-1].values)
        return bool(np.abs(shown - self._setpoints[self._supplies_of(index)]).max() > EXACT)

    def _supplies_of(self, index: int) -> slice:
        return slice(index * self._width, (index + 1) * self._width)
