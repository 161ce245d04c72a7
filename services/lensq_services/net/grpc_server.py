"""A gRPC server that takes calls straight from grpcio's completion queue, on one thread.

grpcio's two public servers pass each call between threads several times, which costs more than a
recommendation does. This one uses the private layer beneath them, so grpcio's minor version is pinned.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import grpc
from grpc import StatusCode
from grpc._cython import cygrpc

from lensq.errors import InvalidInputError, UnavailableError

_log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.25
_CANCEL_SECONDS = 2.0

Received = Callable[[bytes | Exception], None]


def _nothing(*_: object) -> None:
    pass


class Call:
    """One call. Callbacks run on the server's thread, so they must not block. Any thread may answer.

    `when_over` runs once the status has been sent or the caller has gone. Nothing is sent after that.
    """

    def __init__(self, event: Any, server: "GrpcServer") -> None:
        self.path: str = event.call_details.method.decode(errors="replace")
        self.headers: dict[str, str] = dict(event.invocation_metadata)
        self.peer: bytes = event.call.peer()
        self.when_over: Callable[[], object] = _nothing
        self._call, self._server = event.call, server
        self._opening = [cygrpc.SendInitialMetadataOperation(None, 0)]
        self._start([cygrpc.ReceiveCloseOnServerOperation(0)], self._over)

    def read(self, then: Callable[[bytes | None], object]) -> None:
        """Receive the next message, or None if there are no more."""
        self._start(
            [cygrpc.ReceiveMessageOperation(0)],
            lambda event: event.success and then(event.batch_operations[0].message()),
        )

    def read_request(self, then: Received) -> None:
        """Receive the only message, or an error if it is missing or late. Call this from `accept`."""
        self._server.unread[self] = time.monotonic(), then
        self.read(self._received)

    def write(self, message: bytes, then: Callable[[], object]) -> None:
        """Send one message of a stream. The next must wait for `then`."""
        self._send([cygrpc.SendMessageOperation(message, 0)], lambda event: event.success and then())

    def finish(self, message: bytes | None = None) -> None:
        operations = [] if message is None else [cygrpc.SendMessageOperation(message, 0)]
        self._send([*operations, cygrpc.SendStatusFromServerOperation(None, 0, b"", 0)], _nothing)

    def fail(self, code: StatusCode, detail: str, trailers: Sequence[tuple[str, str]] = ()) -> None:
        status = cygrpc.SendStatusFromServerOperation(trailers, code.value[0], detail.encode(), 0)
        self._send([status], _nothing)

    def _received(self, message: bytes | None) -> None:
        if waiting := self._server.unread.pop(self, None):
            waiting[1](InvalidInputError("the call holds no request") if message is None else message)

    def _send(self, operations: list[Any], then: Callable[[Any], object]) -> None:
        opening, self._opening = self._opening, []
        self._start(opening + operations, then)

    def _start(self, operations: list[Any], then: Callable[[Any], object]) -> None:
        if (call := self._call) is not None:
            call.start_server_batch(operations, then)

    def _over(self, _: object) -> None:
        # The server cannot shut down while anything refers to one of its calls.
        notify, self.when_over, self._call = self.when_over, _nothing, None
        self._server.unread.pop(self, None)
        notify()


class GrpcServer:
    """Gives each new call to `accept`. A request must arrive whole within `request_seconds`."""

    def __init__(
        self, accept: Callable[[Call], None], options: Mapping[str, int], request_seconds: float
    ) -> None:
        self.unread: dict[Call, tuple[float, Received]] = {}
        self._accept, self._request_seconds = accept, request_seconds
        self._queue = cygrpc.CompletionQueue()
        self._server = cygrpc.Server(tuple(options.items()), False)
        self._server.register_completion_queue(self._queue)
        self._lock = threading.Lock()
        self._stopping = self._stopped = False
        self._thread = threading.Thread(target=self._serve, name="grpc", daemon=True)

    def listen(self, address: str, credentials: grpc.ServerCredentials | None = None) -> None:
        secured = () if credentials is None else (credentials._credentials,)  # type: ignore[attr-defined]
        if not self._server.add_http2_port(address.encode(), *secured):
            raise UnavailableError(f"cannot listen on {address}")

    def start(self) -> None:
        self._server.start()
        self._await_call()
        self._thread.start()

    def stop(self, grace: float) -> None:
        """Take no more calls, and cancel those that have not ended after `grace` seconds."""
        with self._lock:
            self._stopping = True
            self._server.shutdown(self._queue, lambda _: setattr(self, "_stopped", True))
        self._thread.join(grace)
        self._server.cancel_all_calls()
        self._thread.join(_CANCEL_SECONDS)
        if self._stopped:
            self._server.destroy()

    def _await_call(self) -> None:
        with self._lock:
            if not self._stopping:
                self._server.request_call(self._queue, self._queue, self._arrived)

    def _arrived(self, event: Any) -> None:
        self._await_call()
        if event.success:
            self._accept(Call(event, self))

    def _serve(self) -> None:
        while not self._stopped:
            sweep_at = time.monotonic() + _SWEEP_SECONDS
            while not self._stopped and time.monotonic() < sweep_at:
                self._handle(self._queue.poll(time.time() + _SWEEP_SECONDS))
            for call, (since, then) in list(self.unread.items()):
                if time.monotonic() - since > self._request_seconds:
                    del self.unread[call]
                    _guarded(partial(then, TimeoutError()))

    def _handle(self, event: Any) -> None:
        if event.completion_type == cygrpc.CompletionType.operation_complete:
            _guarded(partial(event.tag, event))


def _guarded(callback: Callable[[], object]) -> None:
    """A bug in one call must not end the thread that serves them all."""
    try:
        callback()
    except Exception:
        _log.exception("a gRPC call could not be handled")
