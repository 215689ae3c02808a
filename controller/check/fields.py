"""The record fields that would defeat the daemon: one table, and how they are read."""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from enum import Flag, auto
from typing import Any, NamedTuple

import caproto as ca

from beamwarden.config.schema import Config
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.link.channel_access.channel import Channel
from beamwarden.controller.link.machine import MachineLink

from .findings import Problem, listed

STRAGGLERS = 0.3  # s for one more field, or a second server, to answer
MENU_READS = 3  # tries; each has its own time limit
MENUS = ("SCAN", "OMSL", "SIMM", "IVOA")  # read as text; a number's text would be rounded to PREC
SLOW_PERMIT = 1.0  # s between scans

Fields = dict[str, dict[str, Any]]  # by PV and field: a float, or a menu's choice


class Role(Flag):
    SETPOINT = auto()
    READBACK = auto()
    MONITOR = auto()  # or any other PV of the beam
    PERMIT = auto()
    ANY = SETPOINT | READBACK | MONITOR | PERMIT


class Trap(NamedTuple):
    roles: Role
    fields: str  # separated by spaces; their values go to `is_set`, and by name into `finding`
    is_set: Callable[..., bool]
    finding: str  # a `Problem` or a remark, which ends with the cure


def scan_seconds(choice: str) -> float:
    """The period that a choice of SCAN stands for; 0 if it has none."""
    period = re.fullmatch(r"(\d*\.?\d+) *(second|minute|hour|Hz|Hertz)s?", choice)
    if period is None or not (number := float(period[1])):
        return 0.0
    return {"second": number, "minute": 60 * number, "hour": 3600 * number}.get(period[2], 1 / number)


TRAPS = (
    Trap(
        Role.SETPOINT | Role.READBACK | Role.PERMIT,
        "DISA DISV",
        lambda disa, disv: disa == disv,
        Problem("DISA equals DISV, {DISV:g}, so the record is disabled; change DISA, or what SDIS reads"),
    ),
    Trap(
        Role.MONITOR,
        "DISA DISV",
        lambda disa, disv: disa == disv,
        "DISA equals DISV, {DISV:g}, so the record measures nothing; change DISA, or what SDIS reads",
    ),
    Trap(
        Role.ANY,
        "SIMM",
        lambda simm: simm != "NO",
        Problem(
            "SIMM is {SIMM}, so the record is cut off from its device; set SIMM, or what SIML reads, to NO"
        ),
    ),
    Trap(
        Role.SETPOINT,
        "SCAN",
        lambda scan: scan != "Passive",
        Problem("SCAN is {SCAN!r}, which hides an operator's put until the next scan; make it Passive"),
    ),
    Trap(
        Role.SETPOINT,
        "DISP",
        lambda disp: disp != 0,
        Problem("DISP is set, so every put is refused; set it to 0"),
    ),
    Trap(
        Role.SETPOINT,
        "OMSL",
        lambda omsl: omsl == "closed_loop",
        Problem(
            "OMSL is closed_loop, so the record takes its value from DOL, not a put; make it supervisory"
        ),
    ),
    Trap(
        Role.SETPOINT,
        "MDEL",
        lambda mdel: mdel > 0,
        "MDEL is {MDEL:g}, so an operator's smaller change may go unseen; set it to 0",
    ),
    Trap(
        Role.SETPOINT,
        "OROC",
        lambda oroc: oroc != 0,
        "OROC is {OROC:g}, so the output follows a larger step only in part; set it to 0",
    ),
    Trap(
        Role.SETPOINT,
        "IVOA IVOV",
        lambda ivoa, ivov: ivoa == "Set output to IVOV",
        "IVOA sends the supply to {IVOV:g} at once on an INVALID alarm; unless that is meant, change IVOA",
    ),
    Trap(
        Role.READBACK | Role.MONITOR,
        "MDEL",
        lambda mdel: mdel > 0,
        "MDEL is {MDEL:g}, so a gateway's cache hides a smaller change; set it to 0, or use -no_cache there",
    ),
    Trap(
        Role.READBACK,
        "SMOO",
        lambda smoo: 0 < smoo < 1,
        "SMOO is {SMOO:g}, so the readback lags behind its supply; set it to 0",
    ),
    Trap(
        Role.READBACK,
        "SMOO",
        lambda smoo: smoo >= 1,
        Problem("SMOO is {SMOO:g}, so the readback never follows its supply; set it to 0"),
    ),
    Trap(
        Role.MONITOR | Role.PERMIT,
        "SMOO",
        lambda smoo: smoo > 0,
        Problem("SMOO is {SMOO:g}, so each reading is mixed with older ones; set it to 0"),
    ),
    Trap(
        Role.PERMIT,
        "MDEL VAL",
        lambda mdel, value: 0 < abs(value) <= mdel,
        Problem("MDEL is {MDEL:g}, so the permit could fall to 0 unseen; set it to 0"),
    ),
    Trap(
        Role.PERMIT,
        "MDEL VAL",
        lambda mdel, value: mdel > 0 and not 0 < abs(value) <= mdel,
        "MDEL is {MDEL:g}, so the permit may be wrong by that much unseen; set it to 0",
    ),
    Trap(
        Role.PERMIT,
        "SCAN",
        lambda scan: scan_seconds(scan) > SLOW_PERMIT,
        "SCAN is {SCAN!r}, so writing may go on for that long after the permit is lost; scan it faster",
    ),
)


