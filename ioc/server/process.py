"""What every server process needs: its flags, a log that cannot block it, and a clean stop."""

import argparse
import asyncio
import contextlib
import ipaddress
import logging
import os
import queue
import signal
import threading

MAX_QUEUED_LINES = 1000
FLUSH_SECONDS = 1.0
MIN_RATE, MAX_RATE = 0.01, 10_000  # frames a second
_STDERR = 2


def add_server_arguments(parser: argparse.ArgumentParser, port: int) -> None:
    """`--port` and `--interfaces`; the second is parsed into a flat list of addresses."""
    parser.add_argument("--port", type=port_number, default=port, help=f"TCP and UDP port (default {port})")
    parser.add_argument(
        "--interfaces",
        nargs="+",
        action=_Interfaces,
        default=["127.0.0.1"],
        metavar="ADDRESS",
        help="IPv4 addresses to serve on; 0.0.0.0 is all (default 127.0.0.1)",
    )


def add_rate_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rate", type=_rate, default=60, help="frames a second; 0 makes one after each put (default 60)"
    )


def _rate(text: str) -> float:
    with contextlib.suppress(ValueError):
        if (rate := float(text)) == 0 or MIN_RATE <= rate <= MAX_RATE:
            return rate
    raise argparse.ArgumentTypeError(f"must be 0, or between {MIN_RATE} and {MAX_RATE}; got {text!r}")


def port_number(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"expected a port from 1 to 65535, got {text!r}")
    return int(text)


class _Interfaces(argparse.Action):
    def __call__(
        self,
        parser: argparse.ArgumentParser,
        args: argparse.Namespace,
        values: object,
        flag: str | None = None,
    ) -> None:
        assert isinstance(values, list)
        words = " ".join(values).replace(",", " ").replace("localhost", "127.0.0.1").split() or [""]
        try:
            setattr(args, self.dest, [str(ipaddress.IPv4Address(word)) for word in words])
        except ValueError as error:
            raise argparse.ArgumentError(self, f"expected IPv4 addresses: {error}") from None


def stop_event() -> asyncio.Event:
    """An event that SIGTERM and SIGINT set, in place of ending the process."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def log_to_stderr() -> None:
    """Send the `beamwarden` loggers' lines to stderr, from INFO up."""
    handler = _BackgroundHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger = logging.getLogger("beamwarden")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


class _BackgroundHandler(logging.Handler):
    """Drops lines rather than wait for a paused terminal or a pipe that nobody reads."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_QUEUED_LINES)
        self._writer = threading.Thread(target=self._write_lines, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(self.format(record) + "\n")

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(FLUSH_SECONDS)
        super().close()

    def _write_lines(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(_STDERR, line.encode(errors="replace"))
