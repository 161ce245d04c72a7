"""The methods over HTTP, as unary calls of the Connect protocol: https://connectrpc.com/docs/protocol."""

import asyncio
import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus

import msgspec
from aiohttp import web
from grpc import StatusCode

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq_services.monitor.auth import WRONG_HOST, is_rebound, refusal
from lensq_services.net.http import Respond, read_body, reply
from lensq_services.net.rates import network_of
from lensq_services.sampler.calls import NAMES, Admitted, CallError, Calls, failure_of
from lensq_services.sampler.codecs import BINARY, JSON, json_of
from lensq_services.sampler.methods import SERVICE
from lensq_services.sampler.openapi import openapi
from lensq_services.settings import SamplerSettings

_PREFIX = f"/{SERVICE.full_name}/"
# A page can send neither of these to another origin without the browser asking us first.
_CODECS = {"application/json": JSON, "application/proto": BINARY}
# As much as a browser will send while its page closes.
PUBLIC_BYTES = 64 * 1024
_MILLISECONDS = re.compile("[0-9]{1,10}")
_HEADER_NAME = re.compile(r"[\w.-]+", re.ASCII)
_STATUSES = {
    StatusCode.INVALID_ARGUMENT: HTTPStatus.BAD_REQUEST,
    StatusCode.FAILED_PRECONDITION: HTTPStatus.BAD_REQUEST,
    StatusCode.UNAUTHENTICATED: HTTPStatus.UNAUTHORIZED,
    StatusCode.PERMISSION_DENIED: HTTPStatus.FORBIDDEN,
    StatusCode.NOT_FOUND: HTTPStatus.NOT_FOUND,
    StatusCode.ABORTED: HTTPStatus.CONFLICT,
    StatusCode.RESOURCE_EXHAUSTED: HTTPStatus.TOO_MANY_REQUESTS,
    StatusCode.UNIMPLEMENTED: HTTPStatus.NOT_IMPLEMENTED,
    StatusCode.UNAVAILABLE: HTTPStatus.SERVICE_UNAVAILABLE,
    StatusCode.DEADLINE_EXCEEDED: HTTPStatus.GATEWAY_TIMEOUT,
}


