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
CATCH_UP_FRAMES = 60  # after a change, in which the fit finds the rest of it
VISIBLE = 2.0  # rms change of the readings, in units of their noise


class Steadiness:
    def __init__(self, config: Config, twin: Twin) -> None:
        causes = twin.causes
        self._twin = twin
        self._familiar = np.zeros(len(causes.listed))
        self._allowed = np.full(len(causes.listed), np.inf)
        magnets = causes.of_kind(Kind.GAIN, Kind.POSITION)
        self._allowed[magnets] = MAGNET_SPREADS * causes.spread[magnets]
        reach = source_reach(twin.beamline.source, config.familiar)
        self._sources = causes.of_kind(Kind.SOURCE)
        for i in self._sources:
            self._familiar[i] = reach[causes.listed[i].columns[0]] + causes.spread[i]
            self._allowed[i] = SOURCE_SHARE * self._familiar[i]
        self._anchor: Array = np.zeros(len(causes.listed))
        self._anchor_mean = twin.belief.mean
        self._anchor_setting = twin.setting
        self.frames = 0

    def note_frame(self) -> None:
        mean = self._twin.belief.mean
        departures = self._twin.causes.departures(mean)
        unfamiliar = departures - np.clip(departures, -self._familiar, self._familiar)
        is_revised = np.abs(unfamiliar - self._anchor) > self._allowed + FAULT_SHARE * np.abs(unfamiliar)
        self.frames += 1
        if is_revised.any() and (is_revised[self._sources].any() or self._is_visible(mean)):
            self.frames = 0
        if self.frames in (0, CATCH_UP_FRAMES):
            self._anchor = unfamiliar
            self._anchor_mean = mean
            self._anchor_setting = self._twin.setting

    def _is_visible(self, mean: Array) -> bool:
        """Whether the present fit fails to give the readings of then, with any source.

        If it gives them, it has only learned more of the same machine.
        """
        parameters = self._twin.parameters
        source = parameters.columns.source
        revised = mean.copy()
        revised[source] = self._anchor_mean[source]
        then = parameters.linearise(self._anchor_mean, self._anchor_setting)
        change = parameters.expect(revised[None], self._anchor_setting)[0] - then.expected
        if not np.isfinite(change).all():
            return True

        by_source = then.by_values[:, source] * parameters.spread[source]
        change -= by_source @ np.linalg.lstsq(by_source, change)[0]
        return bool(np.mean(np.square(change)) > VISIBLE**2)
