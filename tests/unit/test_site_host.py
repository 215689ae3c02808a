"""The host that the processes run on: its resolver, its interfaces, its variables and its disk."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import caproto as ca
import psutil
import pytest
from lab import free_port

from beamwarden.config import InputError
from beamwarden.config.errors import RunError
from beamwarden.config.pvs import PV
from beamwarden.config.servers import Access
from beamwarden.controller.link.channel_access.addresses import search_plan
from beamwarden.ioc.server import Server
from beamwarden.ioc.server.network import beacon_addresses

ANYONE = Access(hosts=None, users=None)
INTERFACES = {"127.0.0.1": None, "10.1.2.3": "10.1.2.255", "10.9.0.1": "10.9.255.255"}


def pretend_interfaces(monkeypatch, broadcasts):
    addresses = {
        address: [SimpleNamespace(family=socket.AF_INET, address=address, broadcast=broadcast)]
        for address, broadcast in broadcasts.items()
    }
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)


def test_a_name_that_does_not_resolve_yet_is_worth_a_restart(monkeypatch):
    def unresolved(host):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    monkeypatch.setattr(socket, "gethostbyname", unresolved)
    monkeypatch.setattr(socket, "gethostbyname_ex", unresolved)
    with pytest.raises(RunError, match="EPICS_CA_ADDR_LIST: cannot find the host 'ioc'"):
        search_plan({"EPICS_CA_ADDR_LIST": "ioc"})
    with pytest.raises(RunError, match="cannot find the host 'console'"):
        Server([], prefix="", port=0, access=Access(hosts=["console"], users=None))
    for mistyped in ("10.1.2.300", "ioc:port"):
        with pytest.raises(InputError):
            search_plan({"EPICS_CA_ADDR_LIST": mistyped})


def test_searches_are_broadcast_to_each_interface(monkeypatch):
    pretend_interfaces(monkeypatch, INTERFACES)
    plan = search_plan({"EPICS_CA_AUTO_ADDR_LIST": "yes"})
    assert plan.datagrams == [("10.1.2.255", 5064), ("10.9.255.255", 5064)]


@pytest.mark.parametrize("variable", ["EPICS_CAS_AUTO_BEACON_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"])
def test_beacons_are_broadcast_only_when_allowed(monkeypatch, variable):
    pretend_interfaces(monkeypatch, INTERFACES)
    assert beacon_addresses({variable: "NO"}, "0.0.0.0") == []
    assert beacon_addresses({"EPICS_CA_REPEATER_PORT": "6000"}, "10.1.2.3") == [("10.1.2.255", 6000)]


@pytest.fixture
def listener():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.setblocking(False)
        yield sock


def first_datagram(listener, interface, port, provoke=lambda: None):
    """The first message that a new server sends to `listener`, and where it came from."""

    async def receive():
        server = Server([PV("A", "")], prefix="T:", port=port, access=ANYONE, interfaces=[interface])
        async with server, asyncio.timeout(30):
            provoke()
            return await asyncio.get_running_loop().sock_recvfrom(listener, 1024)

    datagram, sender = asyncio.run(receive())
    return ca.Broadcaster(ca.CLIENT).recv(datagram, sender)[0], sender


def test_a_server_on_one_address_hears_broadcasts(monkeypatch, listener):
    def search():
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        listener.sendto(bytes(ca.SearchRequest("T:A", 7, 13)), ("127.255.255.255", port))

    pretend_interfaces(monkeypatch, {"127.0.0.2": "127.255.255.255"})
    port = free_port()
    reply, sender = first_datagram(listener, "127.0.0.2", port, search)
    assert (reply.cid, sender) == (7, ("127.0.0.2", port))


def test_beacons_go_to_the_repeaters_port(monkeypatch, listener):
    monkeypatch.delenv("EPICS_CAS_BEACON_PORT")
    monkeypatch.setenv("EPICS_CA_REPEATER_PORT", str(listener.getsockname()[1]))
    port = free_port()
    beacon, _ = first_datagram(listener, "127.0.0.1", port)
    assert beacon.server_port == port


def test_an_empty_variable_counts_as_unset(monkeypatch, listener):
    monkeypatch.setenv("EPICS_CA_MAX_ARRAY_BYTES", "")
    monkeypatch.setenv("EPICS_CAS_BEACON_PORT", str(listener.getsockname()[1]))
    port = free_port()
    beacon, _ = first_datagram(listener, "127.0.0.1", port)
    assert beacon.server_port == port


def test_the_solver_compiles_where_nothing_can_be_cached(tmp_path):
    """Files stand where the caches would go, since permissions do not bind root."""
    root = Path(__file__).parents[2]
    unwanted = shutil.ignore_patterns("__pycache__", "shipped")
    for package in ("config", "models"):
        shutil.copytree(root / package, tmp_path / "beamwarden" / package, ignore=unwanted)
    for folder in [folder for folder in tmp_path.rglob("*") if folder.is_dir()]:
        (folder / "__pycache__").touch()
    (tmp_path / "beamwarden" / "__init__.py").touch()
    (tmp_path / "home").touch()

    env = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG"))}
    script = (
        "import numpy; from beamwarden.models.optics import beamline, kernel;"
        "print(kernel.__file__, kernel.is_solvable(numpy.ones((1, 9))))"
    )
    env |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=env, cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stdout.split() == [str(tmp_path / "beamwarden/models/optics/kernel.py"), "True"], (
        result.stderr
    )
