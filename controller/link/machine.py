"""The whole machine behind one object: the next frame or the reason for none, and the setpoints."""

import asyncio
import os
import time

from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame

from .addresses import search_plan
from .channel import Channel
from .client import Client
from .frames import FrameSource
from .setpoints import Listener, Setpoints

TICK = 0.1  # s


class MachineLink:
    """`client.run()` must be running for anything to connect."""

    def __init__(self, config: Config, listener: Listener) -> None:
        machine, self._stale_seconds = config.machine, config.safety.stale_seconds
        self._wake = asyncio.Event()
        self.frames = FrameSource(config, self._wake.set)
        self.setpoints = Setpoints(config, listener)
        self.permits = {Channel(machine.prefix + own.pv, lambda _: None): own.ok for own in machine.permits}
        self._inputs = [own.channel for own in self.frames.inputs]
        self.channels = [*self._inputs, *(pv.channel for pv in self.setpoints.pvs), *self.permits]
        self.plan = search_plan(os.environ)
        self.client = Client(self.channels, self.plan, self._stale_seconds)
        self._last_write: asyncio.Task[None] | None = None

    async def next_frame(self) -> Frame | str | None:
        """A frame, or why there is no usable one; None when a tick passes and the frame is not yet late."""
        self._wake.clear()
        if not self.frames.waiting:
            timer = asyncio.get_running_loop().call_later(TICK, self._wake.set)
            await self._wake.wait()
            timer.cancel()
        if (write := self.setpoints.busy) is not None and write is not self._last_write:
            self._last_write = write  # a frame can overtake the put's answer; wait for that, but only once
            await asyncio.wait([write], timeout=TICK)
        if write is not None and write.done():
            write.result()  # raises what went wrong in it
        return self.frames.take() if self.frames.waiting else self._lack_of_frames()

    def write_obstacle(self) -> str:
        """Why nothing at all may be written now; empty if it may."""
        for pv in self.setpoints.pvs:
            if problem := pv.problem():
                return problem
        return self.permit_obstacle()

    def permit_obstacle(self) -> str:
        """The first permit that is not given; empty if all are."""
        return next(filter(None, map(self.permit_problem, self.permits)), "")

    def permit_problem(self, channel: Channel) -> str:
        if channel.latest is None or channel.problem():
            return f"no permit: {channel.problem()}"
        return (
            "" if channel.latest.values.tolist() == [self.permits[channel]] else f"no permit: {channel.name}"
        )

    def _lack_of_frames(self) -> str | None:
        if lost := next((channel for channel in self._inputs if channel.latest is None), None):
            return lost.problem()
        if time.monotonic() - self.frames.arrived > self._stale_seconds:
            return self.frames.why_stale()
        return None
