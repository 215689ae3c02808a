"""The whole configuration. `default.yaml` holds each default and says what each key means."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from .line import Line
from .machine import Machine, Prefix
from .reader import read_yaml
from .validation import (
    Count,
    KeyProblem,
    Lowercase,
    NonNegative,
    Positive,
    Section,
    Whole,
    require_version,
    validate,
)

FORMAT_VERSION = 1
DEFAULT_FILE = Path(__file__).with_name("default.yaml")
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


class MagnetLimits(Section):
    low: float | None = None
    high: float | None = None
    step: Positive | None = None
    locked: bool = False


class Limits(Section):
    window: Positive
    step: Positive
    magnets: dict[str, MagnetLimits]


class Supervision(Section):
    rule: Annotated[Literal["hybrid", "paper"], Lowercase]
    watchdog_frames: Count
    handback_wait: Count
    handback_wait_max: Count
    probation_frames: Count


class Seeking(Section):
    dither: Positive
    gain: Positive
    patience: Count


class Safety(Section):
    readback_tolerance: Positive
    follow_frames: Count
    loss_frames: Count
    resume_frames: Count
    stale_seconds: Positive
    put_seconds: Positive


class Access(Section):
    hosts: list[str] | None
    users: list[str] | None


class Simulator(Section):
    prefix: Prefix
    ramp_rate: Positive
    access: Access


class Controller(Section):
    prefix: Prefix
    model: Path | None
    status_rate: Annotated[float, Field(ge=1, le=1000)]
    log_megabytes: Annotated[float, Field(ge=1, le=1e6)]
    access: Access


class Config(Section):
    """A validated configuration. Get one from `load_config`."""

    version: Annotated[Whole, Field(ge=1, le=FORMAT_VERSION)]
    line: Line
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
        self._require_known_magnets("limits")
        for name, (low, high) in zip(self.line.names, self.windows(), strict=True):
            if low >= high:
                raise KeyProblem(
                    f"the window {low:g} to {high:g} is empty", "limits", "magnets", name.lower()
                )
        return self

    @model_validator(mode="after")
    def _map_fits_the_line(self) -> Self:
        self._require_known_magnets("machine")
        for role in ("setpoint", "readback"):
            try:
                pvs = [signal.pv for signal in self.machine.supply_signals(role, self.line.names)]
            except ValueError as error:
                raise KeyProblem(str(error), "machine", "magnets") from None
            if shared := sorted({pv for pv in pvs if pvs.count(pv) > 1}):
                raise KeyProblem(f"{shared[0]} is the {role} of two magnets", "machine", "magnets")
            if not pvs and self.machine.waveforms:
                raise KeyProblem("separate waveforms need machine.readbacks too", "machine", "waveforms")
        return self

    def _require_known_magnets(self, section: str) -> None:
        for name in getattr(self, section).magnets:
            try:
                self.line.magnet_index(name)
            except ValueError as error:
                raise KeyProblem(str(error), section, "magnets", name) from None

    def magnet_limits(self) -> list[MagnetLimits]:
        return [self.limits.magnets.get(name.lower(), MagnetLimits()) for name in self.line.names]

    def locks(self) -> list[bool]:
        return [own.locked for own in self.magnet_limits()]

    def windows(self) -> list[tuple[float, float]]:
        """The lowest and highest setpoint that the controller may give each magnet, T/m."""
        reach, supply = self.limits.window, self.line.max_gradient
        return [
            (
                max(-supply, magnet.reference - reach if own.low is None else own.low),
                min(supply, magnet.reference + reach if own.high is None else own.high),
            )
            for magnet, own in zip(self.line.magnets, self.magnet_limits(), strict=True)
        ]


def load_config(path: str | Path | None = None) -> Config:
    """The defaults, overlaid with the file if one is given. Raises `InputError`."""
    document = read_yaml(DEFAULT_FILE)
    data = document.data
    if path is not None:
        document = read_yaml(Path(path))
        require_version(document, FORMAT_VERSION)
        if isinstance(line := document.data.get("line"), dict) and "magnets" in line:
            del data["line"]  # another line must not inherit LANSCE's bends or beam
        data = _overlay(data, document.data)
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
