"""The server's ports: binding them alone, answering searches, and sending beacons."""

import asyncio
import errno
import ipaddress
import itertools
import socket
from collections.abc import Callable, Sequence
from typing import Any, cast

import caproto as ca

from beamwarden.config.errors import InputError, RunError

FIRST_BEACON_PERIOD, LAST_BEACON_PERIOD = 0.02, 15.0  # s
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


class Directory(asyncio.DatagramProtocol):
    """The UDP side of one interface. Its socket is unconnected, so a missing repeater raises nothing."""

    def __init__(self, search: Callable[[Sequence[Any]], list[Any]], interface: str, port: int) -> None:
        self._search, self._interface, self._port = search, interface, port
        self._parser = ca.Broadcaster(ca.SERVER)
        self._beacon_addresses = _beacon_addresses(interface)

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


def _beacon_addresses(interface: str) -> list[tuple[str, int]]:
    try:
        if ipaddress.ip_address(interface).is_loopback:
            return [("127.0.0.1", ca.get_environment_variables()["EPICS_CAS_BEACON_PORT"])]
        return [(socket.gethostbyname(host), port) for host, port in ca.get_beacon_address_list()]
    except (OSError, ValueError, ca.CaprotoError) as error:
        raise InputError(f"the EPICS_CA* variables are unusable: {error}") from None
