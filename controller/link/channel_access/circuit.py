"""One TCP connection to a Channel Access server.

caproto supplies the messages. Its own clients would report a refused put as a timeout.
"""

import asyncio
import getpass
import logging
import os
import socket
import time
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import caproto as ca
import numpy as np

from .addresses import Address
from .channel import Channel, Sample
from .messages import NORMAL, VERSION, Messages, ScalarUpdate

ASK_AGAIN = 1.0  # s without an answer to an echo, or to the opening of a channel
_DYNAMIC_ARRAYS = 13  # from this version, a count of 0 asks for an array's current length
_INVALID = 3  # alarm severity
_SHORTEST_PAUSE = 0.25  # s; well above the time between two calls of `watch`
_VALUE_OR_ALARM = ca.SubscriptionType.DBE_VALUE | ca.SubscriptionType.DBE_ALARM
_PROPERTIES = 2**30  # added to a channel's id, for its second subscription
_TOO_LARGE = ca.CAStatus.ECA_TOLARGE.value.code_with_severity
_NARROW_TYPES = {  # an array that fits its IOC's buffer as these may not fit as doubles
    ca.ChannelType.INT: ca.ChannelType.TIME_INT,
    ca.ChannelType.FLOAT: ca.ChannelType.TIME_FLOAT,
    ca.ChannelType.LONG: ca.ChannelType.TIME_LONG,
}
_NUMBER_TYPES: dict[int, Any] = dict(
    enumerate([np.int16, np.float32, np.uint16, np.uint8, np.int32, np.float64], start=1)
)

_log = logging.getLogger(__name__)


