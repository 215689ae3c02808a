"""What the PVs say of themselves: their servers, types, units and rights."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.config.signals import K1_UNIT, GradientSignal, Signal, plain_unit
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.link.channel_access.addresses import show
from beamwarden.controller.link.channel_access.channel import Channel
from beamwarden.controller.link.machine import MachineLink

from .fields import Fields, field_findings
from .findings import Problem, listed

AMPERES = {"a": 1.0, "amp": 1.0, "amps": 1.0, "ampere": 1.0, "amperes": 1.0, "ma": 1e-3, "ka": 1e3}
NO_GRADIENTS = {*AMPERES, "v", "t", "kg", "g", "%", "1/m", "counts"}


def record_findings(config: Config, link: MachineLink, fields: Fields) -> Iterator[str]:
    yield from _missing(link)
    yield from _duplicates(link)

    signals = _signals_by_pv(config)
    for channel in link.channels:
        if channel.latest and channel.name in signals:
            yield from _units(channel, signals[channel.name])

    yield from _setpoints(config, link)
    yield from field_findings(config, link, fields)
    for permit in link.permits:
        if permit.channel.latest and (problem := permit.problem()):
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


def _setpoints(config: Config, link: MachineLink) -> Iterator[str]:
    limiter = Limiter(config)
    names = config.line.names
    signals = config.machine.supply_signals("setpoint", config.line)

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
