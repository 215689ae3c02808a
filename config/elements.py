"""What stands along a line. SI units, and T/m for gradients."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .names import Name
from .validation import KeyProblem, Lowercase, NonNegative, Positive, Section

MAX_GRADIENT = 1000.0  # T/m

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
    radius: Annotated[float, Field(ge=0.01)]
    entry: tuple[Kick, Kick] = (0.0, 0.0)
    exit: tuple[Kick, Kick] = (0.0, 0.0)


class Monitor(Section):
    """Gives the beam's rms size, which is half its envelope."""

    name: Name
    device: str = ""
    z: NonNegative
    planes: Annotated[Literal["xy", "x", "y"], Lowercase] = "xy"
