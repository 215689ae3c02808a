"""Values to and from the wire, in whichever type a client asks for."""

import math
import struct
from typing import Any

import numpy as np
from caproto import DBR_TYPES, ChannelType, TimeStamp, native_type

from beamwarden.config.pvs import PV, Kind, Severity

from .puts import Refused
from .record import Record

NATIVE_TYPES = {
    Kind.DOUBLE: ChannelType.DOUBLE,
    Kind.LONG: ChannelType.LONG,
    Kind.ENUM: ChannelType.ENUM,
    Kind.STRING: ChannelType.STRING,
    Kind.TEXT: ChannelType.CHAR,
}
_STRING_BYTES = 40
_PLAIN_TYPES = 7  # types come in runs of seven: plain, with status, with time, graphic and control
_DTYPES = [np.dtype(code) for code in (f"S{_STRING_BYTES}", ">i2", ">f4", ">u2", "u1", ">i4", ">f8")]
_LONGEST_SHORT_PAYLOAD = 16368  # bytes
_HEADER, _LONG_HEADER = struct.Struct(">HHHHII"), struct.Struct(">HHHHIIII")
_NORMAL = 1  # ECA_NORMAL


def header(command: int, size: int, data_type: int, count: int, request_id: int) -> bytes:
    """Of a read or monitor response. caproto's classes cost ten times as much, on every update."""
    if size <= _LONGEST_SHORT_PAYLOAD:
        return _HEADER.pack(command, size, data_type, count, _NORMAL, request_id)
    return _LONG_HEADER.pack(command, 0xFFFF, data_type, 0, _NORMAL, request_id, size, count)


def encode(record: Record, data_type: int, count: int) -> tuple[int, bytes]:
    """The element count and the padded payload. A `count` of 0 asks for the present length.

    Raises `ValueError` if the value cannot be given in that type.
    """
    if known := record.encoded.get((data_type, count)):
        return known
    if not 0 <= count <= record.pv.length or data_type not in DBR_TYPES:
        raise ValueError(f"no type {data_type} with {count} elements")
    if data_type > ChannelType.CTRL_DOUBLE:
        sent = 1
        parts = [_special(record, data_type)]
    else:
        values = _values(record, data_type % _PLAIN_TYPES)
        sent = count or len(values)
        missing = max(sent, 1) - len(values)
        parts = [_metadata(record, data_type), values[:sent].data, bytes(max(0, missing) * values.itemsize)]
    size = sum(memoryview(part).nbytes for part in parts)
    known = record.encoded[data_type, count] = sent, b"".join([*parts, bytes(-size % 8)])
    return known


def decode(pv: PV, request: Any) -> Any:
    """What a put asks for: a float, an int, an array, or the name of a choice. Raises `Refused`."""
    data_type = request.header.data_type
    count = request.header.data_count
    if data_type > ChannelType.CTRL_DOUBLE:
        raise Refused("alarms are not acknowledged here")
    if count != pv.length:
        raise Refused(f"expected {pv.length} values, got {count}")
    data = bytes(request.buffers[1])
    plain = native_type(ChannelType(data_type))
    if plain == ChannelType.STRING:  # EPICS base sends a single string without its padding
        starts = range(0, count * _STRING_BYTES, _STRING_BYTES)
        texts = [data[i : i + _STRING_BYTES].split(b"\0")[0].decode("latin-1").strip() for i in starts]
        if named := [choice for choice in pv.choices if choice.lower() == texts[0].lower()]:
            return named[0]
        values = np.array([_number(pv, text) for text in texts])
    elif len(data) < count * _DTYPES[plain].itemsize:
        raise Refused("the request is cut short")
    else:
        values = np.frombuffer(data, _DTYPES[plain], count).astype(float)
    return _checked(pv, values)


