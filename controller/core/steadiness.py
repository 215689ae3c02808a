"""For how long the fitted machine has stood still. Familiar jumps of the source do not count."""

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.causes import Kind
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.familiar import source_reach

MAGNET_SPREADS = 4.0  # by which a gain or a position may be revised on a machine that stands still
FAULT_SHARE = 0.02  # and this share of its departure
SOURCE_SHARE = 0.5  # of the familiar reach, for what lies beyond that reach


class Steadiness:
    def __init__(self, config: Config, twin: Twin) -> None:
        causes = twin.causes
        self._twin = twin
        self._familiar = np.zeros(len(causes.listed))
        self._allowed = np.full(len(causes.listed), np.inf)
        magnets = causes.of_kind(Kind.GAIN, Kind.POSITION)
        self._allowed[magnets] = MAGNET_SPREADS * causes.spread[magnets]
        reach = source_reach(twin.beamline.source, config.familiar)
        for i in causes.of_kind(Kind.SOURCE):
            self._familiar[i] = reach[causes.listed[i].columns[0]] + causes.spread[i]
            self._allowed[i] = SOURCE_SHARE * self._familiar[i]
        self._anchor: Array = np.zeros(len(causes.listed))
        self.frames = 0

    def note_frame(self) -> None:
        departures = self._twin.causes.departures(self._twin.belief.mean)
        unfamiliar = departures - np.clip(departures, -self._familiar, self._familiar)
        self.frames += 1
        if (np.abs(unfamiliar - self._anchor) > self._allowed + FAULT_SHARE * np.abs(unfamiliar)).any():
            self._anchor = unfamiliar
            self.frames = 0
