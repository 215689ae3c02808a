"""The demo's processes, and the EPICS settings that keep them to themselves."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from beamwarden.config.errors import RunError

from . import tether

LOOPBACK = "127.0.0.1"


class Child:
    """Runs the `main` of `module` for the length of a `with`, and never for longer than this process."""

    def __init__(
        self, name: str, module: str, arguments: Sequence[object], log: Path, env: Mapping[str, str]
    ) -> None:
        self._name = name
        self._log = log
        with log.open("wb") as stream:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", tether.__name__, module, *map(str, arguments)],
                stdin=subprocess.PIPE,
                stdout=stream,
                stderr=stream,
                env=env,
                start_new_session=True,  # Ctrl-C is for the demo, which stops its children in order
            )

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._process.communicate(timeout=tether.GRACE_SECONDS)  # closes the tether
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def failure(self, *, may_end: bool = False) -> str:
        """Empty while it runs."""
        status = self._process.poll()
        if status is None or (may_end and status == 0):
            return ""
        last_words = "".join(self._log.read_text(errors="replace").strip().splitlines()[-1:])
        return f"the {self._name} ended with status {status}; the last line of {self._log}: {last_words}"


def require_free_port(port: int, flag: str) -> None:
    """Before anything starts: the demo must never put to somebody else's server."""
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
        with socket.socket(socket.AF_INET, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            try:
                probe.bind((LOOPBACK, port))
            except OSError as error:
                raise RunError(
                    f"cannot use port {port}: {error.strerror}. If an IOC or another demo has it, "
                    f"stop that, or choose another port with {flag}"
                ) from None


@contextmanager
def private_network(addresses: Sequence[str]) -> Iterator[None]:
    """Replace the user's EPICS variables, which may name a real machine, here and in every child."""
    # EPICS base starts a caRepeater, which would outlive the demo, unless it finds that port taken.
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as repeater:
        repeater.bind((LOOPBACK, 0))
        for name in [name for name in os.environ if name.startswith("EPICS_")]:
            del os.environ[name]
        os.environ.update(
            EPICS_CA_AUTO_ADDR_LIST="NO",
            EPICS_CA_ADDR_LIST=" ".join(addresses),
            EPICS_CA_REPEATER_PORT=str(repeater.getsockname()[1]),
            EPICS_CAS_BEACON_PORT=str(repeater.getsockname()[1]),
            EPICS_CAS_INTF_ADDR_LIST=LOOPBACK,
            EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
            EPICS_CAS_BEACON_ADDR_LIST=LOOPBACK,
        )
        yield
