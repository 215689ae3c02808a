"""The PV map: where the daemon finds the machine, and in which units."""

from typing import Annotated, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, field_validator, model_validator

from .excitation import look_up, require_invertible, steepest_slope
from .line import Line
from .validation import KeyProblem, Positive, Section, Whole

Prefix = Annotated[str, Field(pattern=r"^[!-~]{0,60}$")]
PVName = Annotated[str, Field(pattern=r"^[!-~]{1,100}$")]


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
            known = ", ".join(self.KNOWN_UNITS)
            raise KeyProblem(f"give one of {known}, or a scale in SI units per PV unit", "units")
        return self

    @property
    def _has_conversion(self) -> bool:
        return self.scale is not None or self._known_scale is not None

    @property
    def _known_scale(self) -> float | None:
        return {name.lower(): scale for name, scale in self.KNOWN_UNITS.items()}.get(self.units.lower())

    @property
    def to_si(self) -> float:
        return self.sign * (self.scale or self._known_scale or 1.0)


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
        return self.excitation is not None or super()._has_conversion

    @property
    def to_si(self) -> float:
        """T/m for each unit of the PV. With a table it is the steepest slope, and converts no value."""
        return self.sign * steepest_slope(self.excitation) if self.excitation else super().to_si

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest PV value for which the conversion is known."""
        currents = [current for current, _ in self.excitation or ()]
        return min(currents, default=-np.inf), max(currents, default=np.inf)

    def to_gradient(self, raw: ArrayLike) -> NDArray[np.float64]:
        """T/m, from the PV's values."""
        if self.excitation:
            return self.sign * look_up(self.excitation, raw)
        return np.asarray(raw, dtype=float) * self.to_si

    def from_gradient(self, gradients: ArrayLike) -> NDArray[np.float64]:
        """The PV's values, from T/m. There and back may differ in the last digit."""
        if self.excitation:
            inverse = [(self.sign * gradient, current) for current, gradient in self.excitation]
            return look_up(inverse, gradients)
        return np.asarray(gradients, dtype=float) / self.to_si

    @property
    def is_pattern(self) -> bool:
        return "{name}" in self.pv or "{number}" in self.pv


class Waveforms(Section):
    x: SizeSignal
    y: SizeSignal
    xp: SlopeSignal
    yp: SlopeSignal


class MagnetSignals(Section):
    setpoint: GradientSignal | None = None
    readback: GradientSignal | None = None


class MonitorSignals(Section):
    """The rms sizes. `{name}` in a PV's name stands for each monitor's."""

    x: SizeSignal
    y: SizeSignal


class Permit(Section):
    pv: PVName
    ok: float = 1


class Machine(Section):
    prefix: Prefix
    frame: PVName
    waveforms: Waveforms | None
    match_tolerance: Annotated[float, Field(ge=0)]
    setpoints: GradientSignal
    readbacks: GradientSignal | None
    magnets: dict[str, MagnetSignals]
    permits: list[Permit]
    monitors: MonitorSignals | None = None
    lag: Annotated[Whole, Field(ge=0, le=100)] | None = None  # pulses; None: measure it

    def require_fit(self, line: Line) -> None:
        line.require_known(self.magnets, "machine", "magnets")
        if self.monitors and not line.monitors:
            raise KeyProblem("the line has none; list them in line.monitors", "machine", "monitors")
        for role in ("setpoint", "readback"):
            try:
                pvs = [signal.pv for signal in self.supply_signals(role, line.names)]
            except ValueError as error:
                raise KeyProblem(str(error), "machine", "magnets") from None
            if shared := sorted({pv for pv in pvs if pvs.count(pv) > 1}):
                raise KeyProblem(f"{shared[0]} is the {role} of two magnets", "machine", "magnets")
            if not pvs and self.waveforms:
                raise KeyProblem("separate waveforms need machine.readbacks too", "machine", "waveforms")
            if not pvs and self.monitors:
                raise KeyProblem("monitors need machine.readbacks too", "machine", "monitors")

    def supply_signals(self, role: str, names: list[str]) -> list[GradientSignal]:
        """The `setpoint` or `readback` PVs with their full names.

        One for each magnet, or a single array for all, or none where the packed frame holds them.
        """
        common: GradientSignal | None = getattr(self, role + "s")
        own = [getattr(self.magnets.get(name.lower()), role, None) for name in names]
        if not any(own) and (common is None or not common.is_pattern):
            return [common.model_copy(update={"pv": self.prefix + common.pv})] if common else []
        signals = []
        for number, (name, signal) in enumerate(zip(names, own, strict=True), start=1):
            signal = signal or (common if common and common.is_pattern else None)
            if signal is None:
                raise ValueError(f"{name} has no {role}: list every magnet, or put {{name}} in {role}s.pv")
            pv = signal.pv.replace("{name}", name).replace("{number}", str(number))
            signals.append(signal.model_copy(update={"pv": self.prefix + pv}))
        return signals