class Circuit(asyncio.Protocol):
    def __init__(
        self, address: Address, patience: float, on_search_reply: Callable[[Any, str], None]
    ) -> None:
        self.address = address
        self._patience = patience
        self._on_search_reply = on_search_reply
        self.responsive = True
        self.behind = False  # what arrives now may have waited in the socket for longer than `patience`
        self.closed = False
        self._transport: asyncio.Transport | None = None
        self._channels: dict[int, Channel] = {}
        self._questions: dict[int, tuple[Channel, asyncio.Future[Any]]] = {}
        self._ioid = 0
        self._version = VERSION
        self._messages = Messages(address)
        self._heard = self._awake = time.monotonic()
        self._pinged: float | None = None
        self._asked_again = self._heard
        self._unopened: set[Channel] = set()  # that had given no sample by then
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
        channel.circuit = self
        self._channels[channel.cid] = channel
        self.send(ca.CreateChanRequest(channel.name, channel.cid, VERSION))

    def reopen(self, channel: Channel) -> None:
        """Subscriptions end first: some servers keep those of a cleared channel, and then post nothing."""
        if channel.sid is not None:
            self.send(ca.EventCancelRequest(ca.ChannelType.TIME_DOUBLE, channel.sid, channel.cid))
            if channel.on_limits:
                self.send(
                    ca.EventCancelRequest(ca.ChannelType.CTRL_DOUBLE, channel.sid, channel.cid + _PROPERTIES)
                )
            self.send(ca.ClearChannelRequest(channel.sid, channel.cid))
        channel.sid = None
        self.attach(channel)

    def ask(self, channel: Channel, request: Callable[[int], Any], answer: asyncio.Future[Any]) -> None:
        self._ioid = (self._ioid + 1) % 2**31
        self._questions[self._ioid] = channel, answer
        answer.add_done_callback(partial(self._questions.pop, self._ioid))
        self.send(request(self._ioid))

    def count_for(self, channel: Channel) -> int:
        return 0 if self._version >= _DYNAMIC_ARRAYS else channel.length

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
        if now - self._asked_again > ASK_AGAIN:
            self._asked_again = now
            self._ask_again()

    def _ask_again(self) -> None:
        if self._pinged is not None:
            self.send(ca.EchoRequest())
        unopened = {
            one
            for one in self._channels.values()
            if not (one.sid is not None and (one.latest or one.refusal))
        }
        overdue = unopened & self._unopened if self.responsive else set()
        self._unopened = unopened - overdue
        for channel in overdue:
            self.reopen(channel)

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
        self._heard = self._wake()
        self._pinged = None
        self.responsive = True

        try:
            commands = self._messages.cut(data)
        except (ca.CaprotoError, KeyError, ValueError) as error:
            _log.warning("dropping the server at %s:%d, which sent nonsense: %s", *self.address, error)
            self.close()
            return

        for command in commands:
            if not self.closed:
                self._handle(command)

    def _wake(self) -> float:
        """The time. After a pause of this process, only an echo shows where the old messages end."""
        now = time.monotonic()
        if now - self._awake > max(self._patience, _SHORTEST_PAUSE):
            self.behind = True
            self._pinged = None
        self._awake = now
        return now

    def _handle(self, command: Any) -> None:
        match command:
            case ScalarUpdate() if channel := self._channels.get(command.subscription):
                is_invalid = command.severity >= _INVALID
                _post(channel, Sample(np.array([command.value]), is_invalid, command.timestamp, self._heard))
            case ca.EventAddResponse() if channel := self._channels.get(command.subscriptionid):
                _post(channel, self._sample(command))
            case ca.EventAddResponse() if channel := self._channels.get(command.subscriptionid - _PROPERTIES):
                if command.header.parameter1 == NORMAL and command.buffers:
                    channel.take_properties(command.metadata)
            case ca.WriteNotifyResponse() | ca.ReadNotifyResponse():
                succeeded = command.header.parameter1 == NORMAL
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
        if event.header.parameter1 != NORMAL or not event.buffers:  # as when reading is forbidden
            return Sample(np.empty(0), True, 0.0, self._heard)
        about = event.buffers[0]
        return Sample(event.data.astype(float), about.severity >= _INVALID, about.timestamp, self._heard)

    def _subscribe(self, channel: Channel, created: Any) -> None:
        channel.sid = created.sid
        channel.length = created.data_count
        channel.number_type = _NUMBER_TYPES.get(created.header.data_type)
        channel.read(count=1)  # answered first, so the limits are known by the first sample

        kind = _NARROW_TYPES.get(created.header.data_type, ca.ChannelType.TIME_DOUBLE)
        count = self.count_for(channel)
        self.send(ca.EventAddRequest(kind, count, channel.sid, channel.cid, 0, 0, 0, _VALUE_OR_ALARM))

        if channel.on_limits:
            own_id = channel.cid + _PROPERTIES
            mask = ca.SubscriptionType.DBE_PROPERTY
            self.send(ca.EventAddRequest(ca.ChannelType.CTRL_DOUBLE, 1, channel.sid, own_id, 0, 0, 0, mask))

    def _refused(self, error: Any) -> None:
        request = error.original_request
        text = bytes(error.error_message).strip(b"\0").decode("ascii", "replace")
        text = text.removeprefix("Python exception: ") or _status_text(error)
        if error.header.parameter2 == _TOO_LARGE:
            text = "too large for its server; raise EPICS_CA_MAX_ARRAY_BYTES there"

        if request.command in (ca.WriteNotifyRequest.ID, ca.ReadNotifyRequest.ID):
            self._answer(request.parameter2, text)
        elif request.command == ca.EventAddRequest.ID and (channel := self._channels.get(request.parameter2)):
            channel.refusal = text

    def _answer(self, ioid: int, result: Any) -> None:
        if ioid not in self._questions:
            return
        channel, answer = self._questions.pop(ioid)
        if isinstance(result, ca.ReadNotifyResponse) and result.data_type == ca.ChannelType.TIME_DOUBLE:
            result = self._sample(result)._replace(polled=True)
        elif isinstance(result, ca.ReadNotifyResponse) and result.data_type == ca.ChannelType.CTRL_DOUBLE:
            channel.take_properties(result.metadata)
        if not answer.done():
            answer.set_result(result)

    def _detach(self, channel: Channel) -> None:
        del self._channels[channel.cid]
        channel.circuit = channel.sid = channel.latest = None
        channel.refusal = ""
        for ioid in [ioid for ioid, (asker, _) in self._questions.items() if asker is channel]:
            self._answer(ioid, None)
        channel.on_change(None)


def _post(channel: Channel, sample: Sample) -> None:
    channel.refusal = ""
    channel.latest = sample
    channel.on_change(sample)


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
