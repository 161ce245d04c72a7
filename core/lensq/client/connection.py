"""One channel to a sampler, whose calls raise lensq's own errors."""

import math
from typing import TypeVar

import grpc
from google.protobuf.message import Message

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.v1.credentials import File, check_token, read_authority, read_identity
from lensq.v1.errors import error_of
from lensq.v1.sampler_pb2 import DESCRIPTOR

Response = TypeVar("Response", bound=Message)

_SERVICE = DESCRIPTOR.services_by_name["SamplerService"]
_OPTIONS = (
    # Every weight of a large catalogue is far more than gRPC's default of 4 MiB.
    ("grpc.max_receive_message_length", -1),
    # A connection of its own, so that several clients in one process spread over a server's workers.
    ("grpc.use_local_subchannel_pool", 1),
    # Otherwise http_proxy, set for the web, would be handed the token and the ratings.
    ("grpc.enable_http_proxy", 0),
    # Find a restarted server within seconds; the default backs off to two minutes.
    ("grpc.max_reconnect_backoff_ms", 2000),
)


def tls_credentials(
    authority: File | None, certificate: File | None, key: File | None
) -> grpc.ChannelCredentials:
    roots = None if authority is None else read_authority(authority)
    identity = (None, None) if certificate is None and key is None else read_identity(certificate, key)
    return grpc.ssl_channel_credentials(roots, *identity)


class Connection:
    def __init__(
        self, address: str, token: str | None, tls: grpc.ChannelCredentials | None, timeout: float | None
    ) -> None:
        if address.startswith(("http://", "https://")) or "@" in address or not address:
            raise InvalidInputError("the server's address must be HOST:PORT, as in 127.0.0.1:50051")
        if timeout is not None and not 0 < timeout < math.inf:
            raise InvalidInputError(f"timeout must be a positive number of seconds, not {timeout}")
        self._address = address
        self._timeout = timeout
        self._metadata = (
            None if token is None else (("authorization", f"Bearer {check_token('token', token)}"),)
        )
        self._channel = (
            grpc.insecure_channel(address, _OPTIONS)
            if tls is None
            else grpc.secure_channel(address, tls, _OPTIONS)
        )
        self._methods: dict[str, grpc.UnaryUnaryMultiCallable[bytes, bytes]] = {
            method.input_type.name: self._channel.unary_unary(f"/{_SERVICE.full_name}/{method.name}")
            for method in _SERVICE.methods
        }

    def call(self, request: Message, response: type[Response]) -> Response:
        """Send the request to the one method that takes its type."""
        body = request.SerializeToString()
        if len(body) > limits.REQUEST_BYTES:
            raise LimitError(f"the request is larger than the limit of {limits.REQUEST_BYTES} bytes")
        try:
            method = self._methods[type(request).__name__]
            return response.FromString(method(body, self._timeout, self._metadata))
        except grpc.RpcError as failure:
            raise error_of(failure, self._address) from None

    def close(self) -> None:
        self._channel.close()
