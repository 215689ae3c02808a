"""The PV map: where the daemon finds the machine, and in which units."""

from collections import Counter
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from .line import Line
from .plug_ins import OwnMeasurements
from .signals import GradientSignal, PVName, Signal, SizeSignal, SlopeSignal
from .validation import KeyProblem, Section, Whole, suggest

__all__ = ["GradientSignal", "Machine", "Permit", "Prefix", "Signal", "Timing"]

LONGEST_DELAY = 10.0  # s; more is probably meant as ms

Prefix = Annotated[str, Field(pattern=r"^[!-~]{0,60}$")]


class Waveforms(Section):
    x: SizeSignal
    y: SizeSignal
    xp: SlopeSignal
    yp: SlopeSignal


class MagnetSignals(Section):
    setpoint: GradientSignal | None = None
    readback: GradientSignal | None = None


class PlaneSignals(Section):
    x: SizeSignal | None = None
    y: SizeSignal | None = None


class MonitorSignals(PlaneSignals):
    """The rms sizes: a pattern for each plane, and the monitors that fit none."""

    own: dict[str, PlaneSignals] = {}


class MonitorSignal(NamedTuple):
    plane: int  # 0 is x
    monitor: int  # its place in line.monitors
    signal: SizeSignal


class Permit(Section):
    """Given while the PV equals `ok`, or lies from `min` to `max`. With none of them, `ok` is 1.

    With `updates_within` it must also keep posting, and with that alone any value will do.
    """

    pv: PVName
    ok: float | None = None
    min: float | None = None
    max: float | None = None
    updates_within: Annotated[float, Field(gt=0)] | None = None  # s, by the time of arrival

    @model_validator(mode="after")
    def _can_be_given(self) -> Self:
        if self.ok is not None and (self.min, self.max) != (None, None):
            raise KeyProblem("give either ok, or min and max", "ok")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise KeyProblem(f"is above max, {self.max:g}", "min")
        return self

    def allows(self, value: float) -> bool:
        if self.ok is not None:
            return value == self.ok
        if (self.min, self.max, self.updates_within) == (None, None, None):
            return value == 1
        return (self.min is None or value >= self.min) and (self.max is None or value <= self.max)

    @property
    def demand(self) -> str:
        """The thresholds, as they follow the PV's name in a message."""
        ends = {"at least": self.min, "at most": self.max}
        wanted = " and ".join(f"{words} {value:g}" for words, value in ends.items() if value is not None)
        return f" must be {wanted}" if wanted else ""


class Timing(Section):
    """What a site says of its timing system. The link guesses what is None."""

    stamps: Literal["pulse", "own"] | None = None  # one timestamp for a whole pulse, or none to go by
    delay: Annotated[float, Field(gt=0, le=LONGEST_DELAY)] | None = None  # s, first reading to last


