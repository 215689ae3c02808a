"""The single things that can change on a machine. Each moves the twin's parameters along one direction."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from beamwarden.config.line import Line
from beamwarden.config.scenario import SOURCE_RANGES
from beamwarden.models.arrays import Array

from .parameters import Parameters


class Kind(Enum):
    SOURCE = auto()
    EMITTANCE = auto()
    NEUTRALISATION = auto()
    GAIN = auto()
    POSITION = auto()
    SCALE = auto()


class Cause(NamedTuple):
    kind: Kind
    element: str
    columns: list[int]  # of the parameters that it moves, all by the same amount
    z: float = 0.0  # where it starts to act
    length: float = 0.0  # of its magnet


class Causes:
    """Every array has one entry, or one row, for each cause."""

    def __init__(self, line: Line, parameters: Parameters) -> None:
        self.listed = [
            *_beam_causes(parameters),
            *_magnet_causes(line, parameters),
            *_scale_causes(line, parameters),
        ]
        self.directions = np.zeros((len(self.listed), len(parameters.nominal)))
        for row, cause in zip(self.directions, self.listed, strict=True):
            row[cause.columns] = 1.0
        self.averages: Array = self.directions / self.directions.sum(axis=1, keepdims=True)
        self.spread: Array = self.averages @ parameters.spread
        self._nominal = parameters.nominal

    def of_kind(self, *kinds: Kind) -> list[int]:
        return [i for i, cause in enumerate(self.listed) if cause.kind in kinds]

    def departures(self, values: Array) -> Array:
        """From nominal."""
        return self.averages @ (values - self._nominal)

    def errors(self, covariance: Array) -> Array:
        """Standard deviations of the departures."""
        variances = ((self.averages @ covariance) * self.averages).sum(axis=1)
        errors: Array = np.sqrt(np.maximum(variances, 0))
        return errors


def _beam_causes(parameters: Parameters) -> list[Cause]:
    columns = parameters.columns
    causes = [Cause(Kind.SOURCE, f"source.{key}", [i]) for i, key in enumerate(SOURCE_RANGES)]
    for i, plane in enumerate("xy"):
        causes.append(Cause(Kind.EMITTANCE, f"source.emittance_{plane}", [columns.emittances.start + i]))
    for zone, column in enumerate(range(columns.shares.start, columns.shares.stop), start=1):
        causes.append(Cause(Kind.NEUTRALISATION, f"zone {zone}", [column]))
    return [cause for cause in causes if parameters.spread[cause.columns[0]] > 0]


def _magnet_causes(line: Line, parameters: Parameters) -> list[Cause]:
    gains = parameters.columns.fields.start
    shifts = parameters.columns.shifts.start
    causes = []
    for name, factors in zip(line.names, parameters.beamline.wiring.T, strict=True):
        fed = np.flatnonzero(factors).tolist()
        causes.append(
            Cause(Kind.GAIN, name, [gains + i for i in fed], min(line.magnets[i].entrance for i in fed))
        )
        if len(fed) > 1:
            causes += [
                Cause(Kind.GAIN, line.magnets[i].name, [gains + i], line.magnets[i].entrance) for i in fed
            ]
    for i, magnet in enumerate(line.magnets):
        causes.append(Cause(Kind.POSITION, magnet.name, [shifts + i], magnet.entrance, magnet.length))
    return causes


def _scale_causes(line: Line, parameters: Parameters) -> list[Cause]:
    if parameters.sensors.monitor is None:
        return []
    monitors = [line.monitors[i] for i in parameters.sensors.monitor]
    return [
        Cause(Kind.SCALE, one.name, [parameters.scales.start + i], one.z) for i, one in enumerate(monitors)
    ]
