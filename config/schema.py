"""The whole configuration. `default.yaml` holds each default and says what each key means."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from .control import Seeking, Supervision
from .goal import GoalSettings
from .limits import Limits, MagnetLimits, Safety
from .line import Line
from .machine import Machine
from .patience import without_overruled_seconds
from .reader import read_yaml
from .servers import Controller, Simulator
from .validation import (
    KeyProblem,
    NonNegative,
    Positive,
    Section,
    Whole,
    require_version,
    validate,
)

FORMAT_VERSION = 1
DEFAULT_FILE = Path(__file__).with_name("default.yaml")
MONITORS_FILE = DEFAULT_FILE.with_name("monitors.yaml")
EXAMPLE_FILES = {"lansce": DEFAULT_FILE, "proton": DEFAULT_FILE.parent / "lines" / "proton.yaml"}

Share = Annotated[float, Field(ge=0, lt=1)]


class RewardWeights(Section):
    envelope: NonNegative
    smoothness: NonNegative
    roundness: NonNegative
    waist: NonNegative
    target: NonNegative


class Noise(Section):
    size: Annotated[float, Field(ge=0, le=0.01)]
    slope: Annotated[float, Field(ge=0, le=0.01)]
    monitor: Annotated[float, Field(ge=0, le=0.01)] = 0.025e-3
    monitor_share: Annotated[float, Field(ge=0, le=0.5)] = 0.01


class Familiar(Section):
    size: Share
    slope: Annotated[float, Field(ge=0, le=0.1)]
    current: Share
    setpoint: NonNegative


class Training(Section):
    action_range: Positive
    gain_tolerance: Annotated[float, Field(ge=0, le=0.1)]
    position_tolerance: Annotated[float, Field(ge=0, le=0.1)]
    false_alarm_rate: Annotated[float, Field(ge=1e-4, le=0.5)]


class Config(Section):
    """A validated configuration. Get one from `load_config`."""

    version: Annotated[Whole, Field(ge=1, le=FORMAT_VERSION)]
    line: Line
    goal: GoalSettings = GoalSettings()
    reward: RewardWeights
    noise: Noise
    familiar: Familiar
    training: Training
    limits: Limits
    supervisor: Supervision
    es: Seeking
    safety: Safety
    machine: Machine
    controller: Controller
    simulator: Simulator

    @model_validator(mode="after")
    def _limits_fit_the_line(self) -> Self:
        self.line.require_known(self.limits.magnets, "limits", "magnets")
        for name, (low, high) in zip(self.line.names, self.windows(), strict=True):
            if low >= high:
                raise KeyProblem(
                    f"the window {low:g} to {high:g} is empty", "limits", "magnets", name.lower()
                )
        return self

    @model_validator(mode="after")
    def _map_fits_the_line(self) -> Self:
        self.machine.require_fit(self.line)
        return self

    @model_validator(mode="after")
    def _goal_fits_the_line(self) -> Self:
        self.goal.require_fit(self.line)
        return self

    @model_validator(mode="after")
    def _own_policy_is_not_adapted(self) -> Self:
        if self.controller.policy and self.supervisor.adaptation.mode != "off":
            cause = "a site's own policy cannot be adapted; set supervisor.adaptation.mode to off"
            raise KeyProblem(cause, "controller", "policy")
        return self

    def magnet_limits(self) -> list[MagnetLimits]:
        return [self.limits.magnets.get(name.lower(), MagnetLimits()) for name in self.line.names]

    def locks(self) -> list[bool]:
        return [own.locked for own in self.magnet_limits()]

    def windows(self) -> list[tuple[float, float]]:
        """The lowest and highest setpoint that the controller may give each supply, T/m."""
        windows = []
        supplies = zip(self.line.references, self.line.ranges, self.magnet_limits(), strict=True)
        for reference, (lowest, highest), own in supplies:
            low = reference - self.limits.window if own.low is None else own.low
            high = reference + self.limits.window if own.high is None else own.high
            windows.append((max(low, lowest), min(high, highest)))
        return windows


def load_config(path: str | Path | None = None) -> Config:
    """The defaults, overlaid with the file if one is given. Raises `InputError`."""
    document = read_yaml(DEFAULT_FILE)
    data = document.data
    if path is not None:
        document = read_yaml(Path(path))
        require_version(document, FORMAT_VERSION)
        if isinstance(line := document.data.get("line"), dict) and "magnets" in line:
            del data["line"]  # another line must not inherit LANSCE's bends or beam
        waits = {
            name: without_overruled_seconds(document.data.get(name)) for name in ("supervisor", "safety")
        }
        data = _overlay(data, document.data | waits)
    config = validate(Config, data, document)
    if config.controller.model is None:
        return config
    model = document.path.parent / config.controller.model.expanduser()
    return config.model_copy(update={"controller": config.controller.model_copy(update={"model": model})})


def _overlay(base: Any, given: Any) -> Any:
    if isinstance(base, dict) and given is None:  # a section whose keys are all commented out
        return base
    if isinstance(base, dict) and isinstance(given, dict):
        return base | {key: _overlay(base.get(key), value) for key, value in given.items()}
    return given
