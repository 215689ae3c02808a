"""The twin's numbers, in named blocks. A block has its unit and its prior, and says what can change in it."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Literal, NamedTuple

import numpy as np

from beamwarden.config.scenario import SOURCE_RANGES
from beamwarden.config.schema import Config
from beamwarden.config.units import MILLI
from beamwarden.models.arrays import Array
from beamwarden.models.familiar import source_reach
from beamwarden.models.optics.beamline import Beamline
from beamwarden.models.sensors import Sensors

HEALTHY_SPREADS = 4.5  # within which a magnet's departure is no fault
LEAST_SOURCE_SPREAD = 0.05  # of each size, of the angular spread, and of the current
GAIN_ERRORS = (-2, -1.5, -1, -0.75, -0.5, -0.3, -0.15, 0, 0.15, 0.3, 0.5, 1)
MOVES = (0.5, 1.2, 2, 3, 4.5, 6, 8, 10, 12.5, 15)  # either way, in lengths of the magnet
FAULT_SPREADS = 10.0  # the typical size of a fault that has no better measure
GAIN_FAULT = 0.3
MOVE_FAULT = 3.0  # lengths of the magnet


class Part(Enum):
    """Of the machine."""

    SOURCE = auto()  # which may differ from one pulse to the next
    BEAM = auto()  # what else is unknown of the beam
    MAGNET = auto()
    INSTRUMENT = auto()


class Wording(NamedTuple):
    kind: Literal["moved", "gain", "source"]
    text: str
    z: float  # m at which the beam departs from the model


class Cause(NamedTuple):
    """One thing that can change on a machine. It moves its columns, all by the same amount."""

    block: "Block"
    element: str
    columns: list[int]
    fault_size: float  # a typical departure, if it has failed
    healthy: float = np.inf  # the largest departure that is no suspect
    jumps: tuple[float, ...] = ()  # the departures at which to look for it after a surprise
    z: float = 0.0  # where it starts to act


class Block:
    """Some neighbouring numbers of one kind. `prior` is their covariance on a healthy machine."""

    name: str
    unit: str
    part: Part

    def __init__(self, columns: slice, nominal: Array, prior: Array) -> None:
        self.columns = columns
        self.nominal = nominal
        self.prior = prior
        self.spread: Array = np.sqrt(prior.diagonal())

    def causes(self) -> Iterator[Cause]:
        """What can change in it. By default each number can, by itself."""
        for i, spread in enumerate(self.spread.tolist()):
            if spread > 0:
                yield Cause(self, self._element(i), [self.columns.start + i], FAULT_SPREADS * spread)

    def words(self, cause: Cause, departure: float) -> Wording:
        """For the operator. Only a block whose causes can be suspects needs them."""
        raise NotImplementedError(f"{self.name} is never a suspect")

    def _element(self, number: int) -> str:
        return f"{self.name} {number + 1}"


class Source(Block):
    name = "source"
    unit = "m, rad or A"
    part = Part.SOURCE
    _WORDS = (("X", "mm"), ("Y", "mm"), ("X'", "mrad"), ("Y'", "mrad"), ("current", "mA"))

    def __init__(self, config: Config, beamline: Beamline) -> None:
        x, y, _, _, current = beamline.source
        emittance_x, emittance_y = beamline.nominal_case[beamline.columns.emittances]
        least = LEAST_SOURCE_SPREAD * np.array([x, y, emittance_x / x, emittance_y / y, current])
        self.reach = source_reach(beamline.source, config.familiar)
        spread = np.maximum(self.reach / np.sqrt(3), least)
        super().__init__(beamline.columns.source, beamline.source, np.diag(spread**2))

    def causes(self) -> Iterator[Cause]:
        healthy = np.maximum(self.reach, self.spread) + self.spread
        for cause in super().causes():
            yield cause._replace(healthy=float(healthy[cause.columns[0] - self.columns.start]))

    def words(self, cause: Cause, departure: float) -> Wording:
        number = cause.columns[0] - self.columns.start
        word, unit = self._WORDS[number]
        return Wording(
            "source", f"source {word} {(self.nominal[number] + departure) / MILLI:.3g} {unit}", 0.0
        )

    def _element(self, number: int) -> str:
        return f"source.{list(SOURCE_RANGES)[number]}"


class Emittances(Block):
    name = "emittance"
    unit = "m"
    part = Part.BEAM

    def __init__(self, config: Config, beamline: Beamline) -> None:
        nominal = beamline.nominal_case[beamline.columns.emittances]
        spread = config.supervisor.priors.emittance * nominal
        super().__init__(beamline.columns.emittances, nominal, np.diag(spread**2))

    def _element(self, number: int) -> str:
        return f"source.emittance_{'xy'[number]}"


class Neutralisation(Block):
    """The share of the space charge that is left, in each zone."""

    name = "zone"
    unit = ""
    part = Part.BEAM

    def __init__(self, config: Config, beamline: Beamline) -> None:
        nominal = beamline.nominal_case[beamline.columns.shares]
        spread = config.supervisor.priors.neutralisation * nominal
        super().__init__(beamline.columns.shares, nominal, np.diag(spread**2))


class Gains(Block):
    """Each magnet's true field over the one that its readback shows."""

    name = "gain"
    unit = ""
    part = Part.MAGNET

    def __init__(self, config: Config, beamline: Beamline) -> None:
        self._line = config.line
        self._wiring = beamline.wiring
        wired = (beamline.wiring != 0).astype(float)
        alike = (wired @ wired.T + np.eye(len(wired))) / 2  # magnets on one supply err alike in part
        super().__init__(
            beamline.columns.fields, np.ones(len(wired)), config.supervisor.priors.gain**2 * alike
        )

    def causes(self) -> Iterator[Cause]:
        """Each supply, and each magnet that shares one."""
        for name, factors in zip(self._line.names, self._wiring.T, strict=True):
            fed = np.flatnonzero(factors).tolist()
            yield self._cause(name, fed)
            if len(fed) > 1:
                yield from (self._cause(self._line.magnets[i].name, [i]) for i in fed)

    def words(self, cause: Cause, departure: float) -> Wording:
        digits = 0 if abs(departure) >= 0.1 else 1
        return Wording("gain", f"{cause.element} supply off by {100 * departure:+.{digits}f} %", cause.z)

    def _cause(self, name: str, magnets: list[int]) -> Cause:
        columns = [self.columns.start + i for i in magnets]
        healthy = HEALTHY_SPREADS * float(self.spread[magnets[0]])
        z = min(self._line.magnets[i].entrance for i in magnets)
        return Cause(self, name, columns, GAIN_FAULT, healthy, GAIN_ERRORS, z)


