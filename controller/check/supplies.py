"""Whether each supply's setpoint, readback, window and pace fit together."""

import math
from collections.abc import Iterator

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.core.limiter import Limiter
from beamwarden.controller.core.pulse_rate import PulseRate
from beamwarden.controller.link.machine import MachineLink
from beamwarden.models.arrays import Array

from .fields import Fields, scan_seconds
from .findings import Problem, listed
from .sighting import Sighting

MARGIN = 1.5  # of a suggested value over what was seen


def supply_findings(config: Config, link: MachineLink, seen: Sighting, fields: Fields) -> Iterator[str]:
    if (setpoints := link.setpoints.values) is None:
        return
    limiter = Limiter(config)
    limiter.drive_low, limiter.drive_high = link.setpoints.drive_limits()

    yield from _drive_limits(config, limiter, setpoints)
    yield from _outside_the_window(config, limiter, setpoints)
    if seen.frames and len(seen.setpoints) == len(seen.frames):
        yield from _readback_gaps(config, limiter, seen)
    if seen.period:
        yield from _slow_readbacks(config, limiter, link, seen.period, fields)


def _drive_limits(config: Config, limiter: Limiter, setpoints: Array) -> Iterator[str]:
    for i, (name, (low, high)) in enumerate(zip(config.line.names, config.windows(), strict=True)):
        if limiter.locked[i]:
            continue
        drive = f"its drive limits, {limiter.drive_low[i]:g} to {limiter.drive_high[i]:g} T/m"
        if limiter.low[i] >= limiter.high[i]:
            yield Problem(f"{name}: its window, {low:g} to {high:g} T/m, is outside {drive}")
        if setpoints[i] < limiter.drive_low[i] or setpoints[i] > limiter.drive_high[i]:
            yield Problem(f"{name} is set to {setpoints[i]:g} T/m, outside {drive}")


def _outside_the_window(config: Config, limiter: Limiter, setpoints: Array) -> Iterator[str]:
    distances = np.abs(limiter.reachable(setpoints, setpoints) - setpoints)
    references = config.line.references
    for i in np.flatnonzero(distances > 0):
        fact = (
            f"{config.line.names[i]} is set to {setpoints[i]:g} T/m, outside its window of "
            f"{limiter.low[i]:g} to {limiter.high[i]:g}"
        )
        if distances[i] > limiter.step[i] and setpoints[i] * references[i] < -(references[i] ** 2) / 2:
            yield Problem(f"{fact} and opposite to its reference; check `sign` in the PV map")
        elif distances[i] > config.limits.walk_in:
            yield Problem(f"{fact} by more than limits.walk_in; check its `scale`, reference and window")
        else:
            yield f"{fact}; under control it will be stepped inside"


def _readback_gaps(config: Config, limiter: Limiter, seen: Sighting) -> Iterator[str]:
    """While a daemon is tuning, the readbacks may be a step behind."""
    setpoints = np.array(seen.setpoints)
    readbacks = seen.readbacks
    gaps = np.median(np.abs(readbacks - setpoints), axis=0)
    is_tuned = (setpoints != setpoints[0]).any()

    for i in np.flatnonzero((gaps > limiter.tolerance) & ~limiter.locked):
        name = config.line.names[i]
        fact = f"{name} reads {readbacks[-1, i]:g} T/m but is set to {setpoints[-1, i]:g}"
        if gaps[i] > limiter.step[i] + limiter.tolerance[i]:
            yield Problem(f"{fact}; check the supply, and the units and signs in the config")
        elif not is_tuned:
            yield Problem(
                f"{fact}, further than safety.readback_tolerance allows; "
                f"if that is normal, set limits.magnets.{name}.tolerance to {MARGIN * gaps[i]:.2g}"
            )


def _slow_readbacks(
    config: Config, limiter: Limiter, link: MachineLink, period: float, fields: Fields
) -> Iterator[str]:
    inputs = link.frames.readbacks.inputs
    names = config.line.names
    slow = {}
    for i in np.flatnonzero(~limiter.locked) if inputs else ():
        record = fields.get(inputs[i * len(inputs) // len(names)].channel.name, {})
        needed = MARGIN * scan_seconds(record.get("SCAN", ""))
        if math.ceil(needed / period) > PulseRate(period).frames(limiter.follow_patience[i]):
            slow[names[i]] = needed

    if slow:
        own = f"limits.magnets.{next(iter(slow))}"
        longest = max(slow.values()) + period
        yield Problem(
            f"{listed(list(slow))}: the readback's SCAN is too slow for the wait before FAULT; set "
            f"{own}.follow_seconds to {math.ceil(longest)}, "
            f"or {own}.follow_frames to {math.ceil(longest / period)}"
        )