class Machine(Section):
    prefix: Prefix
    frame: PVName
    waveforms: Waveforms | None
    match_tolerance: Annotated[float, Field(ge=0)]
    setpoints: GradientSignal
    readbacks: GradientSignal | None
    magnets: dict[str, MagnetSignals]
    permits: list[Permit]
    measurements: OwnMeasurements | None = None  # a site's own source, in place of the PVs of the beam
    monitors: MonitorSignals | None = None  # not None wherever the frames hold sizes
    lag: Annotated[Whole, Field(ge=0, le=100)] | None = None  # pulses; None: measure it
    timing: Timing = Timing()

    @field_validator("monitors")
    @classmethod
    def _follow_the_source(cls, given: MonitorSignals | None, info: ValidationInfo) -> MonitorSignals | None:
        own = info.data.get("measurements")
        if own is None:
            return given
        if given not in (None, MonitorSignals()):
            raise ValueError("machine.measurements takes the place of these PVs; give one or the other")
        return MonitorSignals() if own.gives == "sizes" else None

    def require_fit(self, line: Line) -> None:
        line.require_known(self.magnets, "machine", "magnets")
        if self.measurements:
            self._require_source_fit(line)
        else:
            self._require_monitors_fit(line)

        for role in ("setpoint", "readback"):
            try:
                pvs = [signal.pv for signal in self.supply_signals(role, line)]
            except ValueError as error:
                raise KeyProblem(str(error), "machine", "magnets") from None
            if shared := _first_repeated(pvs):
                raise KeyProblem(f"{shared} is the {role} of two magnets", "machine", "magnets")
            if not pvs and self.measurements:
                raise KeyProblem("a site's own source needs machine.readbacks too", "machine", "measurements")
            if not pvs and self.waveforms:
                raise KeyProblem("separate waveforms need machine.readbacks too", "machine", "waveforms")
            if not pvs and self.monitors:
                raise KeyProblem("monitors need machine.readbacks too", "machine", "monitors")

    def supply_signals(self, role: str, line: Line) -> list[GradientSignal]:
        """The `setpoint` or `readback` PVs with their full names.

        One for each supply, or a single array for all, or none where the packed frame holds them.
        """
        common: GradientSignal | None = getattr(self, role + "s")
        pattern = common if common and common.is_pattern else None
        supplies = line.every_supply
        own = [getattr(self.magnets.get(supply.name.lower()), role, None) for supply in supplies]
        if not any(own) and pattern is None:
            arrays = [common.model_copy(update={"pv": self.prefix + common.pv})] if common else []
            return [array.for_particle(line.particle) for array in arrays]

        signals = []
        for i, supply in enumerate(supplies):
            if (signal := own[i] or pattern) is None:
                raise ValueError(
                    f"{supply.name} has no {role}: list every magnet, or put {{name}} in {role}s.pv"
                )
            named = signal.named(self.prefix, supply.name, supply.device, i + 1)
            signals.append(named.for_particle(line.particle))
        return signals

    def monitor_signals(self, line: Line) -> list[MonitorSignal]:
        """A PV with its full name for each plane that a monitor measures."""
        if self.monitors is None or self.measurements:
            return []

        signals = []
        for i, monitor in enumerate(line.monitors):
            own = self.monitors.own.get(monitor.name.lower())
            for plane in monitor.planes:
                signal = getattr(own, plane, None) or getattr(self.monitors, plane)
                if signal is None:
                    raise ValueError(
                        f"{monitor.name} has no PV for {plane}: give a pattern as `{plane}`, "
                        f"or own.{monitor.name}.{plane}, or its `planes` in line.monitors"
                    )
                named = signal.named(self.prefix, monitor.name, monitor.device, i + 1)
                signals.append(MonitorSignal("xy".index(plane), i, named))
        return signals

    def _require_source_fit(self, line: Line) -> None:
        if self.waveforms:
            cause = "machine.measurements takes the place of these PVs; give one or the other"
            raise KeyProblem(cause, "machine", "waveforms")
        if self.monitors and not line.monitors:
            raise KeyProblem("sizes need monitors; list them in line.monitors", "machine", "measurements")

    def _require_monitors_fit(self, line: Line) -> None:
        if self.monitors is None:
            return
        keys = ("machine", "monitors")
        if not line.monitors:
            raise KeyProblem("the line has none; list them in line.monitors", *keys)

        planes = {monitor.name.lower(): monitor.planes for monitor in line.monitors}
        for name, own in self.monitors.own.items():
            if name not in planes:
                hint = suggest(name, line.monitor_names)
                raise KeyProblem(f"this line has no monitor {name!r}; {hint}", *keys, "own", name)
            for plane, signal in own:
                if signal and plane not in planes[name]:
                    cause = f"line.monitors says that it measures {planes[name]} alone"
                    raise KeyProblem(cause, *keys, "own", name, plane)

        try:
            pvs = [own.signal.pv for own in self.monitor_signals(line)]
        except ValueError as error:
            raise KeyProblem(str(error), *keys) from None
        if shared := _first_repeated(pvs):
            raise KeyProblem(
                f"{shared} is the PV of two sizes; each needs a scalar, as in {{name}}:XRMS", *keys
            )


def _first_repeated(pvs: list[str]) -> str:
    return min((pv for pv, count in Counter(pvs).items() if count > 1), default="")