def _number(pv: PV, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        wanted = "one of " + ", ".join(pv.choices) if pv.choices else "a number"
        raise Refused(f"expected {wanted}, got {text!r}") from None


def _checked(pv: PV, values: Any) -> Any:
    low, high = (0, len(pv.choices) - 1) if pv.choices else pv.limits or (-math.inf, math.inf)
    good = np.isfinite(values) & (values >= low) & (values <= high)
    if not good.all():
        raise Refused(f"{values[~good][0]:g} is not between {low:g} and {high:g} {pv.units}".strip())
    if pv.kind is Kind.DOUBLE:
        return values if pv.length > 1 else float(values[0])
    if values[0] % 1:
        raise Refused(f"{values[0]:g} is not a whole number")
    return pv.choices[int(values[0])] if pv.choices else int(values[0])


def _values(record: Record, plain: int) -> Any:
    pv = record.pv
    value = record.value
    if plain == ChannelType.STRING:
        return np.array([_cut(text, _STRING_BYTES) for text in _texts(record)], _DTYPES[plain])
    if pv.kind is Kind.TEXT:
        value = np.frombuffer(_cut(value, pv.length) + b"\0", "u1")
    elif pv.kind is Kind.STRING:
        value = float(value)
    if plain == NATIVE_TYPES[pv.kind]:
        return np.array(value, _DTYPES[plain], ndmin=1, copy=None)
    with np.errstate(all="ignore"):  # NaN, or too large for the type
        return np.array(value, ndmin=1).astype(_DTYPES[plain])


def _texts(record: Record) -> list[str]:
    pv = record.pv
    value = record.value
    if pv.kind is Kind.DOUBLE:
        return [f"{number:.{pv.precision}{'e' if abs(number) > 1e15 else 'f'}}" for number in np.ravel(value)]
    return [pv.choices[value] if pv.choices else str(value)]


def _cut(text: str, size: int) -> bytes:
    """Leaves room for the terminator, and splits no character."""
    return text.encode(errors="replace")[: size - 1].decode(errors="ignore").encode()


def _metadata(record: Record, data_type: int) -> bytes:
    if data_type < _PLAIN_TYPES:
        return b""
    if data_type == ChannelType.CTRL_STRING:  # caproto gives this one a timestamp; EPICS base does not
        data_type = ChannelType.STS_STRING
    metadata = DBR_TYPES[data_type]()
    metadata.status = record.status
    metadata.severity = record.severity
    if ChannelType.TIME_STRING <= data_type <= ChannelType.TIME_DOUBLE:
        metadata.stamp = TimeStamp.from_unix_timestamp(record.timestamp)
    elif data_type % _PLAIN_TYPES == ChannelType.ENUM and data_type > ChannelType.TIME_DOUBLE:
        metadata.enum_strings = [choice.encode() for choice in record.pv.choices]
    elif hasattr(metadata, "units"):
        _fill_properties(metadata, record.pv, _DTYPES[data_type % _PLAIN_TYPES])
    return bytes(metadata)


def _fill_properties(metadata: Any, pv: PV, dtype: np.dtype[Any]) -> None:
    metadata.units = pv.units.encode()
    if dtype.kind == "f":
        metadata.precision = pv.precision * (pv.kind is Kind.DOUBLE)
    low, high = pv.limits or (0, 0)
    limits = {"lower_disp": low, "upper_disp": high, "lower_ctrl": low, "upper_ctrl": high}
    limits |= dict.fromkeys(("lower_warning", "upper_warning", "lower_alarm", "upper_alarm"), math.nan)
    if pv.alarm and pv.alarm.high is not None:
        limits["upper_alarm" if pv.alarm.severity is Severity.MAJOR else "upper_warning"] = pv.alarm.high
    for name, limit in limits.items():
        if dtype.kind == "f":
            setattr(metadata, f"{name}_limit", limit)
        elif not math.isnan(limit):
            setattr(
                metadata, f"{name}_limit", bytes([int(limit) % 256]) if dtype.itemsize == 1 else int(limit)
            )


def _special(record: Record, data_type: int) -> bytes:
    reply = DBR_TYPES[data_type]()
    if data_type == ChannelType.CLASS_NAME:
        reply.value = record.record_type.encode()
    elif data_type == ChannelType.STSACK_STRING:
        reply.status = record.status
        reply.severity = record.severity
        reply.value = _cut("".join(_texts(record)[:1]), _STRING_BYTES)
    else:
        raise ValueError(f"type {data_type} cannot be read")
    return bytes(reply)
