"""A Channel Access server for any list of PVs, on caproto's protocol layer and asyncio.

caproto's own server passes each update through several queues and tasks, and one stalled client stops
them for all. Here an update is encoded once and handed straight to each client's socket.
"""

from .process import (
    add_rate_argument,
    add_server_arguments,
    log_to_stderr,
    port_number,
    stop_event,
)
from .puts import Put, Refused, open_access_warnings
from .server import Server

__all__ = [
    "Put",
    "Refused",
    "Server",
    "add_rate_argument",
    "add_server_arguments",
    "log_to_stderr",
    "open_access_warnings",
    "port_number",
    "stop_event",
]
