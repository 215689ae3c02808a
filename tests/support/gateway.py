"""A stand-in for the CA gateway, from its Users Guide: `gateway.py PORT IOC_PORT ... [-no_cache]`.

All clients share one connection to each IOC, and one monitor for each PV and type. Reads are answered from
that monitor's last value, unless `-no_cache` is given. Echoes are answered here. A hung IOC's PVs stay
connected until TIMEOUT. Unlike the real one it converts no types, and does not return to a lost IOC.
"""

import asyncio
import contextlib
import itertools
import struct
import sys
from dataclasses import dataclass, field
from typing import NamedTuple

HOST = "127.0.0.1"
TIMEOUT = 30  # s, as EPICS_CA_CONN_TMO
MINOR_VERSION = 13
VERSION, SUBSCRIBE, CANCEL, WRITE, SEARCH, CLEAR, READ = 0, 1, 2, 4, 6, 12, 15
CREATE, WRITE_NOTIFY, USER, HOST_NAME, RIGHTS, ECHO, NOT_CREATED, DISCONNECTED = (
    18,
    19,
    20,
    21,
    22,
    23,
    26,
    27,
)
VALUE_OR_ALARM, PROPERTY = 5, 8
HEADER, EXTENSION, MASK = struct.Struct(">HHHHII"), struct.Struct(">II"), struct.Struct(">12xH2x")
EXTENDED = 0xFFFF

ids = itertools.count(1)


class Message(NamedTuple):
    command: int
    kind: int = 0
    count: int = 0
    first: int = 0
    second: int = 0
    payload: bytes = b""

    def __bytes__(self):
        payload = self.payload + bytes(-len(self.payload) % 8)
        if len(payload) < EXTENDED:
            return HEADER.pack(self.command, len(payload), *self[1:5]) + payload
        header = HEADER.pack(self.command, EXTENDED, self.kind, 0, self.first, self.second)
        return header + EXTENSION.pack(len(payload), self.count) + payload

    @property
    def name(self):
        return self.payload.split(b"\0")[0]


async def messages(reader):
    with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
        while True:
            command, size, kind, count, first, second = HEADER.unpack(await reader.readexactly(HEADER.size))
            if size == EXTENDED:
                size, count = EXTENSION.unpack(await reader.readexactly(EXTENSION.size))
            yield Message(command, kind, count, first, second, await reader.readexactly(size))


def send(writer, *parts):
    if not writer.is_closing():
        writer.write(b"".join(map(bytes, parts)))


@dataclass
class Monitor:
    last: Message | None = None
    subscribers: set = field(default_factory=set)  # each a client and its id for the subscription
    readers: list = field(default_factory=list)  # the same for reads that came before the first value

    def post(self, update):
        self.last = update
        while self.readers:
            client, number = self.readers.pop(0)
            send(client, update._replace(command=READ, second=number))
        for client, number in self.subscribers:
            send(client, update._replace(second=number))


@dataclass
class PV:
    ioc: "IOC"
    created: Message
    monitors: dict = field(default_factory=dict)
    channels: dict = field(default_factory=dict)  # by our id: the client, and its id

    def monitor(self, request, mask=VALUE_OR_ALARM):
        key = (request.kind, request.count, mask)
        if key not in self.monitors:
            self.monitors[key] = Monitor()
            subscription = Message(SUBSCRIBE, *key[:2], self.created.second, payload=MASK.pack(mask))
            self.ioc.ask(subscription, self.monitors[key].post)
        return self.monitors[key]

    def forward(self, request, client):
        def answer(reply):
            send(client, reply._replace(second=request.second))

        self.ioc.ask(request._replace(first=self.created.second), answer)


