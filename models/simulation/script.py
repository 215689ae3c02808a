"""Plays a scenario onto the faults of a plant."""

from typing import NamedTuple

import numpy as np

from beamwarden.config.scenario import SOURCE_RANGES, MonitorFault, Ramp, Scenario
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import Array
from beamwarden.models.familiar import draw_source

_LOWEST_SOURCE = MILLI * np.array([low for low, _ in SOURCE_RANGES.values()])


class Faults(NamedTuple):
    """The plant's arrays, which a script changes in place."""

    source: Array
    gains: Array  # of each supply
    magnet_gains: Array  # of magnets that share a supply
    displacements: Array
    lenses: Array  # T/m


class _Track(NamedTuple):
    changes: Array
    entry: int
    frames: Array
    values: Array


class Script:
    def __init__(self, scenario: Scenario, config: Config, faults: Faults, rng: np.random.Generator) -> None:
        self._scenario = scenario
        self._config = config
        self._faults = faults
        self._rng = rng
        self._nominal_source = faults.source.copy()
        self._jump: Array | None = None
        self._tracks = [self._bind(ramp) for ramp in scenario.ramps]
        self._frame = -1

    def advance(self) -> None:
        """After its last frame, a scenario leaves everything as it is."""
        if self._frame + 1 >= self._scenario.frames:
            return
        self._frame += 1
        self._follow_jumps()
        for changes, entry, frames, values in self._tracks:
            value = np.interp(self._frame, frames, values)
            if changes is self._faults.source and self._jump is not None:  # a jump rides on the ramp
                value = max(value + self._jump[entry] - self._nominal_source[entry], _LOWEST_SOURCE[entry])
            changes[entry] = value

    def monitor_faults(self) -> list[MonitorFault]:
        return [one for one in self._scenario.monitor_faults if one.start_of_span(self._frame) is not None]

    def _follow_jumps(self) -> None:
        if (jumps := self._scenario.beam_jumps) is None:
            return
        start = jumps.start_of_span(self._frame)
        if start is not None and int(self._frame - start) % jumps.every == 0:
            self._jump = draw_source(self._nominal_source, self._config.familiar, self._rng)
            self._faults.source[:] = self._jump
        elif start is None and self._jump is not None:
            self._jump = None
            self._faults.source[:] = self._nominal_source

    def _bind(self, ramp: Ramp) -> _Track:
        element, _, quantity = ramp.target.lower().rpartition(".")
        frames, values = np.array(ramp.points).T
        line, faults = self._config.line, self._faults
        if element == "source":
            return _Track(faults.source, list(SOURCE_RANGES).index(quantity), frames, values * MILLI)
        if quantity == "gradient":
            changes, names = faults.lenses, [lens.name for lens in self._scenario.lenses]
        elif quantity == "dz":
            changes, names = faults.displacements, line.magnet_names
        elif element in map(str.lower, line.names):
            changes, names = faults.gains, line.names
        else:
            changes, names = faults.magnet_gains, line.magnet_names
        return _Track(changes, [name.lower() for name in names].index(element), frames, values)
