"""What stands along a line. SI units, and T/m for gradients."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .names import Name
from .validation import KeyProblem, Lowercase, NonNegative, Positive, Section

MAX_GRADIENT = 1000.0  # T/m
MIN_RADIUS = 1e-6  # m
MAX_RADIUS = 1.0  # m; catches values given in mm
MIN_BEND_RADIUS = 0.01  # m

Radius = Annotated[float, Field(ge=MIN_RADIUS, le=MAX_RADIUS)]
Angle = Annotated[float, Field(ge=-2 * math.pi, le=2 * math.pi)]
Face = Annotated[float, Field(ge=-1.5, le=1.5)]  # rad; catches degrees
Fringe = Annotated[float, Field(ge=0, le=1)]
Gradient = Annotated[float, Field(ge=-MAX_GRADIENT, le=MAX_GRADIENT)]
Kick = Annotated[float, Field(ge=-100, le=100)]  # 1/m; also catches [0,8422] typed for one number


class Supply(Section):
    """Its setpoint is the gradient of a magnet whose factor is 1."""

    name: Name
    device: str = ""
    reference: Gradient = 0.0
    low: Gradient = -MAX_GRADIENT  # what it can deliver, within the line's max_gradient
    high: Gradient = MAX_GRADIENT

    @model_validator(mode="after")
    def _reaches_its_reference(self) -> Self:
        if self.reference < self.low:
            raise KeyProblem(f"is below the supply's low, {self.low:g}", "reference")
        if self.reference > self.high:
            raise KeyProblem(f"is above the supply's high, {self.high:g}", "reference")
        return self


class Magnet(Section):
    """A quadrupole. One that names no supply has its own, of the same name."""

    name: Name
    device: str = ""
    entrance: NonNegative
    length: Positive
    reference: Gradient = 0.0
    supply: str = ""
    factor: Annotated[float, Field(ge=-100, le=100)] = 1.0  # its gradient over its supply's setpoint

    @model_validator(mode="after")
    def _has_one_source_of_strength(self) -> Self:
        if self.supply and self.reference:
            raise KeyProblem(f"belongs to the supply {self.supply}, in line.supplies", "reference")
        if not self.supply and self.factor != 1:
            raise KeyProblem("needs a `supply`", "factor")
        if not self.factor:
            raise KeyProblem("must not be zero", "factor")
        return self

    @property
    def end(self) -> float:
        return self.entrance + self.length

    @property
    def supply_name(self) -> str:
        return self.supply or self.name


class Bend(Section):
    name: str = ""
    start: NonNegative
    end: Positive
    radius: float  # negative bends the other way
    tilt: Angle = 0.0  # about the beam; pi / 2 bends vertically
    k1: Annotated[float, Field(ge=-1e4, le=1e4)] = 0.0  # 1/m², focusing in the plane of the bend
    faces: tuple[Face, Face] = (0.0, 0.0)  # the angles of the pole faces, at the entry and the exit
    fringes: tuple[Fringe, Fringe] = (0.0, 0.0)  # likewise the fringe-field integral times the half gap, m
    entry: tuple[Kick, Kick] = (0.0, 0.0)  # further kicks in x and y
    exit: tuple[Kick, Kick] = (0.0, 0.0)

    @model_validator(mode="after")
    def _is_gentle(self) -> Self:
        if abs(self.radius) < MIN_BEND_RADIUS:
            raise KeyProblem(f"should be at least {MIN_BEND_RADIUS} m in size, got {self.radius:g}", "radius")
        return self


def face_kicks(curvature: float, face: float, fringe: float) -> tuple[float, float]:
    """A pole face's kicks in the plane of its bend and across it, 1/m. The fringe weakens the second."""
    weakening = 2 * curvature * fringe * (1 + math.sin(face) ** 2) / math.cos(face)
    return curvature * math.tan(face), -curvature * math.tan(face - weakening)


class Buncher(Section):
    """A thin RF gap at the zero crossing. It defocuses both planes, and leaves the energy as it is."""

    name: str = ""
    z: NonNegative
    voltage: Annotated[float, Field(ge=-1e8, le=1e8)]  # V, with the transit-time factor; negative debunches
    frequency: Annotated[float, Field(ge=1e5, le=1e11)]  # Hz


class Aperture(Section):
    """The half-widths of the pipe over a stretch."""

    name: str = ""
    start: NonNegative
    end: NonNegative
    x: Radius
    y: Radius


class Monitor(Section):
    """Gives the beam's rms size, which is half its envelope."""

    name: Name
    device: str = ""
    z: NonNegative
    planes: Annotated[Literal["xy", "x", "y"], Lowercase] = "xy"
