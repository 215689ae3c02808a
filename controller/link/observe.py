"""Looks at the machine without writing: the survey behind `check`, and the frames for `record`."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator

import numpy as np

from beamwarden.config.errors import RunError
from beamwarden.config.machine import Signal
from beamwarden.config.schema import Config
from beamwarden.controller.core import Frame
from beamwarden.controller.core.frames import FrameCheck
from beamwarden.controller.core.limiter import Limiter
from beamwarden.models.arrays import Array

from .channel import Channel
from .machine import MachineLink

SURVEY_FRAMES = 3  # a frozen profile shows only beside another


class _Bystander:
    def setpoints_found(self) -> None: ...

    def someone_wrote(self, reason: str) -> None: ...

    def put_failed(self, reason: str) -> None: ...


@contextlib.asynccontextmanager
async def _connected(config: Config) -> AsyncIterator[MachineLink]:
    link = MachineLink(config, _Bystander())
    client = asyncio.create_task(link.client.run())
    try:
        yield link
    finally:
        client.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await client


async def _good_frame(link: MachineLink, check: FrameCheck, timeout: float) -> Frame:
    deadline, problem = time.monotonic() + timeout, "no new frame"
    while time.monotonic() < deadline:
        frame = await link.next_frame()
        if isinstance(frame, Frame) and not (flaw := check.problem(frame)):
            return frame
        problem = flaw if isinstance(frame, Frame) else frame or problem
    raise RunError(f"no usable frame within {timeout:g} s: {problem}")


async def record(config: Config, count: int, timeout: float, keep: Callable[[Array], None]) -> None:
    """Pass the profiles of that many good frames to `keep`. Raises `RunError` if they stop coming."""
    check = FrameCheck(config)
    async with _connected(config) as link:
        for _ in range(count):
            keep((await _good_frame(link, check, timeout)).measured)


async def survey(config: Config, timeout: float) -> tuple[list[str], list[str]]:
    """Every problem that would keep the daemon from working, and remarks on what would not."""
    async with _connected(config) as link:
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline and not all(channel.latest for channel in link.channels):
            await link.next_frame()
        problems = [
            f"{own.name} is not found (searched {link.plan})" for own in link.channels if not own.latest
        ]
        remarks = [f"{len(link.channels) - len(problems)} of {len(link.channels)} PVs connected"]
        frame, check = None, FrameCheck(config)
        flaws = [own.problem(own.samples[-1]) for own in link.frames.beam if own.samples]
        problems += filter(None, flaws)
        if len(flaws) == len(link.frames.beam) and not any(flaws):
            try:
                for _ in range(SURVEY_FRAMES):
                    frame = await _good_frame(link, check, timeout)
            except RunError as error:
                problems.append(str(error))
        problems += _pv_problems(config, link)
        if (setpoints := link.setpoints.values) is not None:
            limiter = Limiter(config)
            limiter.drive_low, limiter.drive_high = link.setpoints.drive_limits()
            problems += _limit_problems(config, limiter, setpoints)
            remarks += _outside_window(config, limiter, setpoints)
            if frame is not None:
                problems += _readback_problems(config, setpoints, frame.readbacks)
        return problems, remarks


def _pv_problems(config: Config, link: MachineLink) -> Iterator[str]:
    machine, names = config.machine, config.line.names
    signals: list[Signal] = [
        *machine.supply_signals("setpoint", names),
        *machine.supply_signals("readback", names),
    ]
    by_name = {signal.pv: signal for signal in signals}
    by_name |= {machine.prefix + signal.pv: signal for _, signal in machine.waveforms or ()}
    for channel in link.channels:
        if channel.latest and channel.name in by_name:
            yield from _unit_problems(channel, by_name[channel.name])
    locked = {name for name, lock in zip(names, config.locks(), strict=True) if lock}
    for pv in link.setpoints.pvs:
        if pv.channel.latest and pv.problem():
            yield pv.problem()
        if pv.channel.latest and not pv.channel.writable and not locked.issuperset(pv.names):
            yield f"{pv.channel.name} is not writable for this user and host"
        whole = pv.channel.latest and issubclass(pv.channel.number_type or float, np.integer)
        if whole and abs(pv.to_si) > config.safety.readback_tolerance:
            yield f"{pv.channel.name} holds whole numbers, coarser than safety.readback_tolerance"
    yield from filter(None, (link.permit_problem(channel) for channel in link.permits if channel.latest))


def _unit_problems(channel: Channel, signal: Signal) -> Iterator[str]:
    if channel.number_type is None:
        yield f"{channel.name} holds text, not numbers"
    own = {units.lower(): scale for units, scale in signal.KNOWN_UNITS.items()}.get(channel.units.lower())
    if signal.scale is None and own is not None and own != abs(signal.to_si):
        yield f"{channel.name} is in {channel.units}, but the config says {signal.units}"


def _limit_problems(config: Config, limiter: Limiter, setpoints: Array) -> Iterator[str]:
    for i, (name, (low, high)) in enumerate(zip(config.line.names, config.windows(), strict=True)):
        drive = f"its drive limits, {limiter.drive_low[i]:g} to {limiter.drive_high[i]:g} T/m"
        if not limiter.locked[i] and limiter.low[i] >= limiter.high[i]:
            yield f"{name}: its window, {low:g} to {high:g} T/m, is outside {drive}"
        if not limiter.locked[i] and (
            setpoints[i] < limiter.drive_low[i] or setpoints[i] > limiter.drive_high[i]
        ):
            yield f"{name} is set to {setpoints[i]:g} T/m, outside {drive}"


def _outside_window(config: Config, limiter: Limiter, setpoints: Array) -> Iterator[str]:
    for i in np.flatnonzero(np.abs(limiter.reachable(setpoints, setpoints) - setpoints) > 0):
        yield (
            f"{config.line.names[i]} is set to {setpoints[i]:g} T/m, outside its window of "
            f"{limiter.low[i]:g} to {limiter.high[i]:g}; under control it will be stepped inside"
        )


def _readback_problems(config: Config, setpoints: Array, readbacks: Array) -> Iterator[str]:
    """One step of difference is allowed: a daemon may be tuning just now."""
    limiter = Limiter(config)
    allowed = limiter.step + config.safety.readback_tolerance
    for i in np.flatnonzero((np.abs(readbacks - setpoints) > allowed) & ~limiter.locked):
        yield (
            f"{config.line.names[i]} reads {readbacks[i]:g} T/m but is set to {setpoints[i]:g}; "
            "check the supply, and the units and signs in the config"
        )
