"""What both clients share: the channels to their samplers, and where and when to try each call."""

import itertools
import math
import random
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import grpc
from google.protobuf.descriptor_pb2 import MethodOptions
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from lensq import limits
from lensq.errors import InvalidInputError, LensqError, LimitError, UnavailableError
from lensq.requests.checks import check_whole
from lensq.v1.credentials import File, check_token, read_authority, read_identity
from lensq.v1.errors import error_of
from lensq.v1.sampler_pb2 import DESCRIPTOR

_SERVICE = DESCRIPTOR.services_by_name["SamplerService"]
_READS = {
    method.input_type.name
    for method in _SERVICE.methods
    if method.GetOptions().idempotency_level == MethodOptions.NO_SIDE_EFFECTS
}
_OPTIONS = (
    # Every weight of a large catalogue is far more than gRPC's default of 4 MiB.
    ("grpc.max_receive_message_length", -1),
    # A connection of its own, so that several clients in one process spread over a server's workers.
    ("grpc.use_local_subchannel_pool", 1),
    # Otherwise http_proxy, set for the web, would be handed the token and the ratings.
    ("grpc.enable_http_proxy", 0),
    # Find a restarted server within seconds; the default backs off to two minutes.
    ("grpc.max_reconnect_backoff_ms", 2000),
    # A name with several addresses, such as a headless Kubernetes service, is several samplers.
    ("grpc.lb_policy_name", "round_robin"),
)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_SHUNNED_SECONDS = 5.0


class _Route:
    """One address. Its channel opens on first use, because asyncio's belongs to the loop that makes it."""

    def __init__(self, address: str, library: Any, tls: grpc.ChannelCredentials | None) -> None:
        if address.startswith(("http://", "https://")) or "@" in address or not address:
            raise InvalidInputError("the server's address must be HOST:PORT, as in 127.0.0.1:50051")
        self.address = address
        self.shunned_until = 0.0
        self.channels: list[Any] = []
        self._library, self._tls = library, tls
        self._methods: dict[str, Any] = {}

    def method(self, request: Message) -> Any:
        """The one method that takes this type of request, as bytes."""
        if not self._methods:
            channel = (
                self._library.insecure_channel(self.address, _OPTIONS)
                if self._tls is None
                else self._library.secure_channel(self.address, self._tls, _OPTIONS)
            )
            # Two threads may both get here, and each channel must be closed.
            self.channels.append(channel)
            self._methods = {
                method.input_type.name: channel.unary_unary(
                    f"/{_SERVICE.full_name}/{method.name}",
                    response_deserializer=GetMessageClass(method.output_type).FromString,
                )
                for method in _SERVICE.methods
            }
        return self._methods[type(request).__name__]


class Attempt(NamedTuple):
    """Wait for `pause` seconds, and then call `method` with `body` and `arguments`."""

    pause: float
    route: _Route
    method: Any
    body: bytes
    arguments: dict[str, Any]

    def failed(self, failure: grpc.RpcError) -> LensqError:
        """The error to raise if no attempt follows. One that a retry cannot mend is raised at once."""
        error = error_of(failure, self.route.address)
        if not isinstance(error, UnavailableError):
            raise error from None
        self.route.shunned_until = time.monotonic() + _SHUNNED_SECONDS
        return error


class Connection:
    _library: Any

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:50051",
        *,
        token: str | None = None,
        tls: bool = False,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
        timeout: float | None = 30.0,
        retries: int = 0,
    ) -> None:
        """Calls take turns among the samplers in `address`, and pass over one that has just failed.

        TLS is on when `tls` is true or any TLS file is given; without `tls_ca` it trusts the public
        authorities. A read, or a `record` with a request id, that finds a sampler unavailable tries each of
        the others, and then `retries` more times with growing pauses. `timeout` bounds all of that.
        """
        if timeout is not None and not 0 < timeout < math.inf:
            raise InvalidInputError(f"timeout must be a positive number of seconds, not {timeout}")
        credentials = None
        if tls or any(file is not None for file in (tls_ca, tls_cert, tls_key)):
            identity = (None, None) if tls_cert is tls_key is None else read_identity(tls_cert, tls_key)
            roots = None if tls_ca is None else read_authority(tls_ca)
            credentials = grpc.ssl_channel_credentials(roots, *identity)
        addresses = [address] if isinstance(address, str) else address or [""]
        self._routes = [_Route(each, self._library, credentials) for each in addresses]
        self._turns = itertools.count(random.randrange(len(addresses)))
        self._timeout = timeout
        self._retries = check_whole("retries", retries, 0)
        self._metadata = (
            None if token is None else (("authorization", f"Bearer {check_token('token', token)}"),)
        )

    def _channels(self) -> list[Any]:
        return [channel for route in self._routes for channel in route.channels]

    def _attempts(self, request: Message) -> Iterator[Attempt]:
        body = request.SerializeToString()
        if len(body) > limits.REQUEST_BYTES:
            raise LimitError(f"the request is larger than the limit of {limits.REQUEST_BYTES} bytes")
        began, routes, pause, left = time.monotonic(), self._routes, 0.0, self._timeout
        if len(routes) > 1:
            first = next(self._turns) % len(routes)
            routes = sorted(routes[first:] + routes[:first], key=lambda route: route.shunned_until > began)
        safe = type(request).__name__ in _READS or bool(getattr(request, "request_id", None))
        for number in range(len(routes) + self._retries if safe else 1):
            if number >= len(routes):
                pause = min(max(_FIRST_PAUSE, pause * random.uniform(1.5, 2.5)), _LONGEST_PAUSE)
            if number and self._timeout is not None:
                left = began + self._timeout - time.monotonic() - pause
                if left <= 0:
                    return
            route = routes[number % len(routes)]
            arguments = {"timeout": left, "metadata": self._metadata}
            yield Attempt(pause, route, route.method(request), body, arguments)
