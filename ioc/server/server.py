"""The server as its owner sees it: publish values, and handle puts."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import caproto as ca

from beamwarden.config.errors import InputError
from beamwarden.config.pvs import PV, Severity
from beamwarden.config.servers import Access

from . import wire
from .connection import Connection
from .network import ALL_INTERFACES, LOOPBACK, broadcast_addresses
from .puts import Put, PutLog, Refused, WriteAccess
from .record import Record
from .sockets import BroadcastListener, Directory, bind, bind_broadcast

STALL_SECONDS = 10.0  # a client that reads nothing is dropped after one to two of these

log = logging.getLogger("beamwarden.server")


class Server:
    """Serves inside `async with`, which raises `RunError` for a port in use.

    Call it from the event loop's thread alone. Names are without the prefix. `after_put` is called
    with every put, refused ones too, once the client's answer is on its way.
    """

    def __init__(
        self,
        pvs: Iterable[PV],
        *,
        prefix: str,
        port: int,
        access: Access,
        interfaces: Sequence[str] = ("127.0.0.1",),
        after_put: Callable[[Put], None] = lambda put: None,
    ) -> None:
        if "." in prefix:
            raise InputError(f"the prefix {prefix!r} has a '.', which in a PV name starts a record field")
        self.access = WriteAccess(access)
        self.after_put = after_put
        self.connections: set[Connection] = set()
        self._records = {pv.name: Record(pv, prefix) for pv in pvs}
        self._prefix = prefix
        self._port = port
        self._interfaces = list(dict.fromkeys(interfaces))
        self._handlers: dict[str, Callable[[Put], Any]] = {}
        self._put_log = PutLog(prefix)

    def publish(
        self, name: str, value: Any, timestamp: float | None = None, severity: Severity | None = None
    ) -> None:
        """Store a copy and tell the subscribers. Left out, the severity follows from the PV's alarm.

        An enum takes a choice's name or index. Text is cut to fit. An array may be shorter than its PV.
        """
        self._records[name].publish(value, timestamp or time.time(), severity)

    def invalidate(self, *names: str) -> None:
        """Keep the values, but mark them INVALID until they are next published."""
        for record in map(self._records.__getitem__, names):
            if record.severity is not Severity.INVALID:
                record.publish(record.value, time.time(), Severity.INVALID)

    def on_put(self, name: str, handler: Callable[[Put], Any]) -> None:
        """The handler gets each put that is allowed, finite, within limits and of the right length.

        It must not block, and may raise `Refused`. The PV then takes what it returns, or for None the
        value that was put.
        """
        self._handlers[self._records[name].pv.name] = handler

    async def __aenter__(self) -> Self:
        with ExitStack() as opened:
            opened.callback(self._put_log.flush)
            for interface in self._interfaces:
                await self._listen(interface, opened)
            opened.callback(asyncio.create_task(self._keep_house()).cancel)
            self._opened = opened.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        self._opened.close()
        for connection in list(self.connections):
            connection.close()
        await asyncio.sleep(0)  # the transports finish closing in the loop's next turn

    def find(self, full_name: str) -> Record | None:
        name, _, field = full_name.removeprefix(self._prefix).partition(".")
        record = self._records.get(name) if full_name.startswith(self._prefix) else None
        return record.field(field) if record else None

    def search(self, requests: Sequence[Any]) -> list[Any]:
        found = [request.cid for request in requests if self.find(request.name)]
        return [ca.SearchResponse(self._port, None, cid, ca.DEFAULT_PROTOCOL_VERSION) for cid in found]

    def put(self, record: Record, request: Any, user: str, host: str) -> Put:
        put = Put(record.pv.name, None, user, host)
        try:
            if not (record.pv.writable and self.access.allows(user, host)):
                raise Refused("no write access")
            put = put._replace(value=wire.decode(record.pv, request))
            shown = self._handlers[put.name](put) if put.name in self._handlers else None
            record.publish(put.value if shown is None else shown, time.time())
        except Refused as refusal:
            put = put._replace(refusal=str(refusal) or "refused")
        except Exception as error:  # the owner's mistake must not cost the client its connection
            log.exception("the handler of %s failed", record.full_name)
            put = put._replace(refusal=f"internal error: {error}")
        self._put_log.record(put)
        return put

    async def _listen(self, interface: str, opened: ExitStack) -> None:
        loop = asyncio.get_running_loop()
        tcp = opened.enter_context(bind(socket.SOCK_STREAM, interface, self._port))
        udp = opened.enter_context(bind(socket.SOCK_DGRAM, interface, self._port))
        listener = await loop.create_server(partial(Connection, self), sock=tcp)
        opened.callback(listener.close)

        directory = Directory(self.search, interface, self._port)
        transport, _ = await loop.create_datagram_endpoint(lambda: directory, sock=udp)
        opened.callback(transport.abort)
        opened.callback(loop.create_task(directory.send_beacons()).cancel)

        for address in [] if interface in (ALL_INTERFACES, LOOPBACK) else broadcast_addresses(interface):
            udp = opened.enter_context(bind_broadcast(address, self._port))
            transport, _ = await loop.create_datagram_endpoint(lambda: BroadcastListener(directory), sock=udp)
            opened.callback(transport.abort)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(STALL_SECONDS)
            self._put_log.tick()
            for connection in list(self.connections):
                connection.drop_if_stalled()
