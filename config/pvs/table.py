"""What describes a PV, and the shapes that several share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from typing import Any

from beamwarden.config.modes import Mode, State
from beamwarden.config.names import pv_name
from beamwarden.config.schema import Config

MODES = tuple(mode.value for mode in Mode)
STATES = tuple(state.value for state in State)
LOCKS = ("FREE", "LOCKED")
NO_SCENARIO = "none"
OWN_SCENARIO = "file"
FRAME_HEADER = 2  # count and beam on, before the readbacks in BEAM:FRAME
MAX_VIEW_POINTS = 400
MAX_CLOUD_POINTS = 1000
MESSAGE_BYTES = 512
DESCRIPTION_BYTES = 39
MOST_RESTORE_POINTS = 50
ON_CHANGE = 0.0

Span = tuple[float, float]


class Kind(StrEnum):
    DOUBLE = "double"
    LONG = "long"
    ENUM = "enum"
    STRING = "string"  # at most 39 bytes
    TEXT = "text"  # a char waveform


class Severity(IntEnum):
    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


@dataclass(frozen=True)
class Alarm:
    """Raised at or above `high`, or in one of an enum's `states`."""

    guidance: str  # for the operator
    high: float | None = None
    severity: Severity = Severity.MINOR
    states: Mapping[str, Severity] = field(default_factory=dict)
    latching: bool = False  # for an alarm server: it may be over before anyone has seen it


@dataclass(frozen=True)
class PV:
    name: str  # without the server's prefix
    description: str  # at most 39 bytes, to fit .DESC
    kind: Kind = Kind.DOUBLE
    length: int = 1
    writable: bool = False
    units: str = ""  # ASCII, at most 7 bytes
    precision: int = 3
    limits: Span | None = None  # for display; a put beyond them is refused
    choices: Sequence[str] = ()
    alarm: Alarm | None = None
    archive: float | None = None  # seconds between samples, ON_CHANGE, or None for not at all
    initial: float | str | None = None  # None: INVALID until it is first published
    magnet: str = ""  # the magnet it belongs to, if every magnet has one


LOSS = PV(
    "",
    "",
    Kind.LONG,
    limits=(0, 1),
    alarm=Alarm(
        "The beam touches the pipe. If it lasts, stop the beam.",
        high=1,
        severity=Severity.MAJOR,
        latching=True,
    ),
    archive=ON_CHANGE,
)


def gradient_pv(config: Config) -> PV:
    return PV("", "", units="T/m", precision=4, limits=(-config.line.max_gradient, config.line.max_gradient))


def like(model: PV, name: str, description: str, **changes: Any) -> PV:
    return replace(model, name=name, description=description, **changes)


def per_magnet(config: Config, *models: PV) -> list[PV]:
    return [
        like(
            model,
            f"{pv_name(name)}:{model.name}",
            f"{name} {model.description}"[:DESCRIPTION_BYTES],
            magnet=name,
        )
        for model in models
        for name in config.line.names
    ]
