"""One PV of the PV map: its name or pattern, and the conversion of its values to SI."""

import math
import re
import unicodedata
from typing import Annotated, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, field_validator, model_validator

from .excitation import Table, look_up, require_invertible, steepest_slope
from .line import Particle
from .names import pv_name
from .validation import KeyProblem, Positive, Section, Whole

PVName = Annotated[str, Field(pattern=r"^[!-~]{1,100}$")]

# Other braces stay, as some sites have them in their PV names.
_PLACEHOLDER = re.compile(r"\{(name|device|number(?::(0[1-9])?d)?)\}")

K1_UNIT = "1/m2"  # a quadrupole's strength, whose gradient depends on the particle


def plain_unit(unit: str) -> str:
    """In lower case and ASCII, however a micron or an inverse square metre is written."""
    plain = re.sub(r"[\s^*]", "", unicodedata.normalize("NFKC", unit).lower())
    plain = plain.replace("\u03bc", "u").replace("\u2212", "-")
    return K1_UNIT if plain == "m-2" else plain


class Signal(Section):
    """A PV and its conversion: SI value = sign * scale * PV value."""

    KNOWN_UNITS: ClassVar[dict[str, float]] = {}

    pv: PVName
    units: str = ""
    scale: Positive | None = None
    sign: Whole = 1

    @model_validator(mode="after")
    def _can_convert(self) -> Self:
        if self.sign not in (1, -1):
            raise KeyProblem("must be 1 or -1", "sign")
        if not self._has_conversion:
            known = ", ".join(self._unit_names)
            raise KeyProblem(f"give one of {known}, or a scale in SI units per PV unit", "units")
        return self

    @property
    def _unit_names(self) -> list[str]:
        return list(self.KNOWN_UNITS)

    @property
    def _has_conversion(self) -> bool:
        return self.scale is not None or self._known_scale is not None

    @property
    def _known_scale(self) -> float | None:
        return {name.lower(): scale for name, scale in self.KNOWN_UNITS.items()}.get(plain_unit(self.units))

    @property
    def to_si(self) -> float:
        return self.sign * (self.scale or self._known_scale or 1.0)

    @property
    def is_pattern(self) -> bool:
        return bool(_PLACEHOLDER.search(self.pv))

    def named(self, prefix: str, name: str, device: str, number: int) -> Self:
        """With the full PV name for one supply or monitor. Raises `ValueError`."""
        if "{device}" in self.pv and not re.fullmatch("[!-~]+", device):
            raise ValueError(f"{self.pv} needs a `device` for {name} in the line, in ASCII without spaces")

        words = {"name": pv_name(name), "device": device}
        pv = _PLACEHOLDER.sub(lambda found: words.get(found[1]) or _padded(number, found[2]), self.pv)
        return self.model_copy(update={"pv": prefix + pv})


class SizeSignal(Signal):
    KNOWN_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}


class SlopeSignal(Signal):
    KNOWN_UNITS = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6}


class GradientSignal(Signal):
    KNOWN_UNITS = {"T/m": 1.0, "kG/m": 0.1, "G/cm": 0.01, "kG/cm": 10.0}

    excitation: list[tuple[float, float]] | None = None  # (PV value, T/m), in place of a scale

    @field_validator("excitation")
    @classmethod
    def _is_invertible(cls, table: list[tuple[float, float]] | None) -> list[tuple[float, float]] | None:
        if table is not None:
            require_invertible(table)
        return table

    @model_validator(mode="after")
    def _has_one_conversion(self) -> Self:
        if self.excitation and self.scale is not None:
            raise KeyProblem("give a scale or an excitation table, not both", "scale")
        return self

    @property
    def _has_conversion(self) -> bool:
        return self.excitation is not None or self.is_k1 or super()._has_conversion

    @property
    def _unit_names(self) -> list[str]:
        return [*self.KNOWN_UNITS, K1_UNIT]

    @property
    def is_k1(self) -> bool:
        return plain_unit(self.units) == K1_UNIT

    def for_particle(self, particle: Particle) -> Self:
        """With the scale and the sign that a strength in 1/m2 has, unless it has a conversion of its own."""
        if not self.is_k1 or self.scale is not None or self.excitation:
            return self
        to_si = self.sign * particle.gradient_per_k1
        return self.model_copy(update={"scale": abs(to_si), "sign": 1 if to_si > 0 else -1})

    @property
    def to_si(self) -> float:
        """T/m for each unit of the PV. With a table it is the steepest slope, and converts no value."""
        return self.sign * steepest_slope(self.excitation) if self.excitation else super().to_si

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest PV value for which the conversion is known."""
        currents = [current for current, _ in self.excitation or ()]
        return min(currents, default=-math.inf), max(currents, default=math.inf)

    def to_gradient(self, raw: ArrayLike) -> NDArray[np.float64]:
        """T/m, from the PV's values."""
        if self.excitation:
            return _each([(current, self.sign * gradient) for current, gradient in self.excitation], raw)
        return _floats(_floats(raw) * self.to_si)

    def from_gradient(self, gradients: ArrayLike) -> NDArray[np.float64]:
        """The PV's values, from T/m. There and back may differ in the last digit."""
        if self.excitation:
            return _each(
                [(self.sign * gradient, current) for current, gradient in self.excitation], gradients
            )
        return _floats(_floats(gradients) / self.to_si)


def _floats(values: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(values, dtype=float)


def _each(table: Table, given: ArrayLike) -> NDArray[np.float64]:
    values = _floats(given)
    return _floats([look_up(table, value) for value in values.ravel().tolist()]).reshape(values.shape)


def _padded(number: int, width: str | None) -> str:
    return str(number).zfill(int(width or 0))
