"""Finds the server of each channel, and finds it again for as long as it is lost."""

import asyncio
import contextlib
import socket
import time
from typing import Any

import caproto as ca

from beamwarden.config.errors import InputError

from .addresses import Address, SearchPlan
from .channel import Channel
from .circuit import VERSION, Circuit

TICK = 0.05  # s
LONGEST_SEARCH_GAP = 1.0  # s; bounds the time to find a returning IOC, without a repeater's beacons
CONNECT_TIMEOUT = 2.0  # s
NAMES_PER_DATAGRAM = 10  # of the longest names, these fit one Ethernet frame
_SENDER = "255.255.255.255"  # in a search reply: connect to whoever sent it


class Client(asyncio.DatagramProtocol):
    def __init__(self, channels: list[Channel], plan: SearchPlan, patience: float) -> None:
        """A server that leaves an echo unanswered for `patience` seconds counts as hung."""
        self._channels = {channel.cid: channel for channel in channels}
        self._searches = {channel.cid: _search_request(channel) for channel in channels}
        self._plan, self._patience = plan, patience
        self._parser = ca.Broadcaster(ca.CLIENT)
        self._circuits: dict[Address, Circuit] = {}
        self._connecting: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        """Keep every channel connected, until cancelled."""
        udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: self, family=socket.AF_INET, allow_broadcast=True, local_addr=self._local_address()
        )
        gap, next_search = TICK, 0.0
        try:
            while True:
                lost = [self._searches[cid] for cid, channel in self._channels.items() if not channel.circuit]
                if not lost and all(channel.latest for channel in self._channels.values()):
                    gap = TICK
                elif lost and time.monotonic() >= next_search:
                    self._search(udp, lost)
                    gap, next_search = min(1.3 * gap, LONGEST_SEARCH_GAP), time.monotonic() + gap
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
        channel = self._channels.get(reply.cid)
        if channel is not None and channel.circuit is None:
            host = sender if reply.ip in (_SENDER, "0.0.0.0") else reply.ip
            self._circuit((host, reply.port)).attach(channel)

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


def _search_request(channel: Channel) -> Any:
    try:
        return ca.SearchRequest(channel.name, channel.cid, VERSION)
    except ca.CaprotoValueError as error:
        raise InputError(f"machine: {error}") from None
