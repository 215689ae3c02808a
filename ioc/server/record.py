"""One served value with its alarm and subscribers, and the record fields that go with it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from caproto import AlarmStatus, SubscriptionType

from beamwarden.config.pvs import PV, Kind, Severity

_VALUE_EVENT = int(SubscriptionType.DBE_VALUE | SubscriptionType.DBE_LOG)
_ALARM_EVENT = int(SubscriptionType.DBE_ALARM)
_LONG_RANGE = 2**31
_LONG_STRING = 256  # bytes
_SEVERITIES = tuple(severity.name for severity in Severity)
_STATUSES = tuple(status.name for status in AlarmStatus)
_ELEMENT_TYPES = "STRING CHAR UCHAR SHORT USHORT LONG ULONG INT64 UINT64 FLOAT DOUBLE ENUM"
_MENUS = {"SEVR": _SEVERITIES, "HSV": _SEVERITIES, "HHSV": _SEVERITIES, "FTVL": tuple(_ELEMENT_TYPES.split())}


class Record:
    """`value` is a float, an int (for an enum, the index), a str or an array."""

    def __init__(self, pv: PV, prefix: str = "") -> None:
        self.pv = pv
        self.full_name = prefix + pv.name
        self.value: Any = "" if pv.kind in (Kind.STRING, Kind.TEXT) else 0
        if pv.kind is Kind.DOUBLE:
            self.value = np.zeros(pv.length) if pv.length > 1 else 0.0
        self.timestamp = time.time()
        self.severity = Severity.INVALID
        self.status = AlarmStatus.UDF
        self.listeners: dict[Callable[[], None], int] = {}  # each with the events that it wants
        self.encoded: dict[tuple[int, int], tuple[int, bytes]] = {}  # by wire type and count
        self._fields: dict[str, Record] = {}
        self._long_string: Record | None = None
        if pv.initial is not None:
            self.publish(pv.initial, self.timestamp)

    def publish(self, value: Any, timestamp: float, severity: Severity | None = None) -> None:
        """Like an EPICS record, it posts a scalar only when that or its alarm has changed."""
        value = self._normalise(value)
        is_array = isinstance(value, np.ndarray)
        same = not is_array and (value == self.value or (value != value and self.value != self.value))
        events = 0 if same and self.status is not AlarmStatus.UDF else _VALUE_EVENT
        alarm = self._alarm(value, severity)
        if alarm != (self.severity, self.status):
            events |= _ALARM_EVENT
            self.severity, self.status = alarm
        self.value = value
        self.timestamp = timestamp
        self.encoded.clear()
        if self._long_string:
            self._long_string.publish(value, timestamp, self.severity)
        if events:
            for listener, wanted in tuple(self.listeners.items()):
                if events & wanted:
                    listener()
            if self._fields:
                self._refresh_fields()

    def field(self, name: str) -> "Record | None":
        """A read-only record field, made when it is first asked for. `$` asks for text as chars."""
        if name.endswith("$") and not name.endswith("$$"):
            plain = self.field(name.removesuffix("$"))
            return plain._as_chars() if plain else None
        if name in ("", "VAL"):
            return self
        if name not in self._fields:
            if (value := (self._fixed_fields() | self._live_fields()).get(name)) is None:
                return None
            choices = _MENUS.get(name, ())
            kind = Kind.ENUM if choices else {str: Kind.STRING, int: Kind.LONG}.get(type(value), Kind.DOUBLE)
            pv = PV(f"{self.pv.name}.{name}", "", kind, precision=self.pv.precision, choices=choices)
            self._fields[name] = Record(pv)
            self._fields[name].publish(value, self.timestamp)
        return self._fields[name]

    @property
    def record_type(self) -> str:
        if self.pv.length > 1:
            return "waveform"
        stem = {Kind.DOUBLE: "a", Kind.LONG: "long", Kind.ENUM: "mbb", Kind.STRING: "string"}[self.pv.kind]
        endings = ("in", "out") if self.pv.kind in (Kind.LONG, Kind.STRING) else ("i", "o")
        return stem + endings[self.pv.writable]

    def _as_chars(self) -> "Record | None":
        """Unlike a string, these are not cut at 39 bytes."""
        if self.pv.kind is not Kind.STRING:
            return self if self.pv.kind is Kind.TEXT else None
        if self._long_string is None:
            self._long_string = Record(PV(f"{self.pv.name}$", "", Kind.TEXT, length=_LONG_STRING))
            self._long_string.publish(self.value, self.timestamp, self.severity)
        return self._long_string

    def _normalise(self, value: Any) -> Any:
        pv = self.pv
        if pv.kind is Kind.DOUBLE:
            if pv.length == 1:
                return float(np.asarray(value).item() if isinstance(value, np.ndarray) else value)
            values = np.array(value, dtype=">f8", ndmin=1)  # a copy, already in the wire's byte order
            if values.ndim > 1 or len(values) > pv.length:
                raise ValueError(f"{pv.name} holds up to {pv.length} values, not shape {values.shape}")
            return values
        if pv.kind is Kind.ENUM:
            return pv.choices.index(value) if isinstance(value, str) else int(value)
        if pv.kind is Kind.LONG:
            return int(value) if value < _LONG_RANGE else int(value) % _LONG_RANGE  # counters wrap
        return str(value)

    def _alarm(self, value: Any, given: Severity | None) -> tuple[Severity, AlarmStatus]:
        if given is not None:
            return Severity(given), AlarmStatus.SOFT if given else AlarmStatus.NO_ALARM
        if alarm := self.pv.alarm:
            if alarm.high is not None and value >= alarm.high:
                return (
                    alarm.severity,
                    AlarmStatus.HIHI if alarm.severity is Severity.MAJOR else AlarmStatus.HIGH,
                )
            if alarm.states and (severity := alarm.states.get(self.pv.choices[value])):
                return severity, AlarmStatus.STATE
        return Severity.NO_ALARM, AlarmStatus.NO_ALARM

    def _refresh_fields(self) -> None:
        for name, value in self._live_fields().items():
            if name in self._fields:
                self._fields[name].publish(value, self.timestamp)

    def _live_fields(self) -> dict[str, Any]:
        # STAT is text, because an enum carries only 16 of the 22 statuses.
        fields = {"SEVR": self.severity.name, "STAT": _STATUSES[self.status]}
        if self.pv.length > 1:
            return fields | {"NORD": min(self.pv.length, len(self.value) + (self.pv.kind is Kind.TEXT))}
        return fields

    def _fixed_fields(self) -> dict[str, Any]:
        pv = self.pv
        fields: dict[str, Any] = {"NAME": self.full_name, "DESC": pv.description, "RTYP": self.record_type}
        if pv.length > 1:
            fields |= {"NELM": pv.length, "FTVL": "CHAR" if pv.kind is Kind.TEXT else "DOUBLE"}
        if pv.kind not in (Kind.DOUBLE, Kind.LONG):
            return fields
        low, high = map(float, pv.limits or (0, 0))
        fields |= {
            "EGU": pv.units,
            "PREC": pv.precision * (pv.kind is Kind.DOUBLE),
            "LOPR": low,
            "HOPR": high,
        }
        if pv.writable:
            fields |= {"DRVL": low, "DRVH": high}
        fields |= {"HIGH": 0.0, "HSV": _SEVERITIES[0], "HIHI": 0.0, "HHSV": _SEVERITIES[0]}
        if pv.alarm and pv.alarm.high is not None:
            limit, severity = ("HIHI", "HHSV") if pv.alarm.severity is Severity.MAJOR else ("HIGH", "HSV")
            fields |= {limit: float(pv.alarm.high), severity: pv.alarm.severity.name}
        return fields
