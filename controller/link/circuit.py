"""One TCP connection to a Channel Access server, and the channels on it.

caproto supplies the messages. Its own clients would report a refused put as a timeout.
"""

import asyncio
import getpass
import itertools
import logging
import os
import socket
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import caproto as ca
import numpy as np
from caproto._commands import read_from_bytestream

from beamwarden.models.arrays import Array

from .addresses import Address

VERSION = ca.DEFAULT_PROTOCOL_VERSION
_DYNAMIC_ARRAYS = 13  # from this version, a count of 0 asks for an array's current length
_NORMAL = 1  # ECA_NORMAL
_INVALID = 3  # alarm severity
_SHORTEST_PAUSE = 0.25  # s; well above the time between two calls of `watch`
_VALUE_OR_ALARM = ca.SubscriptionType.DBE_VALUE | ca.SubscriptionType.DBE_ALARM
_NUMBER_TYPES: dict[int, Any] = dict(
    enumerate([np.int16, np.float32, np.uint16, np.uint8, np.int32, np.float64], start=1)
)

_log = logging.getLogger(__name__)
_ids = itertools.count(1)


class Sample(NamedTuple):
    values: Array
    invalid: bool
    timestamp: float  # s, by the server's clock
    arrived: float  # s, by time.monotonic


class Channel:
    """A monitored PV. `on_change` is called with each sample, and with None when the connection is lost."""

    def __init__(self, name: str, on_change: Callable[[Sample | None], None]) -> None:
        self.name, self.on_change, self.cid = name, on_change, next(_ids)
        self.circuit: Circuit | None = None
        self.sid: int | None = None
        self.latest: Sample | None = None
        self.number_type: type[np.number[Any]] | None = None  # None for text
        self.writable = True
        self.timed_out = False  # the last connection ended in silence, so its server may have run on
        self.units = ""
        self.limits = (-np.inf, np.inf)

    def problem(self) -> str:
        """Why the latest sample cannot be relied on; empty if it can."""
        return self.outage() or (f"{self.name} is INVALID" if self.latest and self.latest.invalid else "")

    def outage(self) -> str:
        """Why the latest sample may not be the PV's present value; empty if it is."""
        if self.circuit is None or self.latest is None:
            return f"{self.name} is disconnected"
        if self.circuit.behind:
            return "stale: the daemon was held up, and is catching up"
        return "" if self.circuit.responsive else f"{self.name}: stale, its IOC does not answer"

    def put(self, values: Array) -> asyncio.Future[Any]:
        """The result is the server's reply, the text of a refusal, or None on a disconnect."""
        return self._ask(
            lambda ioid: ca.WriteNotifyRequest(values, ca.ChannelType.DOUBLE, len(values), self.sid, ioid)
        )

    def read(self) -> asyncio.Future[Any]:
        """Like `put`. The reply carries the value, and updates `units` and `limits`."""
        count = self.circuit.count_for(self) if self.circuit else 0
        return self._ask(lambda ioid: ca.ReadNotifyRequest(ca.ChannelType.CTRL_DOUBLE, count, self.sid, ioid))

    def _ask(self, request: Callable[[int], Any]) -> asyncio.Future[Any]:
        answer = asyncio.get_running_loop().create_future()
        if self.circuit is None or self.sid is None:
            answer.set_result(None)
        else:
            self.circuit.ask(self, request, answer)
        return answer


