"""The gRPC server, with the standard health and reflection services."""

import asyncio
import secrets
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, NoReturn

import grpc
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha import reflection
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from lensq import limits
from lensq.errors import InvalidInputError, UnavailableError
from lensq_services.access import Address
from lensq_services.sampler.calls import NAMES, CallError, Calls
from lensq_services.sampler.codecs import BINARY
from lensq_services.sampler.health_check import HealthCheck
from lensq_services.sampler.methods import SERVICE
from lensq_services.sampler.reflection import REFLECTION_SERVICES
from lensq_services.sampler.settings import SamplerSettings

Context = Any

_GRACE_SECONDS = 10.0
_PING_SECONDS = 20.0
_HEALTH = "grpc.health.v1.Health"
_HEALTHY_NAMES = ("", SERVICE.full_name)


@asynccontextmanager
async def serve_grpc(
    address: Address, settings: SamplerSettings, calls: Calls, health_check: HealthCheck
) -> AsyncIterator[None]:
    """Answer calls until the block ends. Then take no more, and let those in progress finish."""
    server = grpc.aio.server(handlers=[_Handlers(calls, health_check)], options=_options(settings))
    credentials, own = settings.credentials(), _private_address()
    try:
        if credentials is None:
            server.add_insecure_port(str(address))
        else:
            server.add_secure_port(str(address), credentials)
    except RuntimeError:
        raise UnavailableError(f"cannot listen on {address}") from None
    # The public port may lead to another worker, or want a certificate.
    server.add_insecure_port(own)
    await server.start()
    async with grpc.aio.insecure_channel(own) as channel:
        check: Any = channel.unary_unary(f"/{_HEALTH}/Check")
        beating = asyncio.create_task(health_check.run(partial(check, b"", wait_for_ready=True)))
        try:
            yield
        finally:
            beating.cancel()
            await asyncio.wait([beating])
            await asyncio.gather(server.stop(_GRACE_SECONDS), calls.drain(_GRACE_SECONDS))


def _private_address() -> str:
    name = f"lensq-{secrets.token_hex(8)}"
    # An abstract socket needs no writable folder.
    return f"unix-abstract:{name}" if sys.platform == "linux" else f"unix:{tempfile.gettempdir()}/{name}"


def _options(settings: SamplerSettings) -> list[tuple[str, int]]:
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
    return list(options.items())


class _Handlers(grpc.GenericRpcHandler):
    def __init__(self, calls: Calls, health_check: HealthCheck) -> None:
        self._calls = calls
        self._health_check = health_check
        self._reflection = reflection.aio.ReflectionServicer(
            [SERVICE.full_name, _HEALTH, *REFLECTION_SERVICES]
        )
        # gRPC reads a unary call's body before its handler runs, but leaves a stream's to be asked for.
        self._handlers: dict[str, Any] = {
            path: grpc.stream_unary_rpc_method_handler(partial(self._call, name))
            for path, name in NAMES.items()
        }
        health = HealthCheckRequest.FromString, HealthCheckResponse.SerializeToString
        self._handlers[f"/{_HEALTH}/Check"] = grpc.unary_unary_rpc_method_handler(self._check, *health)
        self._handlers[f"/{_HEALTH}/Watch"] = grpc.unary_stream_rpc_method_handler(self._watch, *health)
        for name in REFLECTION_SERVICES:
            self._handlers[f"/{name}/ServerReflectionInfo"] = grpc.stream_stream_rpc_method_handler(
                self._reflect, ServerReflectionRequest.FromString, ServerReflectionResponse.SerializeToString
            )

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        return self._handlers.get(handler_call_details.method)

    async def _call(self, name: str, _: object, context: Context) -> bytes:
        try:
            return await self._calls.answer(name, partial(_read, context), BINARY, *_caller(context))
        except CallError as error:
            await _abort(context, error)

    # Load balancers and gRPC's own clients ask for health without a token, and learn nothing else.
    async def _check(self, request: HealthCheckRequest, context: Context) -> HealthCheckResponse:
        if request.service not in _HEALTHY_NAMES:
            await context.abort(StatusCode.NOT_FOUND, "there is no such service")
        return _health(self._health_check.serving)

    async def _watch(self, request: HealthCheckRequest, _: Context) -> AsyncIterator[HealthCheckResponse]:
        known = request.service in _HEALTHY_NAMES
        if not known:
            yield HealthCheckResponse(status=HealthCheckResponse.SERVICE_UNKNOWN)
        async for serving in self._health_check.changes():
            if known:
                yield _health(serving)

    async def _reflect(self, requests: Any, context: Context) -> AsyncIterator[ServerReflectionResponse]:
        try:
            self._calls.check_access("ServerReflectionInfo", *_caller(context))
        except CallError as error:
            await _abort(context, error)
        async for response in self._reflection.ServerReflectionInfo(requests, context):
            yield response


def _caller(context: Context) -> tuple[str, bool]:
    """The authorization header, and whether a web page is calling."""
    if context.peer().startswith("unix"):
        raise CallError(
            StatusCode.PERMISSION_DENIED, "this socket is only for the sampler's own health check"
        )
    headers = dict(context.invocation_metadata())
    return headers.get("authorization", ""), "origin" in headers


async def _read(context: Context) -> bytes:
    body = await context.read()
    if not isinstance(body, bytes):
        raise InvalidInputError("the call holds no request")
    return body


async def _abort(context: Context, error: CallError) -> NoReturn:
    await context.abort(error.code, error.detail, error.trailers)
    raise AssertionError("abort always raises")


def _health(serving: bool) -> HealthCheckResponse:
    return HealthCheckResponse(
        status=HealthCheckResponse.SERVING if serving else HealthCheckResponse.NOT_SERVING
    )
