"""One client's TCP connection. Nothing here waits, so no client can hold up another."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol, cast

import caproto as ca

from . import wire
from .puts import Put, WriteAccess
from .record import Record

BACKLOG_BYTES = 256 * 1024  # unsent; beyond this a client gets only the latest value of each PV
BATCH_BYTES = 16 * 1024  # smaller messages wait for the end of the event loop's turn, and go together
MAX_REQUEST_BYTES = 4 * 1024 * 1024
MAX_HANDLES = 50_000  # channels and subscriptions of one client

log = logging.getLogger("beamwarden.server")


class Records(Protocol):
    """What a connection needs of its server."""

    access: WriteAccess
    after_put: Callable[[Put], None]
    connections: set["Connection"]

    def find(self, full_name: str) -> Record | None: ...

    def search(self, requests: Sequence[Any]) -> list[Any]: ...

    def put(self, record: Record, request: Any, user: str, host: str) -> Put: ...


class Subscription:
    def __init__(self, connection: "Connection", record: Record, request: Any) -> None:
        self.connection = connection
        self.record = record
        self.data_type = request.header.data_type
        self.count = request.header.data_count
        self.sid = request.sid
        self.id = request.subscriptionid

    def __call__(self) -> None:
        self.connection.post(self)


class Connection(asyncio.Protocol):
    def __init__(self, server: Records) -> None:
        self.user = self.host = ""
        self._server = server
        self._loop = asyncio.get_running_loop()
        self._requests: deque[Any] = deque()
        self._channels: dict[int, tuple[int, Record]] = {}  # by our id: the client's id, and the record
        self._channel_ids = itertools.count(1)
        self._subscriptions: dict[int, Subscription] = {}
        self._owed: dict[Subscription, None] = {}  # updates held back, oldest first
        self._outbox: list[bytes] = []
        self._outbox_bytes = 0
        self._events_on = True
        self._backed_up = False
        self._last_backlog: int | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(BACKLOG_BYTES)
        address = transport.get_extra_info("peername") or ("0.0.0.0", 0)  # None if it has already gone
        self.host = address[0]
        self._parser = ca.VirtualCircuit(ca.SERVER, address, None)
        self._server.connections.add(self)
        # Unasked, as EPICS base does: a client sends no search to a name server before it has this.
        self._reply(ca.VersionResponse(ca.DEFAULT_PROTOCOL_VERSION))

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self)
        self._requests.clear()
        for subscription in list(self._subscriptions.values()):
            self._cancel(subscription)

    def data_received(self, data: bytes) -> None:
        try:
            requests, awaited = self._parser.recv(data)
        except (ca.CaprotoError, ValueError, KeyError, TypeError):
            self.drop("it does not speak Channel Access")
            return
        if awaited > MAX_REQUEST_BYTES:
            self.drop(f"its request is larger than {MAX_REQUEST_BYTES} bytes")
            return
        self._requests += requests
        self._catch_up()

    def pause_writing(self) -> None:
        self._backed_up = True
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._backed_up = False
        self._last_backlog = None
        self._transport.resume_reading()
        self._loop.call_soon(self._catch_up)

    def drop_if_stalled(self) -> None:
        """Called now and then. A slow client stays; one that took nothing since the last call goes."""
        backlog = self._transport.get_write_buffer_size() if self._backed_up else None
        if backlog is not None and self._last_backlog is not None and backlog >= self._last_backlog:
            self.drop("it has stopped reading")
        self._last_backlog = backlog

    def drop(self, reason: str) -> None:
        log.warning("dropped the client %s@%s: %s", self.user, self.host, reason)
        self._transport.abort()

    def close(self) -> None:
        self._flush()
        self._transport.abort()

    def post(self, subscription: Subscription) -> None:
        if self._backed_up or not self._events_on:
            self._owed[subscription] = None
            return
        try:
            count, payload = wire.encode(subscription.record, subscription.data_type, subscription.count)
        except ValueError:  # text that was a number when the client subscribed to it as one
            return
        head = wire.header(
            ca.EventAddResponse.ID, len(payload), subscription.data_type, count, subscription.id
        )
        self._send(head, payload)

    def _catch_up(self) -> None:
        """Requests come before updates, so that a slow client's puts and echoes are still answered."""
        while self._requests and not self._backed_up and not self._transport.is_closing():
            request = self._requests.popleft()
            try:
                self._answer(request)
            except (KeyError, ValueError) as error:  # an unknown channel, type or count
                self._fail(request, ca.CAStatus.ECA_GETFAIL, f"cannot be served: {error}")
        while self._owed and self._events_on and not self._backed_up:
            subscription = next(iter(self._owed))
            del self._owed[subscription]
            self.post(subscription)
        self._flush()

    def _answer(self, request: Any) -> None:
        match request:
            case ca.WriteNotifyRequest() | ca.WriteRequest():
                self._write(request)
            case ca.ReadNotifyRequest() | ca.ReadRequest():
                asked = request.header
                count, payload = wire.encode(
                    self._channels[request.sid][1], asked.data_type, asked.data_count
                )
                self._send(
                    wire.header(request.ID, len(payload), asked.data_type, count, request.ioid), payload
                )
            case ca.CreateChanRequest() | ca.EventAddRequest() if self._handles >= MAX_HANDLES:
                self.drop(f"it holds {MAX_HANDLES} channels and subscriptions")
            case ca.CreateChanRequest():
                self._open_channel(request)
            case ca.ClearChannelRequest():
                for subscription in [s for s in self._subscriptions.values() if s.sid == request.sid]:
                    self._cancel(subscription)
                self._channels.pop(request.sid, None)
                self._reply(ca.ClearChannelResponse(request.sid, request.cid))
            case ca.EventAddRequest():
                self._subscribe(request)
            case ca.EventCancelRequest() if cancelled := self._subscriptions.get(request.subscriptionid):
                self._cancel(cancelled)
                self._reply(ca.EventCancelResponse(cancelled.data_type, cancelled.sid, cancelled.id, 0))
            case ca.EventsOnRequest() | ca.EventsOffRequest():
                self._events_on = isinstance(request, ca.EventsOnRequest)
            case ca.EchoRequest():
                self._reply(ca.EchoResponse())
            case ca.ClientNameRequest() if not self._channels:  # rights are announced with each channel
                self.user = "".join(filter(str.isprintable, request.name))[:64]
            case ca.SearchRequest():
                self._reply(*self._server.search([request]))

    @property
    def _handles(self) -> int:
        return len(self._channels) + len(self._subscriptions)

    def _open_channel(self, request: Any) -> None:
        if (record := self._server.find(request.name)) is None:
            self._reply(ca.CreateChFailResponse(request.cid))
            return
        sid = next(self._channel_ids)
        rights = ca.AccessRights.READ
        self._channels[sid] = request.cid, record
        if record.pv.writable and self._server.access.allows(self.user, self.host):
            rights |= ca.AccessRights.WRITE
        self._reply(
            ca.AccessRightsResponse(request.cid, rights),
            ca.CreateChanResponse(wire.NATIVE_TYPES[record.pv.kind], record.pv.length, request.cid, sid),
        )

    def _subscribe(self, request: Any) -> None:
        subscription = Subscription(self, self._channels[request.sid][1], request)
        wire.encode(subscription.record, subscription.data_type, subscription.count)  # refuse it now, if ever
        if replaced := self._subscriptions.get(subscription.id):
            self._cancel(replaced)
        self._subscriptions[subscription.id] = subscription
        subscription.record.listeners[subscription] = int(request.mask)
        self.post(subscription)

    def _cancel(self, subscription: Subscription) -> None:
        del self._subscriptions[subscription.id], subscription.record.listeners[subscription]
        self._owed.pop(subscription, None)

    def _write(self, request: Any) -> None:
        put = self._server.put(self._channels[request.sid][1], request, self.user, self.host)
        status = ca.CAStatus.ECA_PUTFAIL if put.refusal else ca.CAStatus.ECA_NORMAL
        if isinstance(request, ca.WriteNotifyRequest):
            self._reply(ca.WriteNotifyResponse(request.data_type, request.data_count, status, request.ioid))
        elif put.refusal:
            self._fail(request, status, put.refusal)
        self._server.after_put(put)

    def _fail(self, request: Any, status: Any, reason: str) -> None:
        cid = self._channels.get(request.header.parameter1, (0,))[0]
        self._reply(ca.ErrorResponse(request, cid, status, reason.encode("ascii", "replace") + b"\0"))

    def _reply(self, *responses: Any) -> None:
        self._send(*map(bytes, responses))

    def _send(self, *parts: bytes) -> None:
        if not self._outbox:
            self._loop.call_soon(self._flush)
        self._outbox += parts
        self._outbox_bytes += sum(map(len, parts))
        if self._outbox_bytes >= BATCH_BYTES:
            self._flush()

    def _flush(self) -> None:
        parts = self._outbox
        self._outbox = []
        self._outbox_bytes = 0
        if parts and not self._transport.is_closing():
            self._transport.write(b"".join(parts))
