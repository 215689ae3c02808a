"""Where to search for PVs, from the `EPICS_CA_*` variables."""

import socket
from collections.abc import Mapping
from typing import NamedTuple

from beamwarden.config.errors import InputError

Address = tuple[str, int]

_LOOPBACK, _BROADCAST = "127.0.0.1", "255.255.255.255"


class SearchPlan(NamedTuple):
    datagrams: list[Address]
    name_servers: list[Address]
    timeout: float  # s of silence after which a connection counts as dead

    def __str__(self) -> str:
        return " ".join(map(show, self.datagrams + self.name_servers))


def show(address: Address) -> str:
    return f"{address[0]}:{address[1]}"


def search_plan(environ: Mapping[str, str]) -> SearchPlan:
    """Unlike EPICS base, this broadcasts only when `EPICS_CA_AUTO_ADDR_LIST` says YES."""
    port = _port("EPICS_CA_SERVER_PORT", environ.get("EPICS_CA_SERVER_PORT", "").strip() or "5064")
    datagrams, name_servers = (
        [_address(variable, word, port) for word in environ.get(variable, "").split()]
        for variable in ("EPICS_CA_ADDR_LIST", "EPICS_CA_NAME_SERVERS")
    )
    if environ.get("EPICS_CA_AUTO_ADDR_LIST", "").strip().upper() == "YES":
        datagrams.append((_BROADCAST, port))
    if not datagrams and not name_servers:
        datagrams.append((_LOOPBACK, port))
    timeout = environ.get("EPICS_CA_CONN_TMO", "").strip() or "30"
    if not timeout.replace(".", "", 1).isdecimal() or float(timeout) == 0:
        raise InputError(f"EPICS_CA_CONN_TMO: {timeout!r} is not a positive number of seconds")
    return SearchPlan(list(dict.fromkeys(datagrams)), name_servers, float(timeout))


def _address(variable: str, word: str, default_port: int) -> Address:
    host, colon, port = word.partition(":")
    number = _port(variable, port) if colon else default_port
    try:
        return socket.gethostbyname(host), number
    except (OSError, UnicodeError):
        raise InputError(f"{variable}: cannot find the host {host!r}") from None


def _port(variable: str, text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 65536:
        raise InputError(f"{variable}: {text!r} is not a port number")
    return int(text)
