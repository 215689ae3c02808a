"""What the PVs say of themselves: their servers, types, units, rights and record fields."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.config.signals import K1_UNIT, GradientSignal, Signal, plain_unit
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.link.channel_access.addresses import show
from beamwarden.controller.link.channel_access.channel import Channel
from beamwarden.controller.link.machine import MachineLink

from .findings import Problem, listed

FIELD_WAIT = 1.0  # s
SETPOINT_FIELDS = ("SCAN", "DISP", "OMSL", "MDEL", "OROC")
AMPERES = {"a": 1.0, "amp": 1.0, "amps": 1.0, "ampere": 1.0, "amperes": 1.0, "ma": 1e-3, "ka": 1e3}
NO_GRADIENTS = {*AMPERES, "v", "t", "kg", "g", "%", "1/m", "counts"}

Fields = dict[tuple[str, str], str]  # by PV and field, as text


def field_channels(link: MachineLink) -> dict[tuple[str, str], Channel]:
    """Many servers have no record fields, so none of these need be found."""
    wanted = [(pv.channel.name, field) for pv in link.setpoints.pvs for field in SETPOINT_FIELDS]
    wanted += [(own.channel.name, "SCAN") for own in link.frames.readbacks.inputs]
    return {
        (name, field): Channel(f"{record}.{field}")
        for name, field in wanted
        if "." not in (record := name.removesuffix(".VAL"))
    }


async def read_fields(channels: dict[tuple[str, str], Channel]) -> Fields:
    reads = {key: channel.read_text() for key, channel in channels.items() if channel.latest}
    if reads:
        await asyncio.wait(reads.values(), timeout=FIELD_WAIT)
    texts = {key: getattr(read.result(), "data", []) for key, read in reads.items() if read.done()}
    return {key: text[0].decode("latin-1").strip() for key, text in texts.items() if len(text)}


def record_findings(config: Config, link: MachineLink, fields: Fields) -> Iterator[str]:
    yield from _missing(link)
    yield from _duplicates(link)

    signals = _signals_by_pv(config)
    for channel in link.channels:
        if channel.latest and channel.name in signals:
            yield from _units(channel, signals[channel.name])

    yield from _setpoints(config, link, fields)
    for channel in link.permits:
        if channel.latest and (problem := link.permit_problem(channel)):
            yield Problem(problem)


def _missing(link: MachineLink) -> Iterator[str]:
    readbacks = link.frames.readbacks
    spare = {own.channel for own in readbacks.inputs if own not in readbacks.needed(link.frames.locked)}
    missing = [channel for channel in link.channels if not channel.latest]
    yield f"{len(link.channels) - len(missing)} of {len(link.channels)} PVs connected"

    for channel in missing:
        cause = (
            channel.problem() if channel.refusal else f"{channel.name} is not found (searched {link.plan})"
        )
        yield f"{cause}; its supply is locked, so that does no harm" if channel in spare else Problem(cause)


def _duplicates(link: MachineLink) -> Iterator[str]:
    names_by_servers = defaultdict(list)
    for channel in link.channels:
        if channel.server and channel.rivals:
            servers = " and ".join(map(show, sorted({channel.server, *channel.rivals})))
            names_by_servers[servers].append(channel.name)

    for servers, names in names_by_servers.items():
        yield Problem(
            f"the servers {servers} each have {listed(names)}; "
            "stop one, or leave it out of EPICS_CA_ADDR_LIST"
        )


def _signals_by_pv(config: Config) -> dict[str, Signal]:
    machine = config.machine
    signals: list[Signal] = [
        *machine.supply_signals("setpoint", config.line),
        *machine.supply_signals("readback", config.line),
        *(own.signal for own in machine.monitor_signals(config.line)),
    ]
    waveforms = {machine.prefix + signal.pv: signal for _, signal in machine.waveforms or ()}
    return waveforms | {signal.pv: signal for signal in signals}


def _units(channel: Channel, signal: Signal) -> Iterator[str]:
    if channel.number_type is None:
        yield Problem(f"{channel.name} holds text, not numbers")

    theirs = plain_unit(channel.units)
    ours = plain_unit(signal.units)
    scales = {units.lower(): scale for units, scale in signal.KNOWN_UNITS.items()}
    differs = f"{channel.name} is in {channel.units}, but the config says {signal.units}"
    is_gradient = isinstance(signal, GradientSignal)

    if K1_UNIT in (ours, theirs) and (ours in scales or theirs in scales):
        yield Problem(differs)
    elif signal.scale is not None or getattr(signal, "excitation", None):
        if ours in AMPERES and (theirs in scales or AMPERES.get(theirs, AMPERES[ours]) != AMPERES[ours]):
            yield Problem(differs)
    elif theirs in scales:
        if scales[theirs] != scales[ours]:
            yield Problem(differs)
    elif is_gradient and theirs in NO_GRADIENTS:
        yield Problem(f"{differs}, or inherits that; give its `scale` or its `excitation` table")
    elif theirs:
        yield f"{differs}; make sure that they are the same"


def _setpoints(config: Config, link: MachineLink, fields: Fields) -> Iterator[str]:
    limiter = Limiter(config)
    names = config.line.names
    signals = config.machine.supply_signals("setpoint", config.line)
    pvs_by_quirk = defaultdict(list)

    for pv, signal in zip(link.setpoints.pvs, signals, strict=True):
        channel = pv.channel
        if not channel.latest:
            continue
        if problem := pv.problem():
            yield Problem(problem)

        supplies = [names.index(name) for name in pv.names]
        if limiter.locked[supplies].all():
            continue
        if not channel.writable:
            yield Problem(f"{channel.name} is not writable for this user and host")
        is_whole = issubclass(channel.number_type or float, np.integer)
        if is_whole and abs(signal.to_si) > limiter.tolerance[supplies].min():
            yield Problem(f"{channel.name} holds whole numbers, coarser than safety.readback_tolerance")
        for field in SETPOINT_FIELDS:
            if quirk := _quirk(field, fields.get((channel.name, field), "")):
                pvs_by_quirk[quirk].append(channel.name)

    for quirk, pvs in pvs_by_quirk.items():
        yield type(quirk)(f"{listed(pvs)}: {quirk}")


def _quirk(field: str, value: str) -> str:
    is_set = bool(value.strip("0."))
    if field == "SCAN" and is_set and value != "Passive":
        return Problem(
            f"SCAN is {value!r}, which hides an operator's put until the next scan; make it Passive"
        )
    if field == "DISP" and is_set:
        return Problem("DISP is set, so every put is refused")
    if field == "OMSL" and value == "closed_loop":
        return Problem("OMSL is closed_loop, so the record takes its value from DOL, not from a put")
    if field == "MDEL" and is_set and not value.startswith("-"):
        return f"MDEL is {value}, so an operator's smaller change may go unseen; leave it at 0"
    if field == "OROC" and is_set:
        return f"OROC is {value}, so the output follows a larger step only in part"
    return ""
