"""For how long the fitted machine has stood still. Familiar jumps of the source do not count."""

from functools import cached_property

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array
from beamwarden.models.estimation.blocks import Part
from beamwarden.models.estimation.twin import Twin
from beamwarden.models.familiar import source_reach

MAGNET_SPREADS = 4.0  # by which a gain or a position may be revised on a machine that stands still
FAULT_SHARE = 0.02  # and this share of its departure
SOURCE_SHARE = 0.5  # of the familiar reach, for what lies beyond that reach
CATCH_UP_FRAMES = 60  # after a change, in which the fit finds the rest of it
VISIBLE = 2.0  # rms change of the readings, in units of their noise


class _Moment:
    """The fit and the setting of one frame."""

    def __init__(self, twin: Twin) -> None:
        self._parameters = twin.parameters
        self._source = twin.parameters.source.columns
        self._mean = twin.belief.mean
        self._setting = twin.setting

    def contradicts(self, mean: Array) -> bool:
        """Whether this later fit fails to give the readings of then, with any source.

        If it gives them, it has only learned more of the same machine.
        """
        revised = mean.copy()
        revised[self._source] = self._mean[self._source]
        expected, without_source = self._readings
        change = without_source @ (self._parameters.expect(revised[None], self._setting)[0] - expected)
        return not change @ change <= VISIBLE**2 * len(change)

    @cached_property
    def _readings(self) -> tuple[Array, Array]:
        """Those of then, and the matrix that takes out of a change what another source could make."""
        linear = self._parameters.linearise(self._mean, self._setting)
        by_source = np.nan_to_num(linear.by_values[:, self._source] * self._parameters.spread[self._source])
        return linear.expected, np.eye(len(by_source)) - by_source @ np.linalg.pinv(by_source)


class Steadiness:
    def __init__(self, config: Config, twin: Twin) -> None:
        causes = twin.causes
        self._twin = twin
        self._familiar = np.zeros(len(causes.listed))
        self._allowed = np.full(len(causes.listed), np.inf)
        magnets = causes.of_part(Part.MAGNET)
        self._allowed[magnets] = MAGNET_SPREADS * causes.spread[magnets]
        reach = source_reach(twin.beamline.source, config.familiar)
        self._sources = causes.of_part(Part.SOURCE)
        for i in self._sources:
            self._familiar[i] = reach[causes.listed[i].columns[0]] + causes.spread[i]
            self._allowed[i] = SOURCE_SHARE * self._familiar[i]
        self._anchor: Array = np.zeros(len(causes.listed))
        self._then = _Moment(twin)
        self.frames = 0

    def note_frame(self) -> None:
        mean = self._twin.belief.mean
        departures = self._twin.causes.departures(mean)
        unfamiliar = departures - np.clip(departures, -self._familiar, self._familiar)
        is_revised = np.abs(unfamiliar - self._anchor) > self._allowed + FAULT_SHARE * np.abs(unfamiliar)
        self.frames += 1
        if is_revised.any() and (is_revised[self._sources].any() or self._then.contradicts(mean)):
            self.frames = 0
        if self.frames in (0, CATCH_UP_FRAMES):
            self._anchor = unfamiliar
            self._then = _Moment(self._twin)
