"""The server's ports: binding them alone, answering searches, and sending beacons."""

import asyncio
import errno
import itertools
import os
import socket
from collections.abc import Callable, Sequence
from typing import Any, cast

import caproto as ca

from beamwarden.config.errors import InputError, RunError

from .network import beacon_addresses

FIRST_BEACON_PERIOD = 0.02  # s
LAST_BEACON_PERIOD = 15.0  # s
MAX_REPLIES = 50  # to a datagram, which keeps it within one Ethernet frame


def bind(kind: socket.SocketKind, interface: str, port: int) -> socket.socket:
    """UDP is not shared, as EPICS servers do by habit: each search would reach one of them at random."""
    sock = socket.socket(socket.AF_INET, kind)
    try:
        if kind == socket.SOCK_DGRAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.bind((interface, port))
        else:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # to restart at once
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # clients' sockets inherit both
            sock.bind((interface, port))
            sock.listen()
    except OSError as error:
        sock.close()
        place = f"{'UDP' if kind == socket.SOCK_DGRAM else 'TCP'} port {port} on {interface}"
        if error.errno == errno.EADDRINUSE:
            raise RunError(f"{place} is already in use; stop that server, or choose another port") from None
        if error.errno == errno.EADDRNOTAVAIL:
            raise InputError(f"{interface} is not an address of this host") from None
        raise RunError(f"cannot open {place}: {error.strerror}") from None
    return sock


def bind_broadcast(address: str, port: int) -> socket.socket:
    """This one is shared, since every socket on it gets each search."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind((address, port))
    except OSError as error:
        sock.close()
        raise RunError(f"cannot open UDP port {port} on {address}: {error.strerror}") from None
    return sock


class Directory(asyncio.DatagramProtocol):
    """The UDP side of one interface. Its socket is unconnected, so a missing repeater raises nothing."""

    def __init__(self, search: Callable[[Sequence[Any]], list[Any]], interface: str, port: int) -> None:
        self._search = search
        self._interface = interface
        self._port = port
        self._parser = ca.Broadcaster(ca.SERVER)
        self._beacon_addresses = beacon_addresses(os.environ, interface)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        try:
            requests = self._parser.recv(data, addr)
        except ca.RemoteProtocolError:
            return
        replies = self._search([request for request in requests if isinstance(request, ca.SearchRequest)])
        # EPICS base finds its search's sequence number in the version message that it gets back.
        version = [request for request in requests if isinstance(request, ca.VersionRequest)][:1]
        for start in range(0, len(replies), MAX_REPLIES):
            self._transport.sendto(b"".join(map(bytes, version + replies[start : start + MAX_REPLIES])), addr)

    async def send_beacons(self) -> None:
        period = FIRST_BEACON_PERIOD
        for number in itertools.count():
            beacon = ca.Beacon(ca.DEFAULT_PROTOCOL_VERSION, self._port, number, self._interface)
            for address in self._beacon_addresses:
                self._transport.sendto(bytes(beacon), address)
            await asyncio.sleep(period)
            period = min(2 * period, LAST_BEACON_PERIOD)


class BroadcastListener(asyncio.DatagramProtocol):
    """A socket that is bound to one address hears no broadcasts. The answers must come from that one."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        self._directory.datagram_received(data, addr)