class Connect:
    """Answers the methods' paths and /openapi.json, and leaves every other path to `pages`."""

    _content_types: Collection[str] = tuple(_CODECS)
    _encodings: Collection[str] = ("identity", "gzip")

    def __init__(self, settings: SamplerSettings, calls: Calls, pages: Respond) -> None:
        self._settings = settings
        self._calls = calls
        self._pages = pages

    async def respond(self, request: web.BaseRequest) -> web.Response:
        if not (request.path.startswith(_PREFIX) or request.path == "/openapi.json"):
            return await self._pages(request)
        origin = request.headers.get("Origin")
        if origin is not None and origin not in self._settings.cors_origins:
            problem = "a web page may call only from an origin that --cors-origin names"
            return _failed(CallError(StatusCode.PERMISSION_DENIED, problem))
        try:
            response = await self._route(request)
        except CallError as error:
            response = _failed(error)
        if origin is not None:
            response.headers["Access-Control-Allow-Origin"] = origin
            response.headers["Access-Control-Expose-Headers"] = "Trailer-Lensq-Error, Retry-After"
            response.headers["Vary"] = "Origin"
        return response

    async def _route(self, request: web.BaseRequest) -> web.Response:
        if self._settings.tls_cert is not None and not request.secure:
            raise CallError(StatusCode.PERMISSION_DENIED, "this sampler has TLS, so call it with https://")
        if self._is_rebound(request):
            raise CallError(StatusCode.PERMISSION_DENIED, WRONG_HOST)
        if request.method == "OPTIONS":
            return reply(HTTPStatus.NO_CONTENT, b"", headers=_preflight(request))
        if not request.path.startswith(_PREFIX):
            refused = refusal(self._settings.access, request.headers)
            return reply(HTTPStatus.OK, openapi(), "application/json") if refused is None else refused
        if request.path not in NAMES:
            problem = f"there is no such method; there are {', '.join(NAMES.values())}"
            return _failed(CallError(StatusCode.UNIMPLEMENTED, problem), HTTPStatus.NOT_FOUND)
        if request.method != "POST":
            error = CallError(StatusCode.UNIMPLEMENTED, "call a method with POST")
            return _failed(error, HTTPStatus.METHOD_NOT_ALLOWED, Allow="POST")
        if request.content_type not in self._content_types:
            error = CallError(
                StatusCode.INVALID_ARGUMENT, f"Content-Type must be {' or '.join(self._content_types)}"
            )
            return _failed(error, HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
        return reply(HTTPStatus.OK, await self._call(request), request.content_type)

    async def _call(self, request: web.BaseRequest) -> bytes:
        headers = request.headers
        timeout = headers.get("Connect-Timeout-Ms")
        if timeout is not None and not _MILLISECONDS.fullmatch(timeout):
            raise CallError(StatusCode.INVALID_ARGUMENT, "Connect-Timeout-Ms must be at most 10 digits")
        if headers.get("Connect-Protocol-Version", "1") != "1":
            raise CallError(StatusCode.INVALID_ARGUMENT, "Connect-Protocol-Version must be 1")
        if headers.get("Content-Encoding", "identity") not in self._encodings:
            raise CallError(
                StatusCode.UNIMPLEMENTED, f"Content-Encoding must be {' or '.join(self._encodings)}"
            )
        try:
            async with asyncio.timeout(None if timeout is None else int(timeout) / 1000):
                return await self._answer(request)
        except TimeoutError:
            raise CallError(StatusCode.DEADLINE_EXCEEDED, f"no answer within {timeout} ms") from None

    def _is_rebound(self, request: web.BaseRequest) -> bool:
        return is_rebound(self._settings.access, request.headers)

    async def _answer(self, request: web.BaseRequest) -> bytes:
        headers = request.headers
        call = self._calls.admit(NAMES[request.path], headers.get("Authorization", ""), "Origin" in headers)
        with _ending(call):
            async with asyncio.timeout(self._settings.timers.keepalive):
                body = await _read(request, limits.REQUEST_BYTES)
            return await call.pool_for(body).run(partial(call.respond, body, _CODECS[request.content_type]))


class PublicConnect(Connect):
    """The public port, which has the methods that web pages may call, and the probes."""

    _content_types = ("application/json",)
    _encodings = ("identity",)

    async def respond(self, request: web.BaseRequest) -> web.Response:
        if request.path.startswith(_PREFIX) or request.path in ("/healthz", "/readyz"):
            return await super().respond(request)
        return reply(HTTPStatus.NOT_FOUND, "not found\n")

    def _is_rebound(self, request: web.BaseRequest) -> bool:
        return False

    async def _answer(self, request: web.BaseRequest) -> bytes:
        name, headers = NAMES[request.path], request.headers
        # The body comes first here, or strangers who send slowly could take all the room for calls.
        try:
            async with asyncio.timeout(self._settings.timers.keepalive):
                body = await _read(request, PUBLIC_BYTES)
        except (InvalidInputError, TimeoutError) as error:
            raise failure_of(name, error) from None
        forwarded = headers.getall("X-Forwarded-For", ())
        network = network_of(request.remote or "", forwarded, self._settings.public_proxies)
        call = self._calls.admit_public(name, headers.get("Authorization", ""), network, len(body))
        with _ending(call):
            return await call.pool_for(body).run(partial(call.respond, body, json_of(call.caller.user)))


@contextmanager
def _ending(call: Admitted) -> Iterator[None]:
    try:
        yield
    except asyncio.CancelledError:
        call.end(StatusCode.CANCELLED)
        raise
    except Exception as error:
        raise call.fail(error) from None
    call.end(StatusCode.OK)


def _preflight(request: web.BaseRequest) -> dict[str, str]:
    """The origin is one that the operator named, so its pages may add any header, such as a tracer's."""
    asked = _HEADER_NAME.findall(request.headers.get("Access-Control-Request-Headers", ""))
    return {
        "Access-Control-Allow-Methods": "GET, POST",
        "Access-Control-Allow-Headers": ", ".join(asked or ("Authorization", "Content-Type")),
        "Access-Control-Max-Age": "7200",
    }


async def _read(request: web.BaseRequest, most: int) -> bytearray:
    try:
        return await read_body(request, most)
    except LimitError as error:
        raise CallError(StatusCode.RESOURCE_EXHAUSTED, str(error)) from None


def _failed(error: CallError, status: int | None = None, **headers: str) -> web.Response:
    headers.update((f"Trailer-{name}", value) for name, value in error.trailers)
    if error.wait:
        headers["Retry-After"] = str(math.ceil(error.wait))
    if error.code is StatusCode.UNAUTHENTICATED:
        headers["WWW-Authenticate"] = "Bearer"
    return reply(
        status or _STATUSES.get(error.code, HTTPStatus.INTERNAL_SERVER_ERROR),
        msgspec.json.encode({"code": error.code.name.lower(), "message": error.detail}),
        "application/json",
        headers,
    )
