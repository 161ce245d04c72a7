"""The gRPC server, with the standard health and reflection services."""

import asyncio
import secrets
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import grpc
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha.reflection import ReflectionServicer
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from lensq import limits
from lensq.errors import InvalidInputError
from lensq_services.access import READERS
from lensq_services.net.grpc_server import Call, GrpcServer
from lensq_services.net.port import Address
from lensq_services.net.thread_pool import Job, ThreadPool
from lensq_services.sampler.calls import NAMES, Admitted, CallError, Calls, failure_of
from lensq_services.sampler.codecs import BINARY
from lensq_services.sampler.health_check import HealthCheck
from lensq_services.sampler.methods import SERVICE
from lensq_services.sampler.reflection import REFLECTION_SERVICES
from lensq_services.settings import SamplerSettings

_GRACE_SECONDS = 10.0
_PING_SECONDS = 20.0
_HEALTH = "grpc.health.v1.Health"
_HEALTHY_NAMES = ("", SERVICE.full_name)


@asynccontextmanager
async def serve_grpc(
    address: Address, settings: SamplerSettings, calls: Calls, health_check: HealthCheck
) -> AsyncIterator[None]:
    """Answer calls until the block ends. Then take no more, and let those in progress finish."""
    server = GrpcServer(_Handlers(calls, health_check).accept, _options(settings), settings.timers.keepalive)
    server.listen(str(address), settings.credentials())
    # The public port may lead to another worker, or want a certificate.
    server.listen(own := _private_address())
    server.start()
    async with grpc.aio.insecure_channel(own) as channel:
        check: Any = channel.unary_unary(f"/{_HEALTH}/Check")
        beating = asyncio.create_task(health_check.run(partial(check, b"", wait_for_ready=True)))
        try:
            yield
        finally:
            beating.cancel()
            await asyncio.wait([beating])
            await asyncio.gather(asyncio.to_thread(server.stop, _GRACE_SECONDS), calls.drain(_GRACE_SECONDS))


def _private_address() -> str:
    name = f"lensq-{secrets.token_hex(8)}"
    # An abstract socket needs no writable folder.
    return f"unix-abstract:{name}" if sys.platform == "linux" else f"unix:{tempfile.gettempdir()}/{name}"


def _options(settings: SamplerSettings) -> dict[str, int]:
    keepalive, age = settings.timers.keepalive, settings.timers.max_connection_age
    timeout = int(min(keepalive, _PING_SECONDS) * 1000)
    options = {
        "grpc.max_receive_message_length": limits.REQUEST_BYTES,
        "grpc.so_reuseport": int(settings.workers > 1),
        "grpc.keepalive_time_ms": int(keepalive * 1000),
        "grpc.keepalive_permit_without_calls": 1,
        "grpc.keepalive_timeout_ms": timeout,
        "grpc.http2.ping_timeout_ms": timeout,
        "grpc.http2.max_pings_without_data": 0,
        "grpc.server_handshake_timeout_ms": int(keepalive * 1000),
        # By default a client that pings more often than every five minutes is thrown out.
        "grpc.http2.max_ping_strikes": 0,
        # By default a burst of over 1,000 calls has some cancelled with no reason, before we can give ours.
        "grpc.server.max_pending_requests": 100_000,
        "grpc.server.max_pending_requests_hard_limit": 100_000,
    }
    if age:
        # No grace period is set, so calls on an old connection run to their end.
        options["grpc.max_connection_age_ms"] = max(int(age * 1000), 1)
    return options


