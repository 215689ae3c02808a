"""The whole machine behind one object: the next frame or the reason for none, and the setpoints."""

import asyncio
import os
import time
from dataclasses import replace

from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame

from .channel_access.addresses import search_plan
from .channel_access.client import Client
from .permits import PermitPV
from .reading.monitors import MonitorSource
from .reading.profiles import ProfileSource
from .reading.site_source import SiteSource
from .writing.setpoints import Listener, Setpoints

TICK = 0.1  # s
POLL_WAIT = 0.005  # s for which a frame waits for the readbacks that had to be asked


class MachineLink:
    """`client.run()` must be running for anything to connect.

    `frames.locked` marks the supplies whose readbacks may be dead.
    """

    def __init__(self, config: Config, listener: Listener) -> None:
        machine = config.machine
        self._stale_seconds = config.safety.stale_seconds
        self._wake = asyncio.Event()
        self._last_write: asyncio.Task[None] | None = None

        source = SiteSource if machine.measurements else MonitorSource if machine.monitors else ProfileSource
        self.frames: SiteSource | MonitorSource | ProfileSource = source(config, self._wake.set)
        self.setpoints = Setpoints(config, listener)
        self.permits = [PermitPV(machine.prefix, rule) for rule in machine.permits]

        self.channels = [
            *(own.channel for own in self.frames.beam + self.frames.readbacks.inputs),
            *(pv.channel for pv in self.setpoints.pvs),
            *(permit.channel for permit in self.permits),
        ]
        self.plan = search_plan(os.environ)
        self.client = Client(self.channels, self.plan, self._stale_seconds, on_move=listener.someone_wrote)

    async def next_frame(self) -> Frame | str | None:
        """A frame, or why there is no usable one; None when a tick passes and the frame is not yet late."""
        self._wake.clear()
        if not self.frames.has_frame:
            timer = asyncio.get_running_loop().call_later(TICK, self._wake.set)
            await self._wake.wait()
            timer.cancel()

        if (write := self.setpoints.busy) is not None and write is not self._last_write:
            self._last_write = write  # a frame can overtake the put's answer; wait for that, but only once
            await asyncio.wait([write], timeout=TICK)
        if write is not None and write.done():
            write.result()  # raises what went wrong in it

        if not self.frames.has_frame:
            return self._lack_of_frames()
        setpoints = self.setpoints.values
        if setpoints is not None and (polls := self.frames.readbacks.poll_silent(setpoints)):
            await asyncio.wait(polls, timeout=POLL_WAIT)
        found = self.frames.take()
        return replace(found, time=self.frames.arrived) if isinstance(found, Frame) else found

    def note_lag(self, lag: int | None) -> None:
        """The pulses by which the measurements trail the readbacks; None while that is unknown."""
        if isinstance(self.frames, MonitorSource):
            self.frames.lag = lag

    def write_obstacle(self) -> str:
        """Why nothing at all may be written now; empty if it may."""
        return next(filter(None, (pv.problem() for pv in self.setpoints.pvs)), self.permit_obstacle())

    def permit_obstacle(self) -> str:
        """The first permit that is not given; empty if all are."""
        return next(filter(None, map(PermitPV.problem, self.permits)), "")

    def _lack_of_frames(self) -> str | None:
        if reason := self.frames.look_for_frame():
            return reason
        for own in self.frames.readbacks.needed(self.frames.locked):
            if own.channel.latest is None:
                return own.channel.problem()
        if time.monotonic() - self.frames.arrived > self._stale_seconds:
            return self.frames.why_stale()
        return None
