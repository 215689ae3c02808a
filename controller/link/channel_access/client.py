"""Finds the server of each channel, and finds it again for as long as it is lost."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Callable
from typing import Any

import caproto as ca

from .addresses import Address, SearchPlan, show
from .channel import Channel
from .circuit import Circuit
from .messages import VERSION, search_request

TICK = 0.05  # s
LONGEST_SEARCH_GAP = 1.0  # s; bounds the time to find a returning IOC, without a repeater's beacons
CONNECT_TIMEOUT = 2.0  # s
NAMES_PER_DATAGRAM = 10  # of the longest names, these fit one Ethernet frame
_SENDER = "255.255.255.255"  # in a search reply: connect to whoever sent it
WARNING_GAP = 5.0  # s

_log = logging.getLogger(__name__)


class Client(asyncio.DatagramProtocol):
    def __init__(
        self,
        channels: list[Channel],
        plan: SearchPlan,
        patience: float,
        on_move: Callable[[str], None] = lambda reason: None,
    ) -> None:
        """A server that leaves an echo unanswered for `patience` seconds counts as hung.

        `on_move` is told when a channel comes back on another server, before any sample from there.
        """
        self._channels = {channel.cid: channel for channel in channels}
        self._searches = {channel.cid: search_request(channel.name, channel.cid) for channel in channels}
        self._plan = plan
        self._patience = patience
        self._on_move = on_move
        self._warned: dict[tuple[Address, Address, str], float] = {}
        self._parser = ca.Broadcaster(ca.CLIENT)
        self._circuits: dict[Address, Circuit] = {}
        self._connecting: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        """Keep every channel connected, until cancelled."""
        udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: self, family=socket.AF_INET, allow_broadcast=True, local_addr=self._local_address()
        )
        gap = TICK
        next_search = 0.0
        try:
            while True:
                lost = [self._searches[cid] for cid, channel in self._channels.items() if not channel.circuit]
                if not lost and all(channel.latest for channel in self._channels.values()):
                    gap = TICK
                elif lost and time.monotonic() >= next_search:
                    self._search(udp, lost)
                    next_search = time.monotonic() + gap
                    gap = min(1.3 * gap, LONGEST_SEARCH_GAP)
                self._circuits = {address: own for address, own in self._circuits.items() if not own.closed}
                for circuit in self._circuits.values():
                    circuit.watch(self._plan.timeout)
                await asyncio.sleep(TICK)
        finally:
            udp.close()
            for task in self._connecting:
                task.cancel()
            for circuit in self._circuits.values():
                circuit.close()

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        with contextlib.suppress(ca.CaprotoError, KeyError, ValueError):  # not every datagram is for us
            for command in self._parser.recv(data, addr):
                if isinstance(command, ca.SearchResponse):
                    self._found(command, addr[0])

    def _local_address(self) -> Address:
        on_loopback = all(host.startswith("127.") for host, _ in self._plan.datagrams)
        return "127.0.0.1" if on_loopback else "0.0.0.0", 0

    def _search(self, udp: asyncio.DatagramTransport, requests: list[Any]) -> None:
        for start in range(0, len(requests), NAMES_PER_DATAGRAM):
            batch = [ca.VersionRequest(0, VERSION), *requests[start : start + NAMES_PER_DATAGRAM]]
            for address in self._plan.datagrams:
                udp.sendto(b"".join(map(bytes, batch)), address)
        for address in self._plan.name_servers:
            self._circuit(address).send(*requests)

    def _found(self, reply: Any, sender: str) -> None:
        if (channel := self._channels.get(reply.cid)) is None:
            return
        address = (sender if reply.ip in (_SENDER, "0.0.0.0") else reply.ip, reply.port)
        known = channel.server

        if channel.circuit is None:
            channel.server = address
            channel.rivals.clear()
            if known not in (None, address):
                self._on_move(self._warn(channel, "has moved from the server at {} to {}", known, address))
            self._circuit(address).attach(channel)
        elif known not in (None, address):
            channel.rivals.add(address)
            self._warn(channel, "is served by {}, which is used, and also by {}", known, address)

    def _warn(self, channel: Channel, event: str, first: Any, second: Address) -> str:
        """One line in the log stands for all the PVs of the two servers."""
        message = f"{channel.name} {event.format(show(first), show(second))}"
        now = time.monotonic()
        if now >= self._warned.get((first, second, event), now):
            self._warned[first, second, event] = now + WARNING_GAP
            _log.warning("%s", message)
        return message

    def _circuit(self, address: Address) -> Circuit:
        if address not in self._circuits or self._circuits[address].closed:
            self._circuits[address] = Circuit(address, self._patience, self._found)
            task = asyncio.create_task(_connect(self._circuits[address]))
            self._connecting.add(task)
            task.add_done_callback(self._connecting.discard)
        return self._circuits[address]


async def _connect(circuit: Circuit) -> None:
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await asyncio.get_running_loop().create_connection(lambda: circuit, *circuit.address)
    except OSError:
        circuit.close()
