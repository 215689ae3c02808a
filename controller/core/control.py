"""Who has the magnets: the phases of the core, and every move between them."""

from enum import Enum, auto


class Control(Enum):
    NONE = auto()  # OFF or MONITOR
    WANTED = auto()  # the mode allows it, but a fault is latched or the setpoints are unknown
    CHECKING = auto()  # the restore point is set; the next frame tells whether it is safe to start
    TUNING = auto()
    RESTORING = auto()  # begun without control
    RESTORING_OWN = auto()  # begun with control: if it is cancelled, tuning keeps its restore point


class Event(Enum):
    ALLOW = auto()  # the mode is set to AUTO, RL or ES
    FORBID = auto()  # it is set to OFF or MONITOR, as it also is at the end of a restore
    TAKE = auto()  # the setpoints are known, and no fault is latched
    PASS = auto()  # the check found nothing
    DOUBT = auto()  # a fault was acknowledged, or an operator changed a limit
    RESTORE = auto()


# An event that is not listed changes nothing.
MOVES: dict[Control, dict[Event, Control]] = {
    Control.NONE: {
        Event.ALLOW: Control.WANTED,
        Event.RESTORE: Control.RESTORING,
    },
    Control.WANTED: {
        Event.FORBID: Control.NONE,
        Event.TAKE: Control.CHECKING,
        Event.RESTORE: Control.RESTORING,
    },
    Control.CHECKING: {
        Event.FORBID: Control.NONE,
        Event.PASS: Control.TUNING,
        Event.RESTORE: Control.RESTORING_OWN,
    },
    Control.TUNING: {
        Event.FORBID: Control.NONE,
        Event.DOUBT: Control.CHECKING,
        Event.RESTORE: Control.RESTORING_OWN,
    },
    Control.RESTORING: {
        Event.ALLOW: Control.WANTED,
        Event.FORBID: Control.NONE,
    },
    Control.RESTORING_OWN: {
        Event.ALLOW: Control.CHECKING,
        Event.FORBID: Control.NONE,
    },
}
