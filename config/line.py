"""The nominal beamline: geometry, particle and incoming beam. SI units unless a name says otherwise."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from .validation import KeyProblem, Lowercase, NonNegative, Positive, Section, Whole, suggest

MAX_POINTS = 100_000
MAX_MAGNETS = 500
MAX_RADIUS = 1.0  # m; with the bounds below, catches values given in mm, mrad or mA
MAX_SLOPE = 0.5  # rad
MAX_CURRENT = 2.0  # A
MIN_RADIUS = 1e-6  # m

Radius = Annotated[float, Field(ge=MIN_RADIUS, le=MAX_RADIUS)]
Slope = Annotated[float, Field(ge=-MAX_SLOPE, le=MAX_SLOPE)]
Emittance = Annotated[float, Field(ge=1e-12, le=1e-2)]
Gradient = Annotated[float, Field(ge=-1000, le=1000)]
Kick = Annotated[float, Field(ge=-100, le=100)]  # 1/m; also catches [0,8422] typed for one number


class Particle(Section):
    rest_energy_mev: Annotated[float, Field(ge=0.1, le=1e6)]
    kinetic_energy_mev: Annotated[float, Field(ge=1e-4, le=1e7)]
    charge: float

    @model_validator(mode="after")
    def _is_charged(self) -> Self:
        if not 0.1 <= abs(self.charge) <= 200:
            raise KeyProblem("counts elementary charges, such as 1 or -1", "charge")
        return self


class Source(Section):
    x: Radius
    y: Radius
    xp: Slope
    yp: Slope
    current: Annotated[float, Field(ge=0, le=MAX_CURRENT)]
    emittance_x: Emittance
    emittance_y: Emittance


class Magnet(Section):
    name: str
    device: str = ""
    entrance: NonNegative
    length: Positive
    reference: Gradient = 0.0

    @field_validator("name")
    @classmethod
    def _fits_in_pv_names(cls, name: str) -> str:
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_-]{0,15}", name):
            raise ValueError(
                f"{name!r:.60} should be a letter and up to 15 letters, digits, _ or -; "
                "the site's own name goes in `device`, and its PVs in machine.magnets"
            )
        return name

    @property
    def end(self) -> float:
        return self.entrance + self.length


class Bend(Section):
    name: str = ""
    start: NonNegative
    end: Positive
    radius: Annotated[float, Field(ge=0.01)]
    entry: tuple[Kick, Kick] = (0.0, 0.0)
    exit: tuple[Kick, Kick] = (0.0, 0.0)


class Monitor(Section):
    """Gives the beam's rms size, which is half its envelope."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,15}$")]
    device: str = ""
    z: NonNegative
    planes: Annotated[Literal["xy", "x", "y"], Lowercase] = "xy"


class Line(Section):
    name: str
    length: Annotated[float, Field(gt=0, le=10_000)]
    points: Annotated[Whole, Field(ge=100, le=MAX_POINTS)]
    pipe_radius: Radius
    max_gradient: Annotated[Gradient, Field(gt=0)]
    particle: Particle
    source: Source
    magnets: Annotated[list[Magnet], Field(min_length=1, max_length=MAX_MAGNETS)]
    monitors: list[Monitor] = []
    bends: list[Bend] = []
    space_charge: list[tuple[NonNegative, Annotated[float, Field(ge=0, le=1)]]] = []

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        taken = {"source", "src", "beam", "quads"}  # they would clash in scenarios and PV names
        for i, magnet in enumerate(self.magnets):
            if magnet.name.lower() in taken:
                raise KeyProblem(f"the name {magnet.name!r} is already taken", "magnets", i)
            taken.add(magnet.name.lower())
            if magnet.end > self.length + 1e-9:
                raise KeyProblem(f"{magnet.name} ends beyond the line's {self.length} m", "magnets", i)
            if abs(magnet.reference) > self.max_gradient:
                raise KeyProblem(f"is beyond max_gradient, {self.max_gradient}", "magnets", i, "reference")
        for i, monitor in enumerate(self.monitors):
            if monitor.name.lower() in taken:
                raise KeyProblem(f"the name {monitor.name!r} is already taken", "monitors", i)
            taken.add(monitor.name.lower())
            if monitor.z > self.length:
                raise KeyProblem(f"{monitor.name} is beyond the line's {self.length} m", "monitors", i)
        for i, bend in enumerate(self.bends):
            if not bend.start < bend.end <= self.length:
                raise KeyProblem("needs start < end <= the line's length", "bends", i)
        if any(a[0] >= b[0] for a, b in pairwise(self.space_charge)):
            raise KeyProblem("z must increase from one entry to the next", "space_charge")
        if max(self.source.x, self.source.y) >= self.pipe_radius:
            raise KeyProblem("the incoming beam is wider than the pipe; sizes are in metres", "source")
        return self

    @property
    def names(self) -> list[str]:
        """Of the supplies, in the order of the setpoints."""
        return self.magnet_names

    @property
    def magnet_names(self) -> list[str]:
        return [magnet.name for magnet in self.magnets]

    @property
    def monitor_names(self) -> list[str]:
        return [monitor.name for monitor in self.monitors]

    @property
    def references(self) -> list[float]:
        """The reference tune, T/m."""
        return [magnet.reference for magnet in self.magnets]

    def magnet_index(self, name: str) -> int:
        """Position of the magnet in the list, whatever the letter case."""
        for i, magnet in enumerate(self.magnets):
            if magnet.name.lower() == name.lower():
                return i
        raise ValueError(f"this line has no magnet {name!r}; {suggest(name, self.names)}")

    def require_known(self, supplies: Iterable[str], *keys: str) -> None:
        """For the names that a config lists under these keys."""
        for name in supplies:
            try:
                self.magnet_index(name)
            except ValueError as error:
                raise KeyProblem(str(error), *keys, name) from None
