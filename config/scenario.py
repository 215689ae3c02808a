"""Scenario files: what happens to the simulated machine, frame by frame."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from .errors import InputError
from .line import MAX_CURRENT, MAX_RADIUS, MAX_SLOPE, MIN_RADIUS, Line
from .reader import read_yaml
from .units import MILLI
from .validation import (
    Count,
    KeyProblem,
    Lowercase,
    NonNegative,
    Positive,
    Section,
    Whole,
    require_version,
    suggest,
    validate,
)

FORMAT_VERSION = 1
MAX_FRAMES = 10_000_000
MAX_GAIN = 5.0
SOURCE_RANGES = {
    "x": (MIN_RADIUS / MILLI, MAX_RADIUS / MILLI),
    "y": (MIN_RADIUS / MILLI, MAX_RADIUS / MILLI),
    "xp": (-MAX_SLOPE / MILLI, MAX_SLOPE / MILLI),
    "yp": (-MAX_SLOPE / MILLI, MAX_SLOPE / MILLI),
    "current": (0.0, MAX_CURRENT / MILLI),
}

_FOLDER = Path(__file__).with_name("scenarios")
SHIPPED_SCENARIOS = ("moving-magnet", "moving-magnet-late", "weak-supply", "high-current", "quiet")


def fault_ranges(line: Line) -> dict[str, tuple[float, float]]:
    """What each of a magnet's hidden faults can be."""
    return {"dz": (-line.length, line.length), "gain": (-MAX_GAIN, MAX_GAIN)}


Spans = list[tuple[NonNegative, NonNegative]]


class _Spanned(Section):
    during: Spans | None = None  # left out: throughout

    @model_validator(mode="after")
    def _spans_run_forward(self) -> Self:
        for i, (start, end) in enumerate(self.during or ()):
            if start >= end:
                raise KeyProblem("a span must end after it starts", "during", i)
        return self

    def start_of_span(self, frame: int) -> float | None:
        """The first frame of the span that holds this one, if any does."""
        if self.during is None:
            return 0.0
        return next((start for start, end in self.during if start <= frame < end), None)


class BeamJumps(_Spanned):
    every: Count


class MonitorFault(_Spanned):
    monitor: str
    fault: Annotated[Literal["stuck", "dead", "spiking", "swapped"], Lowercase]

    @model_validator(mode="after")
    def _fits_the_line(self, info: ValidationInfo) -> Self:
        if not isinstance(info.context, Line):
            return self
        names = info.context.monitor_names
        if self.monitor.lower() not in map(str.lower, names):
            hint = suggest(self.monitor, names) if names else "line.monitors is empty"
            raise KeyProblem(f"this line has no monitor {self.monitor!r}; {hint}", "monitor")
        return self


class Lens(Section):
    """A quadrupole field that the model lacks. A ramp on `NAME.gradient` gives its strength, in T/m."""

    name: str
    entrance: NonNegative
    length: Positive = 0.1

    @model_validator(mode="after")
    def _fits_the_line(self, info: ValidationInfo) -> Self:
        if isinstance(info.context, Line) and self.entrance + self.length > info.context.length:
            raise KeyProblem(f"{self.name} ends beyond the line's {info.context.length} m", "entrance")
        return self


class Ramp(Section):
    target: str
    points: Annotated[list[tuple[NonNegative, float]], Field(min_length=1)]

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if any(a[0] >= b[0] for a, b in pairwise(self.points)):
            raise KeyProblem("frame numbers must increase; for a step, use neighbouring frames", "points")
        return self


class Scenario(Section):
    """A validated scenario. Get one from `load_scenario`."""

    version: Annotated[Whole, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    frames: Annotated[Whole, Field(ge=1, le=MAX_FRAMES)]
    beam_jumps: BeamJumps | None = None
    ramps: list[Ramp] = []
    monitor_faults: list[MonitorFault] = []
    lenses: list[Lens] = []

    @model_validator(mode="after")
    def _targets_differ(self) -> Self:
        seen = set()
        for i, ramp in enumerate(self.ramps):
            if ramp.target.lower() in seen:
                raise KeyProblem(f"{ramp.target} has two ramps; join their points", "ramps", i)
            seen.add(ramp.target.lower())
        return self

    @model_validator(mode="after")
    def _ramps_fit_the_line(self, info: ValidationInfo) -> Self:
        if not isinstance(info.context, Line):
            return self
        ranges = self._target_ranges(info.context)
        by_folded = {target.lower(): span for target, span in ranges.items()}
        for i, ramp in enumerate(self.ramps):
            if ramp.target.lower() not in by_folded:
                cause = f"this line has no {ramp.target!r}; {suggest(ramp.target, ranges)}"
                raise KeyProblem(cause, "ramps", i, "target")
            low, high = by_folded[ramp.target.lower()]
            for j, (_, value) in enumerate(ramp.points):
                if not low <= value <= high:
                    cause = f"{ramp.target} must lie between {low:g} and {high:g}"
                    raise KeyProblem(cause, "ramps", i, "points", j)
        return self

    def _target_ranges(self, line: Line) -> dict[str, tuple[float, float]]:
        faults = fault_ranges(line)
        ranges = {f"source.{key}": span for key, span in SOURCE_RANGES.items()}
        ranges |= {f"{name}.{key}": span for name in line.magnet_names for key, span in faults.items()}
        ranges |= {f"{name}.gain": faults["gain"] for name in line.names}
        ranges |= {f"{lens.name}.gradient": (-line.max_gradient, line.max_gradient) for lens in self.lenses}
        return ranges


def load_scenario(name_or_path: str | Path, line: Line) -> Scenario:
    """A shipped scenario by its name, or a file, checked against the line. Raises `InputError`."""
    path = Path(name_or_path)
    if (name := str(name_or_path).lower()) in SHIPPED_SCENARIOS:
        path = _FOLDER / f"{name}.yaml"
    elif not path.exists():
        raise InputError(f"{path}: no such file or shipped scenario; {suggest(name, SHIPPED_SCENARIOS)}")
    document = read_yaml(path)
    require_version(document, FORMAT_VERSION)
    return validate(Scenario, document.data, document, context=line)
