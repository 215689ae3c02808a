"""What the operator asks for, what the core is doing, and what it decides about one frame."""

from enum import StrEnum
from typing import NamedTuple

from beamwarden.models.arrays import Array

from .observation import Assessment


class Mode(StrEnum):
    OFF = "OFF"
    MONITOR = "MONITOR"
    AUTO = "AUTO"
    RL = "RL"
    ES = "ES"

    @property
    def controls(self) -> bool:
        return self not in (Mode.OFF, Mode.MONITOR)


class State(StrEnum):
    IDLE = "IDLE"
    RL = "RL"
    ES = "ES"
    HOLD = "HOLD"
    FAULT = "FAULT"
    RESTORE = "RESTORE"


class Decision(NamedTuple):
    write: Array | None  # T/m; the core assumes that the caller puts it
    state: State
    mode: Mode
    beta: int
    message: str  # the reason for the last change
    assessment: Assessment | None  # None in OFF, and for an unusable frame
    proposed: Array | None  # the write, or in MONITOR what it would be