class _Handlers:
    """Made on the event loop. Apart from `_tell_changes`, its methods run on the server's thread."""

    def __init__(self, calls: Calls, health_check: HealthCheck) -> None:
        self._calls = calls
        self._health_check = health_check
        self._loop = asyncio.get_running_loop()
        self._reflection = ReflectionServicer([SERVICE.full_name, _HEALTH, *REFLECTION_SERVICES])
        self._handlers: dict[str, Callable[[Call], None]] = {
            **{path: partial(self._admit, name) for path, name in NAMES.items()},
            **{f"/{name}/ServerReflectionInfo": self._start_reflecting for name in REFLECTION_SERVICES},
            # Load balancers and gRPC's own clients ask for health without a token, and learn nothing else.
            f"/{_HEALTH}/Check": partial(_read_service, self._check),
            f"/{_HEALTH}/Watch": partial(_read_service, self._watch),
        }

    def accept(self, call: Call) -> None:
        try:
            if call.path not in self._handlers:
                raise CallError(StatusCode.UNIMPLEMENTED, "there is no such method")
            self._handlers[call.path](call)
        except Exception as error:
            _fail(call, error)

    def _admit(self, name: str, call: Call) -> None:
        admitted = self._calls.admit(name, *_caller(call))
        call.when_over = partial(admitted.end, StatusCode.CANCELLED)
        call.read_request(partial(_answer, call, admitted))

    def _check(self, call: Call, known: bool) -> None:
        if known:
            call.finish(_health(self._health_check.serving))
        else:
            call.fail(StatusCode.NOT_FOUND, "there is no such service")

    def _watch(self, call: Call, known: bool) -> None:
        call.when_over = asyncio.run_coroutine_threadsafe(self._tell_changes(call, known), self._loop).cancel

    async def _tell_changes(self, call: Call, known: bool) -> None:
        async def tell(serving: bool | None) -> None:
            sent = asyncio.Event()
            call.write(_health(serving), partial(self._loop.call_soon_threadsafe, sent.set))
            await sent.wait()

        if not known:
            await tell(None)
        async for serving in self._health_check.changes():
            if known:
                await tell(serving)
        call.finish()

    def _start_reflecting(self, call: Call) -> None:
        self._calls.check_access("ServerReflectionInfo", READERS, *_caller(call))
        call.read(partial(self._reflect, call))

    def _reflect(self, call: Call, body: bytes | None) -> None:
        if body is None:
            call.finish()
            return
        try:
            request = BINARY.read(ServerReflectionRequest, body)
            (response,) = self._reflection.ServerReflectionInfo([request], None)
        except Exception as error:
            _fail(call, error)
        else:
            call.write(response.SerializeToString(), partial(call.read, partial(self._reflect, call)))


def _answer(call: Call, admitted: Admitted, body: bytes | Exception) -> None:
    def reply(outcome: bytes | Exception) -> None:
        if isinstance(outcome, Exception):
            _fail(call, admitted.fail(outcome))
        elif admitted.end(StatusCode.OK):
            call.finish(outcome)

    try:
        if isinstance(body, Exception):
            raise body
        pool = admitted.pool_for(body)
    except Exception as error:
        reply(error)
        return
    job = Job(partial(admitted.respond, body, BINARY), reply)
    call.when_over = partial(_drop, admitted, pool, job)
    pool.submit(job)


def _drop(admitted: Admitted, pool: ThreadPool, job: Job) -> None:
    if admitted.end(StatusCode.CANCELLED):
        pool.abandon(job)


def _read_service(then: Callable[[Call, bool], None], call: Call) -> None:
    """Read a health request, and tell `then` whether it names this service."""

    def received(body: bytes | Exception) -> None:
        try:
            if isinstance(body, Exception):
                raise body
            request: Any = BINARY.read(HealthCheckRequest, body)
        except (InvalidInputError, TimeoutError) as error:
            _fail(call, error)
        else:
            then(call, request.service in _HEALTHY_NAMES)

    call.read_request(received)


def _caller(call: Call) -> tuple[str, bool]:
    """The authorization header, and whether a web page is calling."""
    if call.peer.startswith(b"unix"):
        raise CallError(
            StatusCode.PERMISSION_DENIED, "this socket is only for the sampler's own health check"
        )
    return call.headers.get("authorization", ""), "origin" in call.headers


def _fail(call: Call, error: Exception) -> None:
    failure = failure_of(call.path, error)
    call.fail(failure.code, failure.detail, failure.trailers)


def _health(serving: bool | None) -> bytes:
    status = {True: "SERVING", False: "NOT_SERVING", None: "SERVICE_UNKNOWN"}[serving]
    return bytes(HealthCheckResponse(status=status).SerializeToString())
