"""Scenario files: what happens to the simulated machine, frame by frame."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, model_validator

from .errors import InputError
from .line import MAX_CURRENT, MAX_RADIUS, MAX_SLOPE, MIN_RADIUS, Line
from .reader import read_yaml
from .validation import (
    Count,
    KeyProblem,
    NonNegative,
    Section,
    Whole,
    require_version,
    suggest,
    validate,
)

FORMAT_VERSION = 1
MAX_FRAMES = 10_000_000
MAX_GAIN = 5.0
MILLI = 1e-3  # scenarios and PVs give the source in mm, mrad and mA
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


class BeamJumps(Section):
    every: Count
    during: list[tuple[NonNegative, NonNegative]] | None = None  # left out: throughout

    @model_validator(mode="after")
    def _spans_run_forward(self) -> Self:
        for i, (start, end) in enumerate(self.during or ()):
            if start >= end:
                raise KeyProblem("a span must end after it starts", "during", i)
        return self


class Ramp(Section):
    target: str
    points: Annotated[list[tuple[NonNegative, float]], Field(min_length=1)]

    @model_validator(mode="after")
    def _fits_the_line(self, info: ValidationInfo) -> Self:
        if any(a[0] >= b[0] for a, b in pairwise(self.points)):
            raise KeyProblem("frame numbers must increase; for a step, use neighbouring frames", "points")
        if isinstance(info.context, Line):
            low, high = self._range(info.context)
            for i, (_, value) in enumerate(self.points):
                if not low <= value <= high:
                    raise KeyProblem(f"{self.target} must lie between {low:g} and {high:g}", "points", i)
        return self

    def _range(self, line: Line) -> tuple[float, float]:
        ranges = {f"source.{key}": span for key, span in SOURCE_RANGES.items()}
        ranges |= {f"{name}.{key}": span for name in line.names for key, span in fault_ranges(line).items()}
        for target, span in ranges.items():
            if target.lower() == self.target.lower():
                return span
        raise KeyProblem(f"this line has no {self.target!r}; {suggest(self.target, ranges)}", "target")


class Scenario(Section):
    """A validated scenario. Get one from `load_scenario`."""

    version: Annotated[Whole, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    frames: Annotated[Whole, Field(ge=1, le=MAX_FRAMES)]
    beam_jumps: BeamJumps | None = None
    ramps: list[Ramp] = []

    @model_validator(mode="after")
    def _targets_differ(self) -> Self:
        seen = set()
        for i, ramp in enumerate(self.ramps):
            if ramp.target.lower() in seen:
                raise KeyProblem(f"{ramp.target} has two ramps; join their points", "ramps", i)
            seen.add(ramp.target.lower())
        return self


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
