"""Converts lensq's errors to gRPC statuses on the server, and back again in the client."""

import grpc
from grpc import StatusCode

from lensq.errors import (
    AccessError,
    ConflictError,
    InvalidInputError,
    LensqError,
    LimitError,
    NotFoundError,
    NotReadyError,
    StoreError,
    UnavailableError,
    WrongTokenError,
)

# A request past a limit is as wrong as any other, so it is INVALID_ARGUMENT. This trailer tells it apart.
LIMIT_TRAILER = ("lensq-error", "limit")
_CODES: dict[type[LensqError], StatusCode] = {
    InvalidInputError: StatusCode.INVALID_ARGUMENT,
    NotFoundError: StatusCode.NOT_FOUND,
    ConflictError: StatusCode.ABORTED,
    NotReadyError: StatusCode.FAILED_PRECONDITION,
    UnavailableError: StatusCode.UNAVAILABLE,
    StoreError: StatusCode.DATA_LOSS,
    WrongTokenError: StatusCode.UNAUTHENTICATED,
    AccessError: StatusCode.PERMISSION_DENIED,
}
_ERRORS = {code: error for error, code in _CODES.items()} | {
    StatusCode.RESOURCE_EXHAUSTED: UnavailableError,
    StatusCode.CANCELLED: UnavailableError,
}


def code_of(error: LensqError) -> StatusCode:
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), StatusCode.INTERNAL)


def error_of(failure: grpc.RpcError, address: str) -> LensqError:
    code, details = failure.code(), " ".join((failure.details() or "").splitlines())
    if code is StatusCode.DEADLINE_EXCEEDED:
        return UnavailableError(f"the sampler at {address} did not answer within the timeout")
    if code is StatusCode.UNAVAILABLE:
        # This is all that gRPC says when a server wants TLS, or a certificate, and gets none.
        hung_up = "last error" in details and details.endswith("Socket closed")
        cause = "it hung up; does it need TLS or a client certificate?" if hung_up else details
        return UnavailableError(f"the sampler at {address} is unavailable: {cause}")
    trailers: tuple[object, ...] = tuple(failure.trailing_metadata() or ())
    if LIMIT_TRAILER in trailers:
        return LimitError(details)
    if code in _ERRORS:
        return _ERRORS[code](details)
    return LensqError(f"the server at {address} answered {code.name}: {details}")
