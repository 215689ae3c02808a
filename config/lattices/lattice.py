"""A lattice as every importer gives it. SI units; strengths are normalised, with the signs of MAD-X."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

MAX_ELEMENTS = 50_000


class Kind(Enum):
    DRIFT = auto()  # and whatever else leaves the size of a centred beam alone
    INSTRUMENT = auto()  # a monitor or a marker, which may or may not measure sizes
    QUADRUPOLE = auto()
    BEND = auto()
    EDGE = auto()  # a pole face on its own
    SOLENOID = auto()
    CAVITY = auto()
    ROTATION = auto()  # of the axes about the beam, by `tilt`
    UNKNOWN = auto()  # its type, or its strength


@dataclass(frozen=True)
class Element:
    name: str
    keyword: str  # its type, as the file has it
    kind: Kind
    start: float = 0.0
    length: float = 0.0
    k1l: float = 0.0  # 1/m; positive focuses in x
    skew_k1l: float = 0.0
    angle: float = 0.0
    curvature: float = 0.0  # 1/m, of an edge; zero is that of the bend beside it
    faces: tuple[float, float] = (0.0, 0.0)  # from those of a sector bend
    fringes: tuple[float, float] = (0.0, 0.0)  # the fringe-field integral times the half gap
    tilt: float = 0.0
    ksl: float = 0.0  # a solenoid's field times its length, over the rigidity
    voltage: float = 0.0
    frequency: float = 0.0
    phase: float = 0.0  # rad; 0 bunches and pi / 2 accelerates
    planes: str = "xy"  # that an instrument sees
    aperture: tuple[float, float] | None = None  # half-widths; zero is no limit in that plane
    circuit: str = ""  # quadrupoles with the same one share a supply
    per_circuit: float = 0.0  # k1 for each unit of the circuit's variable, where the file has one

    @property
    def end(self) -> float:
        return self.start + self.length


class OpticsRow(NamedTuple):
    """The file's own optics at one z. Dispersion is by dp/p."""

    z: float
    betx: float
    bety: float
    dx: float
    dy: float


@dataclass
class Lattice:
    name: str
    elements: list[Element]  # in order
    length: float
    beam: dict[str, float] = field(default_factory=dict)  # what the file says of `beam.QUANTITIES`
    optics: list[OpticsRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the importer had to assume


def by_plane(pair: tuple[float, float], tilt: float) -> tuple[float, float]:
    """A tilted element's own x and y, in the line's."""
    return pair[::-1] if abs(math.sin(tilt)) > abs(math.cos(tilt)) else pair


def listed(names: list[str], most: int = 6) -> str:
    """For a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