class Circuit(asyncio.Protocol):
    def __init__(
        self, address: Address, patience: float, on_search_reply: Callable[[Any, str], None]
    ) -> None:
        self.address, self._patience, self._on_search_reply = address, patience, on_search_reply
        self.responsive = True
        self.behind = False  # what arrives now may have waited in the socket for longer than `patience`
        self.closed = False
        self._transport: asyncio.Transport | None = None
        self._channels: dict[int, Channel] = {}
        self._lengths: dict[int, int] = {}
        self._questions: dict[int, tuple[Channel, asyncio.Future[Any]]] = {}
        self._ioid = 0
        self._version = VERSION
        self._unparsed = bytearray()
        self._heard = self._awake = time.monotonic()
        self._pinged: float | None = None
        self._unsent: list[Any] = [
            ca.VersionRequest(0, VERSION),
            ca.HostNameRequest(socket.gethostname()),
            ca.ClientNameRequest(_user_name()),
        ]

    def send(self, *commands: Any) -> None:
        if self._transport is None:
            self._unsent += commands
        elif not self._transport.is_closing():
            self._transport.write(b"".join(map(bytes, commands)))

    def attach(self, channel: Channel) -> None:
        channel.circuit, self._channels[channel.cid] = self, channel
        self.send(ca.CreateChanRequest(channel.name, channel.cid, VERSION))

    def ask(self, channel: Channel, request: Callable[[int], Any], answer: asyncio.Future[Any]) -> None:
        self._ioid = (self._ioid + 1) % 2**31
        self._questions[self._ioid] = channel, answer
        self.send(request(self._ioid))

    def count_for(self, channel: Channel) -> int:
        return 0 if self._version >= _DYNAMIC_ARRAYS else self._lengths.get(channel.cid, 0)

    def watch(self, timeout: float) -> None:
        """Call often. Asks a silent server for an echo, which a hung one does not give."""
        now = self._wake()
        if self._pinged is None and (self.behind or now - self._heard > self._patience / 4):
            self._pinged = now
            self.send(ca.EchoRequest())
        elif self._pinged is not None and now - self._pinged > timeout:
            self.close(timed_out=True)
        elif self._pinged is not None and now - self._pinged > self._patience:
            self.responsive = False

    def close(self, *, timed_out: bool = False) -> None:
        self.closed = True
        if self._transport is not None:
            self._transport.abort()
        for channel in list(self._channels.values()):
            channel.timed_out = timed_out
            self._detach(channel)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.closed:
            self._transport.abort()
        self.send(*self._unsent)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close(timed_out=isinstance(exc, TimeoutError))

    def data_received(self, data: bytes) -> None:
        self._heard, self._pinged, self.responsive = self._wake(), None, True
        rest = memoryview(self._unparsed + data)  # a new buffer, as parsed messages point into the old
        while not self.closed:
            try:
                rest, command, _ = read_from_bytestream(rest, ca.SERVER)
            except (ca.CaprotoError, KeyError, ValueError) as error:
                _log.warning("dropping the server at %s:%d, which sent nonsense: %s", *self.address, error)
                self.close()
                return
            if command is ca.NEED_DATA:
                break
            self._handle(command)
        self._unparsed = bytearray(rest)

    def _wake(self) -> float:
        """The time. After a pause of this process, only an echo shows where the old messages end."""
        now = time.monotonic()
        if now - self._awake > max(self._patience, _SHORTEST_PAUSE):
            self.behind, self._pinged = True, None
        self._awake = now
        return now

    def _handle(self, command: Any) -> None:
        match command:
            case ca.EventAddResponse() if channel := self._channels.get(command.subscriptionid):
                channel.latest = self._sample(command)
                channel.on_change(channel.latest)
            case ca.WriteNotifyResponse() | ca.ReadNotifyResponse():
                succeeded = command.header.parameter1 == _NORMAL
                self._answer(command.ioid, command if succeeded else _status_text(command))
            case ca.ErrorResponse():
                self._refused(command)
            case ca.CreateChanResponse() if channel := self._channels.get(command.cid):
                self._subscribe(channel, command)
            case ca.AccessRightsResponse() if channel := self._channels.get(command.cid):
                channel.writable = bool(command.header.parameter2 & ca.AccessRights.WRITE)
            case ca.ServerDisconnResponse() | ca.CreateChFailResponse() if command.cid in self._channels:
                self._detach(self._channels[command.cid])
            case ca.EchoResponse():
                self.behind = False
            case ca.VersionResponse():
                self._version = command.version
            case ca.SearchResponse():
                self._on_search_reply(command, self.address[0])

    def _sample(self, event: Any) -> Sample:
        if event.header.parameter1 != _NORMAL or not event.buffers:  # as when reading is forbidden
            return Sample(np.empty(0), True, 0.0, self._heard)
        about = event.buffers[0]
        return Sample(event.data.astype(float), about.severity >= _INVALID, about.timestamp, self._heard)

    def _subscribe(self, channel: Channel, created: Any) -> None:
        channel.sid, channel.number_type = created.sid, _NUMBER_TYPES.get(created.header.data_type)
        self._lengths[channel.cid] = created.data_count
        channel.read()  # answered first, so the limits are known by the first sample
        kind, count = ca.ChannelType.TIME_DOUBLE, self.count_for(channel)
        self.send(ca.EventAddRequest(kind, count, channel.sid, channel.cid, 0, 0, 0, _VALUE_OR_ALARM))

    def _refused(self, error: Any) -> None:
        request = error.original_request
        if request.command in (ca.WriteNotifyRequest.ID, ca.ReadNotifyRequest.ID):
            text = bytes(error.error_message).strip(b"\0").decode("ascii", "replace")
            self._answer(request.parameter2, text.removeprefix("Python exception: ") or _status_text(error))

    def _answer(self, ioid: int, result: Any) -> None:
        if ioid not in self._questions:
            return
        channel, answer = self._questions.pop(ioid)
        if isinstance(result, ca.ReadNotifyResponse):
            about = result.metadata
            low, high = about.lower_ctrl_limit, about.upper_ctrl_limit
            channel.limits = (low, high) if low < high else (-np.inf, np.inf)
            channel.units = about.units.decode("latin-1").strip()
        if not answer.done():
            answer.set_result(result)

    def _detach(self, channel: Channel) -> None:
        del self._channels[channel.cid]
        channel.circuit = channel.sid = channel.latest = None
        for ioid in [ioid for ioid, (asker, _) in self._questions.items() if asker is channel]:
            self._answer(ioid, None)
        channel.on_change(None)


def _status_text(command: Any) -> str:
    try:
        return str(command.status.description)
    except KeyError:
        return "unknown status"


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # no entry in the password file, as in many containers
        return str(os.getuid())
