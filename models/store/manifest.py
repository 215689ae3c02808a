"""`model.json`: what a model folder holds, how it was made, and how good it is."""

from typing import Annotated, Any, Literal

from pydantic import Field

from beamwarden.config.goal import GoalSettings
from beamwarden.config.line import Line
from beamwarden.config.schema import Config, RewardWeights
from beamwarden.config.validation import Positive, Section

FORMAT_VERSION = 1
TRAINED_ON = ("line", "goal", "reward", "noise", "familiar", "training", "limits")  # config sections
_NO_MATTER = (
    "name",
    "device",
    "supply",
    "max_gradient",
    "low",
    "high",
    "monitors",
    "apertures",
)  # keys of a line

PartName = Annotated[str, Field(pattern=r"^[a-z0-9]+$")]


class GateSettings(Section):
    vae: PartName
    tau: Positive
    residual_limit: Positive | None
    false_alarm_rate: float  # asked for
    calibration_profiles: int
    calibrated_on: Literal["simulation", "recording"]


class Effort(Section):
    """The training of one network."""

    updates: int
    planned_updates: int
    seconds: float
    losses: list[tuple[int, float]]  # updates so far, and the loss then


class Manifest(Section):
    version: Literal[1]
    preset: str
    seed: int
    libraries: dict[str, str]
    config: dict[str, Any]
    checksums: dict[PartName, str]  # SHA-256 of each NAME.safetensors
    gates: dict[str, GateSettings]  # by supervisor rule
    reward_floor: float  # the policy's in its worst familiar episodes; only a record
    effort: dict[str, Effort]
    quality: dict[str, float]
    warnings: list[str]

    @property
    def line(self) -> Line:
        return Line.model_validate(self.config["line"])

    @property
    def goal(self) -> GoalSettings:
        """A manifest that names none was trained on the paper's."""
        return GoalSettings.model_validate(self.config.get("goal", {}))

    def goal_difference(self, config: Config) -> str | None:
        """The first difference from the config's goal."""
        return _difference(self.goal.model_dump(), config.goal.model_dump(), "goal")

    @property
    def reward(self) -> RewardWeights:
        return RewardWeights.model_validate(self.config["reward"])

    def overlay(self, config: Config) -> Config:
        """`config`, with the sections that the model was trained on."""
        sections: dict[str, Any] = {"goal": {}} | self.config
        own = {key: type(getattr(config, key)).model_validate(sections[key]) for key in TRAINED_ON}
        return config.model_copy(update=own)


def line_difference(trained: Line, wanted: Line) -> str | None:
    """The first difference that matters to a model. Labels, monitors and the supplies' range do not."""
    if len(trained.magnets) != len(wanted.magnets):
        return f"it has {len(trained.magnets)} magnets, and the config {len(wanted.magnets)}"
    if _supply_of_each_magnet(trained) != _supply_of_each_magnet(wanted):
        return "its magnets share supplies in another way than the config's"
    return _difference(trained.model_dump(), wanted.model_dump(), "line")


def _supply_of_each_magnet(line: Line) -> list[int]:
    names = [name.lower() for name in line.names]
    return [names.index(magnet.supply_name.lower()) for magnet in line.magnets]


def _difference(trained: Any, wanted: Any, place: str) -> str | None:
    if isinstance(trained, dict) and trained.keys() == wanted.keys():
        keys = [key for key in trained if key not in _NO_MATTER]
        found = (_difference(trained[key], wanted[key], f"{place}.{key}") for key in keys)
    elif isinstance(trained, list) and len(trained) == len(wanted):
        found = (_difference(own, wanted[i], f"{place}[{i}]") for i, own in enumerate(trained))
    else:
        return (
            None if trained == wanted else f"its {place} is {trained!s:.60}, and the config's {wanted!s:.60}"
        )
    return next(filter(None, found), None)
