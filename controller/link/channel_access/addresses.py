"""Where to search for PVs, from the `EPICS_CA_*` variables."""

from collections.abc import Mapping
from typing import NamedTuple

from beamwarden.config.errors import InputError
from beamwarden.ioc.server.network import LOOPBACK, Address, address_list, broadcast_addresses, port_from

__all__ = ["Address", "SearchPlan", "search_plan", "show"]

SERVER_PORT = 5064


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
    port = port_from(environ, "EPICS_CA_SERVER_PORT", default=SERVER_PORT)
    datagrams = address_list(environ, "EPICS_CA_ADDR_LIST", port)
    name_servers = address_list(environ, "EPICS_CA_NAME_SERVERS", port)
    if environ.get("EPICS_CA_AUTO_ADDR_LIST", "").strip().upper() == "YES":
        datagrams += [(host, port) for host in broadcast_addresses() or [LOOPBACK]]
    if not datagrams and not name_servers:
        datagrams.append((LOOPBACK, port))

    timeout = environ.get("EPICS_CA_CONN_TMO", "").strip() or "30"
    if not timeout.replace(".", "", 1).isdecimal() or float(timeout) == 0:
        raise InputError(f"EPICS_CA_CONN_TMO: {timeout!r} is not a positive number of seconds")
    return SearchPlan(list(dict.fromkeys(datagrams)), name_servers, float(timeout))
