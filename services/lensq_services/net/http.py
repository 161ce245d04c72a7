"""Runs aiohttp's server on a socket, with bounds on its connections, and TLS for those that ask for it."""

import asyncio
import logging
import socket
import ssl
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from weakref import WeakKeyDictionary

from aiohttp import web

from lensq.errors import InvalidInputError, LimitError
from lensq_services.settings import Timers

if sys.platform != "win32":
    import resource

Respond = Callable[[web.BaseRequest], Awaitable[web.Response]]

_log = logging.getLogger(__name__)
# aiohttp's own messages quote bad requests, which hold users' ids and sometimes a token.
_UNHEARD = logging.Logger("unheard", logging.CRITICAL + 1)

# Half of the 1,024 files that a process may have open by default.
CONNECTIONS = 512
# Browsers keep their connections open, so the public port needs more files than that.
PUBLIC_CONNECTIONS = 10_000
_OTHER_FILES = 1024
_FULL = (
    b"HTTP/1.0 503 Service Unavailable\r\nContent-Type: text/plain\r\n\r\n"
    b"the server is at its limit of %d connections\n"
)
_HEADERS = {"Server": "lensq", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_TLS_HANDSHAKE = b"\x16"
_CLOSING_SECONDS = 0.5
_PAUSE_SECONDS = 0.1


def reply(
    status: int,
    body: str | bytes,
    content_type: str = "text/plain; charset=utf-8",
    headers: Mapping[str, str] | None = None,
) -> web.Response:
    content = body.encode(errors="replace") if isinstance(body, str) else body
    return web.Response(
        status=status, body=content, headers={**_HEADERS, "Content-Type": content_type, **(headers or {})}
    )


async def read_body(request: web.BaseRequest, most: int) -> bytearray:
    """The body, which aiohttp decompresses a piece at a time. Past `most` bytes it raises LimitError."""
    _check_size(request.content_length or 0, most)
    if request.headers.get("Expect", "").lower() == "100-continue":
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = bytearray()
    try:
        while piece := await request.content.readany():
            body += piece
            _check_size(len(body), most)
    except (web.RequestPayloadError, ConnectionError):
        raise InvalidInputError("the request's body is cut short, or is not in its stated encoding") from None
    return body


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise LimitError(f"the request is larger than the limit of {most} bytes")


@asynccontextmanager
async def serve_http(
    bound: socket.socket,
    respond: Respond,
    timers: Timers,
    tls: ssl.SSLContext | None = None,
    *,
    public: bool = False,
) -> AsyncIterator[None]:
    """Answer until the block ends. With `tls` the port speaks both, and `request.secure` tells them apart."""
    listener = _Listener(bound, respond, timers, tls, public)
    with bound:
        bound.setblocking(False)
        bound.listen(CONNECTIONS)
        accepting = asyncio.create_task(listener.accept())
        try:
            yield
        finally:
            tasks = [accepting, *listener.opening]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    listener.server.pre_shutdown()
    await listener.server.shutdown(_CLOSING_SECONDS)


def _room_for(connections: int) -> int:
    """Raise the limit on open files as far as they need, or else give the number that fits."""
    if sys.platform == "win32":
        return CONNECTIONS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = connections + _OTHER_FILES
    allowed = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    if 0 <= soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    room = max(allowed - _OTHER_FILES, allowed // 4)
    if room < connections:
        _log.warning("the public port holds only %d connections, since ulimit -Hn is %d", room, hard)
    return room


class _Listener:
    def __init__(
        self, bound: socket.socket, respond: Respond, timers: Timers, tls: ssl.SSLContext | None, public: bool
    ) -> None:
        self._most = _room_for(PUBLIC_CONNECTIONS) if public else CONNECTIONS
        self._bound = bound
        self._respond = respond
        self._timers = timers
        self._tls = tls
        self._loop = asyncio.get_running_loop()
        self._first_used: WeakKeyDictionary[asyncio.Task[None], float] = WeakKeyDictionary()
        self.opening: set[asyncio.Task[None]] = set()
        self.server = web.Server(
            self._handle,
            handler_cancellation=True,
            keepalive_timeout=timers.keepalive,
            access_log=None,
            auto_decompress=not public,
            logger=_UNHEARD,
        )

    async def accept(self) -> None:
        while True:
            try:
                connection, _ = await self._loop.sock_accept(self._bound)
            except OSError:
                # Out of files, or the caller has already left.
                await asyncio.sleep(_PAUSE_SECONDS)
                continue
            if len(self.server.connections) + len(self.opening) >= self._most:
                with connection, suppress(OSError):
                    connection.send(_FULL % self._most)
                continue
            task = asyncio.create_task(self._open(connection))
            self.opening.add(task)
            task.add_done_callback(self.opening.discard)

    async def _open(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):
            async with asyncio.timeout(self._timers.keepalive):
                secure = self._tls is not None and await self._first_byte(connection) == _TLS_HANDSHAKE
                # The transport gets a copy, so that each side closes its own whatever happens.
                await self._loop.connect_accepted_socket(
                    self.server, connection.dup(), ssl=self._tls if secure else None
                )

    async def _first_byte(self, connection: socket.socket) -> bytes:
        readable = asyncio.Event()
        self._loop.add_reader(connection, readable.set)
        try:
            await readable.wait()
        finally:
            self._loop.remove_reader(connection)
        return connection.recv(1, socket.MSG_PEEK)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        # aiohttp has one task for each connection.
        since = self._first_used.setdefault(request.task, time.monotonic())
        try:
            response = await self._respond(request)
        except Exception:
            _log.exception("an HTTP request failed")
            response = reply(HTTPStatus.INTERNAL_SERVER_ERROR, "an internal error; the log has the cause\n")
        if 0 < self._timers.max_connection_age < time.monotonic() - since:
            response.force_close()
        return response
