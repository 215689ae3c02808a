"""Commissioning from connecting to the last put: look first, ask, wiggle, and put back."""

import asyncio
import contextlib
import signal
from functools import partial
from typing import NamedTuple

from beamwarden.config.errors import RunError
from beamwarden.config.schema import Config
from beamwarden.controller.check.findings import Problem
from beamwarden.controller.check.machine import check_records
from beamwarden.controller.link.channel_access.addresses import Address
from beamwarden.controller.link.channel_access.client import Client
from beamwarden.controller.link.reading.site_source import SiteSource
from beamwarden.controller.link.watching import running
from beamwarden.models.arrays import Array
from beamwarden.models.sensors import Sensors

from .live_rig import LiveRig
from .steps import Wiggle, plan_wiggles
from .timing import measure_timing
from .trial import Log, Trial

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


class Settings(NamedTuple):
    supplies: list[int]
    largest_step: float  # T/m
    dwell: int  # frames
    timeout: float  # s
    daemon: Address  # where to look for one, besides the machine's addresses
    may_write: bool  # else the plan is shown, and no more


class Interrupted(RunError):  # noqa: N818
    """By a signal. Every supply is where it was found."""


async def commission(config: Config, settings: Settings) -> tuple[Log, Array] | None:
    """The log and the setpoints as found, or None without leave to write. Raises `RunError`."""
    stop = asyncio.Event()
    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    rig = LiveRig(config, settings.timeout, stop, say)
    plan = rig.link.plan._replace(datagrams=[*rig.link.plan.datagrams, settings.daemon])
    async with running(rig.link.client), running(Client(rig.daemon.channels, plan, settings.timeout)):
        wiggles = await _prepare(config, rig, settings)
        describe = partial(_describe, config, rig)
        if not settings.may_write:
            for wiggle in wiggles:
                describe(wiggle)
            return None

        trial = Trial(rig, Sensors.of(config), rig.limiter, settings.dwell)
        reason = ""
        try:
            await trial.run(wiggles, describe)
        except RunError as error:
            reason = str(error)
        finally:
            if left := await rig.put_back():
                raise RunError(f"{reason or 'stopped'}\n  {left}")
    if reason:
        raise (Interrupted if stop.is_set() else RunError)(f"{reason}; all that it moved is back")
    if not isinstance(rig.link.frames, SiteSource):
        trial.log.timing = measure_timing(rig.link.frames.sorter.pulses, config.machine.match_tolerance)
    return trial.log, rig.home


def say(text: str) -> None:
    with contextlib.suppress(OSError):  # a terminal that has gone must not keep a supply from its way back
        print(text, flush=True)


async def _prepare(config: Config, rig: LiveRig, settings: Settings) -> list[Wiggle]:
    """A missing monitor is no reason to stay out. A doubt about a PV that would be written is."""
    link = rig.link
    monitors = tuple(f"{own.signal.pv} " for own in config.machine.monitor_signals(config.line))
    findings = await check_records(config, link, settings.timeout)
    if problems := [one for one in findings if isinstance(one, Problem) and not one.startswith(monitors)]:
        raise RunError("\n  ".join(["nothing was written, because", *problems]))

    try:
        await rig.take_stock()
    except RunError as error:
        raise RunError(f"{error}; nothing was written") from None
    wiggles = plan_wiggles(config, rig.limiter, rig.home, settings.largest_step)
    if not (wiggles := [wiggle for wiggle in wiggles if wiggle.supply in settings.supplies]):
        raise RunError("the limits let no supply move; nothing was written")
    return wiggles


def _describe(config: Config, rig: LiveRig, wiggle: Wiggle) -> None:
    name = config.line.names[wiggle.supply]
    say(f"{name}: +{wiggle.up:.3g} and -{wiggle.down:.3g} T/m about {rig.as_found(wiggle.supply)}")