class IOC:
    def __init__(self, reader, writer):
        self._reader, self._writer = reader, writer
        self._names = {}
        self._listeners = {}
        send(writer, Message(VERSION, count=MINOR_VERSION))
        send(writer, Message(USER, payload=b"gateway\0"), Message(HOST_NAME, payload=b"localhost\0"))

    def look_for(self, name):
        if name not in self._names.values():
            self._names[number := next(ids)] = name
            send(self._writer, Message(CREATE, first=number, second=MINOR_VERSION, payload=name + b"\0"))

    def ask(self, request, listener):
        self._listeners[number := next(ids)] = listener
        send(self._writer, request._replace(second=number))

    async def follow(self, pvs):
        loop = asyncio.get_running_loop()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None) as silence:
                echo = loop.call_later(TIMEOUT / 2, send, self._writer, Message(ECHO))
                async for message in messages(self._reader):
                    silence.reschedule(loop.time() + TIMEOUT)
                    echo.cancel()
                    echo = loop.call_later(TIMEOUT / 2, send, self._writer, Message(ECHO))
                    self._take(message, pvs)

        self._writer.close()
        for name in [name for name, pv in pvs.items() if pv.ioc is self]:
            for client, number in pvs.pop(name).channels.values():
                send(client, Message(DISCONNECTED, first=number))

    def _take(self, message, pvs):
        if message.command == CREATE:
            pvs[self._names[message.first]] = PV(self, message)
        elif message.command == SUBSCRIBE:
            self._listeners[message.second](message)
        elif message.command in (READ, WRITE_NOTIFY):
            self._listeners.pop(message.second)(message)


class Gateway(asyncio.DatagramProtocol):
    def __init__(self, port, iocs, has_cache):
        self.pvs = {}
        self._port = port
        self._iocs = iocs
        self._has_cache = has_cache

    def connection_made(self, transport):
        self._udp = transport

    def datagram_received(self, data, sender):
        """A new name is found only by a later search, once an IOC has answered for it."""
        while data:
            command, size, kind, count, first, second = HEADER.unpack_from(data)
            request = Message(command, kind, count, first, second, data[HEADER.size : HEADER.size + size])
            data = data[HEADER.size + size :]
            if command == SEARCH and request.name in self.pvs:
                found = Message(SEARCH, self._port, 0, 0xFFFFFFFF, first, struct.pack(">H", MINOR_VERSION))
                self._udp.sendto(bytes(Message(VERSION, count=MINOR_VERSION)) + bytes(found), sender)
            elif command == SEARCH:
                for ioc in self._iocs:
                    ioc.look_for(request.name)

    async def serve(self, reader, client):
        send(client, Message(VERSION, count=MINOR_VERSION))
        opened = {}
        async for request in messages(reader):
            if request.command == ECHO:
                send(client, request)
            elif request.command == CREATE and (pv := self.pvs.get(request.name)):
                opened[number := next(ids)] = pv
                pv.channels[number] = (client, request.first)
                send(client, Message(RIGHTS, first=request.first, second=3))
                send(client, pv.created._replace(first=request.first, second=number))
            elif request.command == CREATE:
                send(client, Message(NOT_CREATED, first=request.first))
            elif request.first in opened:
                self._answer(request, opened[request.first], client)
        client.close()

    def _answer(self, request, pv, client):
        asker = (client, request.second)
        if request.command == SUBSCRIBE:
            monitor = pv.monitor(request, MASK.unpack(request.payload)[0] & PROPERTY or VALUE_OR_ALARM)
            monitor.subscribers.add(asker)
            if monitor.last:
                send(client, monitor.last._replace(second=request.second))
        elif request.command == CANCEL:
            for monitor in pv.monitors.values():
                monitor.subscribers.discard(asker)
            send(client, request._replace(command=SUBSCRIBE))
        elif request.command == CLEAR:
            del pv.channels[request.first]
            send(client, request)
        elif request.command == READ and self._has_cache:
            if (monitor := pv.monitor(request)).last:
                send(client, monitor.last._replace(command=READ, second=request.second))
            else:
                monitor.readers.append(asker)
        elif request.command in (READ, WRITE, WRITE_NOTIFY):
            pv.forward(request, client)


async def main(port, *ioc_ports, has_cache):
    iocs = [IOC(*await asyncio.open_connection(HOST, own)) for own in ioc_ports]
    gateway = Gateway(port, iocs, has_cache)
    await asyncio.get_running_loop().create_datagram_endpoint(lambda: gateway, local_addr=(HOST, port))
    server = await asyncio.start_server(gateway.serve, HOST, port)
    await asyncio.gather(server.serve_forever(), *(ioc.follow(gateway.pvs) for ioc in iocs))


if __name__ == "__main__":
    ports = [int(word) for word in sys.argv[1:] if word != "-no_cache"]
    asyncio.run(main(*ports, has_cache="-no_cache" not in sys.argv))
