"""A TCP proxy between two loopback ports, whose connections can be silenced or cut."""

import socket
import threading
from contextlib import suppress
from typing import Self

from harness.processes import free_port


class _Link:
    def __init__(self, client: socket.socket, server: socket.socket) -> None:
        self.ends = client, server
        self.silent = False
        for source, sink in (client, server), (server, client):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if not self.silent:
                    sink.sendall(data)
        if not self.silent:
            self.cut()

    def cut(self) -> None:
        for end in self.ends:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)


class Proxy:
    """Runs inside its context. New connections go to `target`, which may change, as at a failover."""

    def __init__(self, target: int, port: int | None = None) -> None:
        self.target = target
        self.port = port or free_port()
        self._links: list[_Link] = []

    def __enter__(self) -> Self:
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self.cut()

    def silence(self) -> None:
        """The open connections still acknowledge packets, but pass on nothing, not even a close."""
        for link in list(self._links):
            link.silent = True

    def cut(self) -> None:
        """Close the open connections, silent or not."""
        while self._links:
            self._links.pop().cut()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    self._links.append(_Link(client, socket.create_connection(("127.0.0.1", self.target))))
                except OSError:
                    client.close()
