"""A link to the machine for the commands that run for a moment, beside the daemon or without one."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from beamwarden.config.errors import RunError
from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.controller.core.frames import FrameCheck

from .channel_access.client import Client
from .machine import MachineLink
from .writing.setpoints import Listener


class _Bystander:
    def setpoints_found(self) -> None: ...

    def someone_wrote(self, reason: str) -> None: ...

    def put_failed(self, reason: str) -> None: ...


@contextlib.asynccontextmanager
async def running(client: Client) -> AsyncIterator[None]:
    task = asyncio.create_task(client.run())
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


@contextlib.asynccontextmanager
async def connected(config: Config, listener: Listener | None = None) -> AsyncIterator[MachineLink]:
    link = MachineLink(config, listener or _Bystander())
    async with running(link.client):
        yield link


async def good_frame(link: MachineLink, check: FrameCheck, timeout: float) -> Frame:
    """Raises `RunError` with the last reason why there was none."""
    deadline = time.monotonic() + timeout
    problem = "no new frame"
    while time.monotonic() < deadline:
        frame = await link.next_frame()
        if not isinstance(frame, Frame):
            problem = frame or problem
        elif not (problem := check.problem(frame)):
            return frame
    raise RunError(f"no usable frame within {timeout:g} s: {problem}")
