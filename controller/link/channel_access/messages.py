"""Cuts the bytes from a Channel Access server into messages.

caproto decodes all but the commonest: a scalar's update, of which each pulse brings dozens.
"""

import struct
from typing import Any, NamedTuple

import caproto as ca

from .addresses import Address

VERSION = ca.DEFAULT_PROTOCOL_VERSION
NORMAL = 1  # ECA_NORMAL

_HEADER = struct.Struct(">HHHHII")  # command, payload size, data type, count, status, id
_EXTENSION = struct.Struct(">II")  # payload size and count, where the header has no room for them
_IS_EXTENDED = 0xFFFF
_TIME_DOUBLE = struct.Struct(">hhIIxxxxd")  # status, severity, seconds, nanoseconds, value
_SCALAR_UPDATE = (ca.EventAddResponse.ID, _TIME_DOUBLE.size, int(ca.ChannelType.TIME_DOUBLE), 1, NORMAL)


class ScalarUpdate(NamedTuple):
    subscription: int
    value: float
    severity: int
    timestamp: float  # s


def search_request(name: str, cid: int) -> bytes:
    """caproto's own refuses a record name of 60 characters, which EPICS base allows."""
    payload = name.encode().ljust(8 * (len(name) // 8 + 1), b"\0")
    return _HEADER.pack(ca.SearchRequest.ID, len(payload), ca.NO_REPLY, VERSION, cid, cid) + payload


class Messages:
    def __init__(self, address: Address) -> None:
        self._parser = ca.VirtualCircuit(ca.CLIENT, address, priority=0)
        self._unread = bytearray()

    def cut(self, data: bytes) -> list[Any]:
        """The messages that these bytes complete. Raises what caproto raises for nonsense."""
        self._unread += data
        messages: list[Any] = []
        start = 0
        while len(self._unread) >= start + _HEADER.size:
            header = _HEADER.unpack_from(self._unread, start)
            end = self._end_of(start, payload=header[1], count=header[3])
            if end > len(self._unread):
                break
            if header[:5] == _SCALAR_UPDATE:
                messages.append(self._scalar_update(start, subscription=header[5]))
            else:
                messages += self._parser.recv(self._unread[start:end])[0]
            start = end
        del self._unread[:start]
        return messages

    def _end_of(self, start: int, payload: int, count: int) -> int:
        """Beyond the bytes at hand while the message is incomplete."""
        body = start + _HEADER.size
        if payload != _IS_EXTENDED or count:
            return body + payload
        if len(self._unread) >= body + _EXTENSION.size:
            payload = _EXTENSION.unpack_from(self._unread, body)[0]
        return body + _EXTENSION.size + payload

    def _scalar_update(self, start: int, subscription: int) -> ScalarUpdate:
        _, severity, seconds, nanoseconds, value = _TIME_DOUBLE.unpack_from(
            self._unread, start + _HEADER.size
        )
        return ScalarUpdate(subscription, value, severity, ca.epics_timestamp_to_unix(seconds, nanoseconds))