def field_channels(config: Config, link: MachineLink) -> dict[tuple[str, str], Channel]:
    """By PV and field. Many servers have no record fields, so none of these need be found."""
    roles = _roles(config, link)
    wanted = [
        (pv, field)
        for trap in TRAPS
        for pv in roles
        if roles[pv] & trap.roles
        for field in trap.fields.split()
    ]
    wanted += [(pv, "SCAN") for pv in roles if roles[pv] & Role.READBACK]  # judged against the pulse rate
    return {
        (pv, field): Channel(f"{record}.{field}")
        for pv, field in dict.fromkeys(wanted)
        if "." not in (record := pv.removesuffix(".VAL"))
    }


async def read_fields(channels: dict[tuple[str, str], Channel], timeout: float) -> Fields:
    """Waits for as long as more of them connect."""
    deadline = time.monotonic() + timeout
    while True:
        known = sum(one.circuit is not None for one in channels.values())
        await asyncio.sleep(STRAGGLERS)
        found = [one for one in channels.values() if one.circuit]
        is_complete = len(found) == known and all(one.latest or one.refusal for one in found)
        if is_complete or time.monotonic() > deadline:
            break

    values = await asyncio.gather(*(_value(field, channel) for (_, field), channel in channels.items()))
    fields: Fields = defaultdict(dict)
    for (pv, field), value in zip(channels, values, strict=True):
        if value is not None:
            fields[pv][field] = value
    return fields


def field_findings(config: Config, link: MachineLink, fields: Fields) -> Iterator[str]:
    """PVs with the same finding share a line."""
    roles = _roles(config, link)
    for trap in TRAPS:
        pvs_by_finding = defaultdict(list)
        for pv, record in fields.items():
            values = [record.get(field) for field in trap.fields.split()]
            if roles[pv] & trap.roles and None not in values and trap.is_set(*values):
                pvs_by_finding[trap.finding.format_map(record)].append(pv)
        for finding, pvs in pvs_by_finding.items():
            yield type(trap.finding)(f"{listed(pvs)}: {finding}")


def _roles(config: Config, link: MachineLink) -> dict[str, Role]:
    """A locked supply's records do no harm, so they have none."""
    locked = Limiter(config).locked
    roles: dict[str, Role] = defaultdict(lambda: Role(0))
    for role, key in ((Role.SETPOINT, "setpoint"), (Role.READBACK, "readback")):
        signals = config.machine.supply_signals(key, config.line)
        for i, signal in enumerate(signals):
            if not locked.reshape(len(signals), -1)[i].all():
                roles[signal.pv] |= role
    for own in link.frames.beam:
        roles[own.channel.name] |= Role.MONITOR
    for permit in link.permits:
        roles[permit.channel.name] |= Role.PERMIT
    return roles


async def _value(field: str, channel: Channel) -> float | str | None:
    if channel.latest is None:
        return None
    if field not in MENUS:
        return float(channel.latest.values[0]) if len(channel.latest.values) else None
    for _ in range(MENU_READS):
        if len(texts := getattr(await channel.read(ca.ChannelType.STRING, count=1), "data", [])):
            return str(texts[0].decode("latin-1").strip()) or None
    return None
