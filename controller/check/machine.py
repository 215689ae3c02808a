"""The check of the machine, from connecting to the last finding."""

import asyncio
import time

from beamwarden.config.schema import Config
from beamwarden.controller.link.channel_access.client import Client
from beamwarden.controller.link.machine import MachineLink
from beamwarden.controller.link.reading.monitors import MonitorSource
from beamwarden.controller.link.watching import connected, running

from .beam import beam_findings
from .fields import Fields, field_channels, read_fields
from .findings import Problem
from .records import record_findings
from .sighting import Sighting, look
from .supplies import supply_findings


async def check_machine(config: Config, timeout: float) -> list[str]:
    """Every `Problem`, and remarks on what is none."""
    async with connected(config) as link:
        fields = await _connect(config, link, timeout)

        needed = link.frames.readbacks.needed(link.frames.locked)
        if not isinstance(link.frames, MonitorSource):
            needed += link.frames.beam
        flaws = [own.problem(own.samples[-1]) for own in needed if own.samples]
        can_have_frames = len(flaws) == len(needed) and not any(flaws)
        seen = await look(config, link, timeout) if can_have_frames else Sighting()

        return [
            *record_findings(config, link, fields),
            *(Problem(flaw) for flaw in flaws if flaw),
            *supply_findings(config, link, seen, fields),
            *beam_findings(config, link, seen),
        ]


async def check_records(config: Config, link: MachineLink, timeout: float) -> list[str]:
    """The part of the check that needs no beam."""
    return list(record_findings(config, link, await _connect(config, link, timeout)))


async def _connect(config: Config, link: MachineLink, timeout: float) -> Fields:
    channels = field_channels(config, link)
    async with running(Client(list(channels.values()), link.plan, config.safety.stale_seconds)):
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline and not all(one.latest or one.refusal for one in link.channels):
            await link.next_frame()
        fields, _ = await asyncio.gather(read_fields(channels, timeout), _await_first_updates(link))
        return fields


async def _await_first_updates(link: MachineLink) -> None:
    """A permit that must keep updating is not given before it has."""
    start = time.monotonic()
    for permit in link.permits:
        deadline = start + (permit.rule.updates_within or 0)
        while permit.channel.latest and permit.problem() and time.monotonic() < deadline:
            await link.next_frame()
