"""Who may write, and the log of who did."""

import ipaddress
import logging
import socket
import time
from typing import Any, NamedTuple

from beamwarden.config.errors import InputError
from beamwarden.config.servers import Access

from .network import resolve

LOG_WINDOW = 60.0  # s
LINES_PER_WINDOW = 10  # for one client and PV; a controller puts a hundred times a second
SHOWN_VALUES = 24

log = logging.getLogger("beamwarden.puts")


class Refused(Exception):  # noqa: N818
    """Raised by a put handler. The PV keeps its value, and the client is told this reason."""


class Put(NamedTuple):
    name: str  # without the prefix
    value: Any  # a float, an int, an array, or the name of an enum's choice; None if it was unreadable
    user: str  # as the client declares it
    host: str  # the address that the connection comes from
    refusal: str = ""

    @property
    def client(self) -> str:
        return f"{self.user}@{self.host}"


class WriteAccess:
    """Hosts are matched by address, since a client may declare any host name."""

    def __init__(self, access: Access) -> None:
        self._users = access.users
        self._networks = None if access.hosts is None else [n for h in access.hosts for n in _networks(h)]

    def allows(self, user: str, host: str) -> bool:
        if self._users is not None and user not in self._users:
            return False
        return self._networks is None or any(ipaddress.ip_address(host) in net for net in self._networks)


def open_access_warnings(access: Access, key: str) -> list[str]:
    """For each list that lets anyone in, as it does when all its entries are commented out."""
    lists = {"hosts": access.hosts, "users": access.users}
    return [
        f"{key}.{name} lists nothing, so any {name[:-1]} may write"
        for name, entries in lists.items()
        if entries is None
    ]


def _networks(host: str) -> list[ipaddress.IPv4Network]:
    try:
        if "/" in host or not any(map(str.isalpha, host)):
            return [ipaddress.IPv4Network(host, strict=False)]
        _, _, addresses = resolve(socket.gethostbyname_ex, host, "access.hosts")
        return [ipaddress.IPv4Network(address) for address in addresses]
    except ValueError:
        raise InputError(f"access.hosts: {host!r} is no IPv4 address, network or known host name") from None


class PutLog:
    """A line for each put; beyond `LINES_PER_WINDOW` of a kind, a count and the last one."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._window_end = 0.0
        self._seen: dict[tuple[str, str, bool], tuple[int, Put]] = {}

    def record(self, put: Put) -> None:
        self.tick()
        key = (put.client, put.name, bool(put.refusal))
        count = self._seen.get(key, (0, put))[0] + 1
        self._seen[key] = count, put
        if count <= LINES_PER_WINDOW:
            log.log(logging.WARNING if put.refusal else logging.INFO, "%s", self._describe(put))

    def tick(self) -> None:
        if (now := time.monotonic()) >= self._window_end:
            self._window_end = now + LOG_WINDOW
            self.flush()

    def flush(self) -> None:
        for count, put in self._seen.values():
            if count > LINES_PER_WINDOW:
                log.info("%d more, the last: %s", count - LINES_PER_WINDOW, self._describe(put))
        self._seen.clear()

    def _describe(self, put: Put) -> str:
        shown = str(put.value)
        if getattr(put.value, "ndim", 0):
            shown = " ".join(f"{value:.6g}" for value in put.value[:SHOWN_VALUES])
            shown += " ..." * (len(put.value) > SHOWN_VALUES)
        value = "" if put.value is None else f" = {shown}"
        outcome = f" refused: {put.refusal}" if put.refusal else ""
        return f"put {self._prefix}{put.name}{value} by {put.client}{outcome}"
