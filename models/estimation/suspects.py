"""Reads off the twin what has changed, and puts it into words."""

from typing import Literal, NamedTuple

import numpy as np

from beamwarden.config.schema import Config
from beamwarden.models.arrays import Array, Indices

from .blocks import Cause, Part
from .health import Health
from .tracker import Tracker, Trust

ERROR_BARS = 2.0  # by which it must be beyond that
MEDIAN_SPREADS = 0.6745  # the median magnitude of a normal error
MOST_WIDENING = 2.0
TEXT_LENGTH = 39  # of an EPICS string


class Diagnosis(NamedTuple):
    """The fault that best explains the measurements.

    | kind    | element                               | size                                   |
    | moved   | the magnet's name                     | m downstream                           |
    | gain    | the supply's or the magnet's name     | true field over readback, less 1       |
    | source  | `source.x`, ..., `source.current`     | departure from nominal, in m, rad or A |
    | monitor | the monitor's name                    | None                                   |
    | none    | None: the model fits                  | None                                   |
    | unknown | None: no single fault fits            | None                                   |
    """

    text: str  # at most 39 ASCII characters, to fit an EPICS string
    kind: Literal["moved", "gain", "source", "monitor", "none", "unknown"]
    element: str | None = None
    size: float | None = None
    z: float | None = None  # m at which the beam departs from the model


class Suspect(NamedTuple):
    diagnosis: Diagnosis
    error: float | None = None  # standard deviation of its size


NONE = Diagnosis("none", "none")
UNKNOWN = Diagnosis("unknown", "unknown")


class Suspects:
    def __init__(self, config: Config, twin: Tracker) -> None:
        self._twin = twin
        self._monitors = config.line.monitors
        self._healthy = np.array([cause.healthy for cause in twin.causes.listed])
        self._magnets = twin.causes.of_part(Part.MAGNET)

    def faults(self) -> list[Suspect]:
        """Of the beam and the magnets. The one that changes the readings most comes first."""
        twin = self._twin
        departures = twin.causes.departures(twin.belief.mean)
        if not (np.abs(departures) > self._healthy).any():
            return []
        errors = twin.causes.errors(twin.belief.covariance)
        healthy = self._healthy.copy()
        healthy[self._magnets] *= self._widening(departures)
        found = np.flatnonzero(np.abs(departures) > np.hypot(healthy, ERROR_BARS * errors))
        ranked = found[np.argsort(-self._effects(found, departures))] if len(found) > 1 else found
        return [
            Suspect(_in_words(twin.causes.listed[i], float(departures[i])), float(errors[i])) for i in ranked
        ]

    def bad_monitors(self) -> list[Diagnosis]:
        found = [
            (self._monitors[i], health)
            for i, health in self._twin.health().items()
            if health is not Health.OK
        ]
        return [
            Diagnosis(_fitted(f"{one.name} {health}"), "monitor", one.name, z=one.z) for one, health in found
        ]

    def first(self) -> Suspect:
        """For the operator. A bad monitor is added to a fault's text where there is room."""
        faults = [Suspect(UNKNOWN)] if self._twin.trust is Trust.LOST else self.faults()
        monitors = self.bad_monitors()
        if not faults:
            return Suspect(monitors[0] if monitors else NONE)
        diagnosis = faults[0].diagnosis
        if monitors and len(both := f"{diagnosis.text}; {monitors[0].text}") <= TEXT_LENGTH:
            diagnosis = diagnosis._replace(text=both)
        return Suspect(diagnosis, faults[0].error)

    def _widening(self, departures: Array) -> float:
        """What the model lacks, such as soft edges, is blamed on every magnet. A fault must stand out."""
        in_spreads = departures[self._magnets] / self._twin.causes.spread[self._magnets]
        scatter = float(np.median(np.abs(in_spreads))) / MEDIAN_SPREADS
        return min(max(scatter, 1.0), MOST_WIDENING)

    def _effects(self, causes: Indices, departures: Array) -> Array:
        """How far mending each cause alone would move the readings, at the reference tune."""
        twin = self._twin
        mended = twin.belief.mean - departures[causes, None] * twin.causes.directions[causes]
        expected = twin.parameters.expect(np.vstack([twin.belief.mean, mended]), twin.beamline.reference)
        effects: Array = np.linalg.norm(expected[1:] - expected[0], axis=1)
        return effects


def _in_words(cause: Cause, size: float) -> Diagnosis:
    kind, text, z = cause.block.words(cause, size)
    return Diagnosis(_fitted(text), kind, cause.element, size, z)


def _fitted(text: str) -> str:
    """A long name keeps its end, where the number is."""
    return text[-TEXT_LENGTH:]
