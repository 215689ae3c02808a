"""Hosts, ports and broadcast addresses, read from the `EPICS_CA*` variables as EPICS base reads them."""

import ipaddress
import socket
from collections.abc import Callable, Mapping
from typing import TypeVar

from beamwarden.config.errors import InputError, RunError

Address = tuple[str, int]
T = TypeVar("T")

LOOPBACK = "127.0.0.1"
ALL_INTERFACES = "0.0.0.0"
REPEATER_PORT = 5065


def setting(environ: Mapping[str, str], *variables: str) -> tuple[str, str]:
    """The first of these variables that is not empty, and its value."""
    given = ((name, environ.get(name, "").strip()) for name in variables)
    return next(((name, value) for name, value in given if value), (variables[0], ""))


def port_from(environ: Mapping[str, str], *variables: str, default: int) -> int:
    variable, text = setting(environ, *variables)
    return _port(variable, text) if text else default


def address_list(environ: Mapping[str, str], variable: str, default_port: int) -> list[Address]:
    addresses = []
    for word in environ.get(variable, "").split():
        host, colon, port = word.partition(":")
        number = _port(variable, port) if colon else default_port
        addresses.append((resolve(socket.gethostbyname, host, variable), number))
    return addresses


def resolve(look_up: Callable[[str], T], host: str, source: str) -> T:
    """A name that is unknown is a `RunError`: at boot, the name server may only be late."""
    try:
        return look_up(host)
    except (OSError, UnicodeError) as error:
        is_name = isinstance(error, OSError) and any(map(str.isalpha, host))
        raise (RunError if is_name else InputError)(f"{source}: cannot find the host {host!r}") from None


def broadcast_addresses(interface: str = ALL_INTERFACES) -> list[str]:
    """Of the interface with that address, or of every one that is up."""
    import psutil  # type: ignore[import-untyped]

    states = psutil.net_if_stats()
    found = [
        own.broadcast
        for name, addresses in psutil.net_if_addrs().items()
        for own in addresses
        if own.family == socket.AF_INET
        and own.broadcast not in (None, ALL_INTERFACES, own.address)
        and interface in (ALL_INTERFACES, own.address)
        and (name not in states or states[name].isup)
    ]
    return list(dict.fromkeys(found))


def beacon_addresses(environ: Mapping[str, str], interface: str) -> list[Address]:
    port = port_from(environ, "EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT", default=REPEATER_PORT)
    if ipaddress.ip_address(interface).is_loopback:
        return [(LOOPBACK, port)]

    addresses = address_list(environ, "EPICS_CAS_BEACON_ADDR_LIST", port)
    _, automatic = setting(environ, "EPICS_CAS_AUTO_BEACON_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST")
    if automatic.upper() != "NO":
        addresses += [(host, port) for host in broadcast_addresses(interface)]
    return list(dict.fromkeys(addresses))


def _port(variable: str, text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 65536:
        raise InputError(f"{variable}: {text!r} is not a port number")
    return int(text)
