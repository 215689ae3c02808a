"""What the operator allows, and what the controller is doing. The order is that of the enum PVs."""

from enum import StrEnum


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
