"""The one table of PVs. Both servers, the screens, the archiver and alarm lists and the docs follow it."""

from .controller import controller_pvs
from .simulator import machine_pvs
from .table import (
    FRAME_HEADER,
    LOCKS,
    MAX_CLOUD_POINTS,
    MAX_VIEW_POINTS,
    MESSAGE_BYTES,
    MODES,
    MOST_RESTORE_POINTS,
    NO_SCENARIO,
    ON_CHANGE,
    OWN_SCENARIO,
    PV,
    STATES,
    Alarm,
    Kind,
    Severity,
    Span,
)

__all__ = [
    "FRAME_HEADER",
    "LOCKS",
    "MAX_CLOUD_POINTS",
    "MAX_VIEW_POINTS",
    "MESSAGE_BYTES",
    "MODES",
    "MOST_RESTORE_POINTS",
    "NO_SCENARIO",
    "ON_CHANGE",
    "OWN_SCENARIO",
    "PV",
    "STATES",
    "Alarm",
    "Kind",
    "Severity",
    "Span",
    "controller_pvs",
    "machine_pvs",
]
