"""A small read-only HTTP server with bounded threads, header sizes and waits."""

import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from lensq.errors import UnavailableError
from lensq_services.access import Address

_log = logging.getLogger(__name__)

CONNECTIONS = 64
_IDLE_SECONDS = 10
_FULL = (
    "HTTP/1.0 503 Service Unavailable\r\nContent-Type: text/plain\r\n\r\n"
    f"the monitor is at its limit of {CONNECTIONS} connections\n"
).encode()


@dataclass(frozen=True)
class Reply:
    status: HTTPStatus
    body: str
    content_type: str = "text/plain; charset=utf-8"
    headers: Mapping[str, str] = field(default_factory=dict)


class HttpServer(socketserver.ThreadingTCPServer):
    """Gives `respond` the target and headers of each GET or HEAD. Every other method is refused."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = CONNECTIONS

    def __init__(self, address: Address, respond: Callable[[str, Message], Reply]) -> None:
        self.address_family = address.family
        self.respond = respond
        self._free = threading.Semaphore(CONNECTIONS)
        try:
            super().__init__((address.host, address.port), _Handler)
        except OSError as error:
            raise UnavailableError(f"cannot listen on {address}: {error.strerror}") from None
        self.address = Address(address.host, self.socket.getsockname()[1])

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._free.acquire(blocking=False):
            super().process_request(request, client_address)
            return
        with suppress(OSError):
            request.send(_FULL, socket.MSG_DONTWAIT)
        self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            # A browser that leaves in the middle of a reply is no fault of ours.
            with suppress(ConnectionError):
                self.finish_request(request, client_address)
        finally:
            self._free.release()
            self.shutdown_request(request)


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = _IDLE_SECONDS
    error_content_type = "text/plain; charset=utf-8"
    error_message_format = "%(explain)s\n"

    def do_GET(self) -> None:
        self.wfile.write(self._begin())

    def do_HEAD(self) -> None:
        self._begin()

    def _begin(self) -> bytes:
        try:
            reply = self.server.respond(self.path, self.headers)
        except Exception:
            _log.exception("an HTTP request failed")
            reply = Reply(HTTPStatus.INTERNAL_SERVER_ERROR, "an internal error; the log has the cause\n")
        body = reply.body.encode(errors="replace")
        self.send_response(reply.status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        for name, value in reply.headers.items():
            self.send_header(name, value)
        self.end_headers()
        return body

    def version_string(self) -> str:
        return "lensq"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: their lines hold users' ids, and sometimes a misplaced token."""