class Shifts(Block):
    """Each magnet's displacement downstream."""

    name = "shift"
    unit = "m"
    part = Part.MAGNET

    def __init__(self, config: Config, beamline: Beamline) -> None:
        self._line = config.line
        count = len(config.line.magnets)
        prior = config.supervisor.priors.position**2 * np.eye(count)
        super().__init__(beamline.columns.shifts, np.zeros(count), prior)

    def causes(self) -> Iterator[Cause]:
        for i, magnet in enumerate(self._line.magnets):
            moves = magnet.length * np.array([*(-move for move in MOVES), 0, *MOVES])
            within_line = np.unique(np.clip(moves, -magnet.entrance, self._line.length - magnet.end))
            yield Cause(
                self,
                magnet.name,
                [self.columns.start + i],
                fault_size=MOVE_FAULT * magnet.length,
                healthy=HEALTHY_SPREADS * float(self.spread[i]),
                jumps=tuple(within_line.tolist()),
                z=magnet.entrance,
            )

    def words(self, cause: Cause, departure: float) -> Wording:
        digits = 2 if abs(departure) >= 0.1 else 3
        z = max(0.0, cause.z + min(departure, 0.0))
        return Wording("moved", f"{cause.element} moved {departure:+.{digits}f} m", z)


class Scales(Block):
    """Each reading over the true value. They come after the solver's case."""

    name = "scale"
    unit = ""
    part = Part.INSTRUMENT

    def __init__(self, config: Config, sensors: Sensors, first_column: int) -> None:
        self._monitors = config.line.monitors
        self._sensors = sensors
        count = len(sensors.scale_prior)
        super().__init__(slice(first_column, first_column + count), np.ones(count), sensors.scale_prior)

    def causes(self) -> Iterator[Cause]:
        """Each plane of each monitor."""
        for number, readings in self._sensors.of_monitor.items():
            monitor = self._monitors[number]
            for scale in self._sensors.scale[readings].tolist():
                yield Cause(self, monitor.name, [self.columns.start + scale], GAIN_FAULT, z=monitor.z)
