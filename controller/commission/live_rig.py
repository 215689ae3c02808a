"""The machine as a trial meets it: every write guarded, and the supply put back whatever happens."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from beamwarden.config.errors import RunError
from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.controller.core.frames import FrameCheck
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.link.machine import TICK, MachineLink
from beamwarden.models.arrays import Array

from .daemon_watch import DaemonWatch

ROUNDING_SHARE = 0.1  # of the step: a setpoint this near a put of ours holds that put
ROUNDING = 1e-9  # T/m


class LiveRig:
    """It is its link's listener. At most one supply is ever away from where it was found."""

    def __init__(
        self, config: Config, timeout: float, stop: asyncio.Event, say: Callable[[str], None]
    ) -> None:
        self.limiter = Limiter(config)
        self.daemon = DaemonWatch(config)
        self.link = MachineLink(config, self)
        self.link.frames.locked = self.limiter.locked
        self.link.setpoints.delivery.permit_obstacle = self.link.permit_obstacle

        self._names = config.line.names
        self._check = FrameCheck(config)
        self._timeout = timeout
        self._stop = stop
        self._say = say
        self._intrusion = ""
        self._failure = ""
        self._away: int | None = None  # the supply that may not be where it was found
        self._offset = 0.0  # that it was last sent away by

    def setpoints_found(self) -> None:
        self.limiter.drive_low, self.limiter.drive_high = self.link.setpoints.drive_limits()

    def someone_wrote(self, reason: str) -> None:
        self._intrusion = self._intrusion or reason

    def put_failed(self, reason: str) -> None:
        self._failure = reason

    async def take_stock(self) -> None:
        """Note where every supply is. From a read, since a monitor may be late."""
        await self._read_setpoints()
        self._require_leave()
        raw = self.link.setpoints.raw
        assert raw is not None
        self.daemon.narrow(self.limiter)
        self.home_raw: Array = raw
        self.home: Array = self.link.setpoints.to_gradients(raw)

    def as_found(self, supply: int) -> str:
        """Enough to put it back by hand."""
        pv = next(pv for pv in self.link.setpoints.pvs if self._names[supply] in pv.names)
        index = f"[{supply}]" if len(pv.names) > 1 else ""
        return f"{pv.channel.name}{index} = {float(self.home_raw[supply])!r}"

    async def frame(self) -> tuple[Frame, float]:
        deadline = time.monotonic() + self._timeout
        problem = "no new frame"
        while time.monotonic() < deadline:
            frame = await self.link.next_frame()
            self._require_leave()
            if not isinstance(frame, Frame):
                problem = frame or problem
                continue

            readbacks = np.where(self.limiter.locked, self.home, frame.readbacks)
            frame = replace(frame, readbacks=readbacks)
            if not (problem := self._check.problem(frame)):
                return frame, self.link.frames.arrived
        raise RunError(f"no usable frame within {self._timeout:g} s: {problem}")

    async def move(self, supply: int, offset: float) -> None:
        if not await self._until_idle():
            raise RunError(f"a put is unanswered after {self._timeout:g} s")
        self._require_leave()
        now = self.link.setpoints.each_value
        target = now.copy()
        target[supply] = self.home[supply] + offset

        self.daemon.narrow(self.limiter)
        if offset:
            # Outside its window, the limiter would take a supply further than the wiggle does.
            ends = sorted([self.home[supply], self.limiter(self.home, target)[supply]])
            if not ends[0] - ROUNDING <= target[supply] <= ends[1] + ROUNDING:
                raise RunError(f"the limits of {self._names[supply]} have changed")
            target[supply] = np.clip(target[supply], *ends)
            self._offset = offset
            self._away = supply
        self._write(supply, target)

    async def put_back(self) -> str:
        """Returns what is not as it was found, if anything is. Nothing but a timeout ends this."""
        supply = self._away
        if supply is None:
            return ""
        name = self._names[supply]
        obstacle = await self._wait_for_leave(supply)
        if not obstacle and not self._is_home(supply):
            if not self._holds_our_put(supply):
                return f"{name} was changed by someone else, and is left so; it was {self.as_found(supply)}"
            target = self.link.setpoints.each_value
            target[supply] = self.home[supply]
            self._failure = ""
            self._write(supply, target)
            await self._read_setpoints()

        if self._is_home(supply) and supply not in self.link.setpoints.obstacles():
            return ""
        cause = obstacle or self._failure or "its setpoint does not show the put"
        return f"{name} is NOT back ({cause}); set {self.as_found(supply)}"

    def _write(self, supply: int, target: Array) -> None:
        self.link.setpoints.write(target, self.home_raw, only=np.arange(len(target)) == supply)

    def _require_leave(self) -> None:
        reasons = (self.daemon.objection(), self._intrusion, self._failure, self.link.write_obstacle())
        if reason := "interrupted" if self._stop.is_set() else next(filter(None, reasons), ""):
            self.link.setpoints.delivery.withdraw()
            raise RunError(reason)

    async def _wait_for_leave(self, supply: int) -> str:
        """Even the way back needs the permits, and a record that is not busy."""
        deadline = time.monotonic() + self._timeout
        told = ""
        while True:
            await self._read_setpoints()
            setpoints = self.link.setpoints
            busy = "a put is unanswered" if setpoints.busy else ""
            obstacle = busy or setpoints.obstacles().get(supply, "")
            if not (obstacle or self._is_home(supply)):
                obstacle = self.link.permit_obstacle()
            if not obstacle or time.monotonic() > deadline:
                return obstacle

            if obstacle != told:
                self._say(f"waiting up to {self._timeout:g} s to put {self._names[supply]} back: {obstacle}")
                told = obstacle
            await asyncio.sleep(TICK)

    def _is_home(self, supply: int) -> bool:
        return bool(self.link.setpoints.each_value[supply] == self.home[supply])

    def _holds_our_put(self, supply: int) -> bool:
        """A record that clamped or rounded it also holds a value of our making."""
        offset = self.link.setpoints.each_value[supply] - self.home[supply]
        return abs(offset - self._offset) <= ROUNDING_SHARE * abs(self._offset) or not self._intrusion

    async def _read_setpoints(self) -> None:
        if await self._until_idle():
            self.link.setpoints.refresh(lambda: None)
            await self._until_idle()

    async def _until_idle(self) -> bool:
        deadline = time.monotonic() + self._timeout
        while (write := self.link.setpoints.busy) and time.monotonic() < deadline:
            await asyncio.wait([write], timeout=TICK)
        return write is None
