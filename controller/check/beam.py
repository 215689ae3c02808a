"""Whether the measurements come, come in time, and look like the config's beam."""

import math
from collections.abc import Iterator

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.controller.link.machine import MachineLink
from beamwarden.controller.link.reading.monitors import MonitorSource
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.health import LEAST_MONITORS, LEAST_SHARE
from beamwarden.models.estimation.parameters import Parameters
from beamwarden.models.sensors import Sensors

from .findings import Problem, listed
from .sighting import Sighting

STALE_SHARE = 0.8  # of safety.stale_seconds; a longer period leaves no room for jitter
STALE_PERIODS = 3
WRONG_SCALE = 8  # a factor on the sizes that no mismatch explains
REVERSAL_EVIDENCE = 4  # times less misfit, with a supply's sign turned round
LEAST_MISFIT = 3  # for each reading, before any sign is doubted


def beam_findings(config: Config, link: MachineLink, seen: Sighting) -> Iterator[str]:
    if seen.failure:
        is_quiet = "no new" in seen.failure
        yield Problem(
            seen.failure + "; a slow machine needs a longer --timeout and safety.stale_seconds" * is_quiet
        )
    if seen.period > STALE_SHARE * config.safety.stale_seconds:
        yield Problem(
            f"a frame comes every {seen.period:.2g} s, so the daemon would hold between them; "
            f"set safety.stale_seconds to {math.ceil(STALE_PERIODS * seen.period)}"
        )

    if seen.frames and isinstance(link.frames, MonitorSource):
        yield from _monitors(config, link.frames, seen)
    if seen.frames:
        yield from _against_the_model(config, seen)


def _monitors(config: Config, source: MonitorSource, seen: Sighting) -> Iterator[str]:
    has_read = np.logical_or.reduce([np.isfinite(frame.measured) for frame in seen.frames])
    working = np.zeros(2)
    for index, (own, flaw) in enumerate(zip(source.signals, source.flaws(), strict=True)):
        label = f"{config.line.monitor_names[own.monitor]}: {own.signal.pv}"
        delay = min(source.sorter.habits[index].delays, default=0.0)
        working[own.plane] += has_read[own.plane, own.monitor] or not flaw

        if flaw == "no scalar":
            yield Problem(f"{label} is no scalar")
        elif delay > source.sorter.longest_wait:
            yield f"{label} comes {delay:.2g} s after its pulse, and counts only while the magnets rest"
        elif not has_read[own.plane, own.monitor] and flaw != "disconnected":
            yield f"{label} " + (
                f"is {flaw}" if flaw else f"gave no new reading in {len(seen.frames)} frames"
            )

    for plane, letter in enumerate("xy"):
        count = sum(own.plane == plane for own in source.signals)
        needed = math.ceil(min(count, max(LEAST_MONITORS, LEAST_SHARE * count)))
        if working[plane] < needed:
            yield Problem(f"only {working[plane]:g} monitors work in {letter}; the daemon needs {needed}")


def _against_the_model(config: Config, seen: Sighting) -> Iterator[str]:
    sensors = Sensors.of(config)
    parameters = Parameters(config, sensors)
    frame = max(reversed(seen.frames), key=lambda one: np.isfinite(one.measured).sum())
    readings = sensors.read(frame.measurements)
    references = parameters.beamline.reference
    setting = np.where(np.isfinite(frame.readbacks), frame.readbacks, references)

    case = parameters.cases(parameters.nominal, setting)
    expected = parameters.beamline.sample(case[None], sensors.places)[0, sensors.channel, sensors.place]
    for plane, letter in enumerate("xy"):
        own = np.flatnonzero((sensors.channel == plane) & (readings > 0))
        first = own[np.argsort(sensors.place[own])[:3]]  # a wrong magnet has done least harm there
        ratio = float(np.median(readings[first] / expected[first])) if len(first) else 1.0
        if not 1 / WRONG_SCALE < ratio < WRONG_SCALE:
            yield Problem(
                f"the beam measures {ratio:.3g} times the model's size in {letter}; check the `units` "
                f"of the sizes, and that line.source.{letter} is in metres, not mm"
            )
            return

    opposed = np.flatnonzero(setting * references < 0)
    misfit = _misfit(parameters, readings, setting) if len(opposed) else 0.0
    if misfit > LEAST_MISFIT:
        turned = [np.where(np.arange(len(setting)) == i, -setting, setting) for i in opposed]
        choices = [*turned, np.copysign(setting, references)]
        misfits = [_misfit(parameters, readings, choice) for choice in choices]
        if min(misfits) < misfit / REVERSAL_EVIDENCE:
            names = [config.line.names[i] for i in np.flatnonzero(choices[np.argmin(misfits)] != setting)]
            yield Problem(f"{listed(names)}: the beam fits the opposite gradient; check `sign` in the PV map")


def _misfit(parameters: Parameters, readings: Array, setting: Array) -> float:
    """Chi-square for each reading, allowing for the errors of a healthy machine."""
    present = np.isfinite(readings)
    linear = parameters.linearise(parameters.nominal, setting)
    misses = (parameters.sensors.in_noise_units(readings) - linear.expected)[present]
    slopes = linear.by_values[present]
    covariance = slopes @ parameters.prior @ slopes.T + np.eye(len(misses))
    return float(misses @ np.linalg.solve(covariance, misses)) / max(1, len(misses))
