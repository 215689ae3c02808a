"""A Channel Access name server on loopback that relays to one IOC, and loses replies when told to."""

import contextlib
import socket
import struct
import threading

HEADER = struct.Struct(">HHHHII")  # command, payload size, data type, count, and two parameters
EXTENSION = struct.Struct(">II")
SEARCH, READ, CREATE = 6, 15, 18


class LossyRelay:
    """`lose(READ, 3)` drops the next three replies of that kind. `lost` counts all that were."""

    def __init__(self, ioc_port):
        self._ioc_port = ioc_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self._to_lose = {}
        self.port = self._listener.getsockname()[1]
        self.lost = 0
        self.variables = {"EPICS_CA_ADDR_LIST": "", "EPICS_CA_NAME_SERVERS": f"127.0.0.1:{self.port}"}
        self._start(self._accept)

    def lose(self, command, count):
        self._to_lose[command] = count

    def close(self):
        for one in self._sockets:
            with contextlib.suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()

    def _start(self, work, *arguments):
        def run():
            with contextlib.suppress(OSError, ValueError, struct.error):  # a socket has closed
                work(*arguments)

        threading.Thread(target=run, daemon=True).start()

    def _accept(self):
        while True:
            client, _ = self._listener.accept()
            ioc = socket.create_connection(("127.0.0.1", self._ioc_port))
            for one in (client, ioc):
                one.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets.append(one)
            self._start(self._relay_requests, client, ioc)
            self._start(self._relay_replies, ioc, client)

    def _relay_requests(self, client, ioc):
        while data := client.recv(65536):
            ioc.sendall(data)

    def _relay_replies(self, ioc, client):
        with ioc.makefile("rb") as replies:
            while True:
                command, size, kind, count, *parameters = HEADER.unpack(replies.read(HEADER.size))
                extension = replies.read(EXTENSION.size) if (size, count) == (0xFFFF, 0) else b""
                payload = replies.read(EXTENSION.unpack(extension)[0] if extension else size)
                if self._to_lose.get(command):
                    self._to_lose[command] -= 1
                    self.lost += 1
                    continue
                kind = self.port if command == SEARCH else kind  # where the client is to connect
                client.sendall(HEADER.pack(command, size, kind, count, *parameters) + extension + payload)
