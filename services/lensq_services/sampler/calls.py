"""What surrounds every call: admission, the deadline, decoding, the status of an error, and the meter."""

import logging
from collections.abc import Iterator
from functools import partial
from queue import Empty, SimpleQueue
from time import perf_counter
from typing import Any

import grpc
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode

from lensq import limits
from lensq.errors import InvalidInputError, LensqError, LimitError
from lensq.v1.errors import LIMIT_TRAILER, code_of
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.methods import SERVICE, WRITES, Methods

_log = logging.getLogger(__name__)

# Each running call holds a database connection, and more of them than this only fight over the GIL.
_READS_AT_ONCE = 8
# The store takes one write at a time. Waiting here, a write can still be dropped at its deadline.
_WRITES_AT_ONCE = 1
_PATIENCE_SECONDS = 0.25
# The message travels in a header, where a character can take 12 bytes and clients accept 8 KiB.
_DETAIL_CHARACTERS = 600


class _Busy(Exception):
    """The worker is at its limit of concurrent requests."""


class _Abandoned(Exception):
    """The caller has cancelled, or its deadline has passed."""


class _Turns:
    """A semaphore that stops waiting for a caller who has gone."""

    def __init__(self, count: int) -> None:
        self._free: SimpleQueue[None] = SimpleQueue()
        for _ in range(count):
            self.give_back()

    def take(self, context: grpc.ServicerContext) -> None:
        while True:
            try:
                return self._free.get(timeout=_PATIENCE_SECONDS)
            except Empty:
                _check_wanted(context)

    def give_back(self) -> None:
        self._free.put(None)


class Calls:
    def __init__(self, methods: Methods, meter: Meter) -> None:
        self._methods = methods
        self._meter = meter
        self._reads, self._writes = _Turns(_READS_AT_ONCE), _Turns(_WRITES_AT_ONCE)

    def handlers(self) -> dict[str, Any]:
        """A handler for each method. They take and give bytes, so that a bad message is our error to name."""
        return {
            method.name: grpc.unary_unary_rpc_method_handler(
                partial(self._handle, method.name, GetMessageClass(method.input_type))
            )
            for method in SERVICE.methods
        }

    def _handle(self, name: str, kind: type[Message], body: bytes, context: grpc.ServicerContext) -> bytes:
        started, code = perf_counter(), StatusCode.OK
        try:
            if self._meter.begin() > limits.CONCURRENT_REQUESTS:
                raise _Busy
            return self._answer(name, _decode(kind, body), context)
        except Exception as error:
            code, detail = _status(name, error, context)
            context.set_code(code)
            context.set_details(detail[:_DETAIL_CHARACTERS])
            return b""
        finally:
            self._meter.end(name, code, perf_counter() - started)

    def _answer(self, name: str, request: Message, context: grpc.ServicerContext) -> bytes:
        turns = self._writes if name in WRITES else self._reads
        turns.take(context)
        try:
            _check_wanted(context)
            response = getattr(self._methods, name)(request)
            return response.SerializeToString() if isinstance(response, Message) else _join(response, context)
        finally:
            turns.give_back()


def _decode(kind: type[Message], body: bytes) -> Message:
    try:
        return kind.FromString(body)
    except DecodeError:
        raise InvalidInputError(f"the request is not a valid {kind.DESCRIPTOR.full_name}") from None


def _join(parts: Iterator[Message], context: grpc.ServicerContext) -> bytes:
    """Protobuf reads messages laid end to end as one, with their repeated fields joined."""
    written = []
    for part in parts:
        _check_wanted(context)
        written.append(part.SerializeToString())
    return b"".join(written)


def _check_wanted(context: grpc.ServicerContext) -> None:
    if not context.is_active():
        raise _Abandoned


def _status(name: str, error: Exception, context: grpc.ServicerContext) -> tuple[StatusCode, str]:
    if isinstance(error, LimitError):
        context.set_trailing_metadata((LIMIT_TRAILER,))
    if isinstance(error, LensqError):
        return code_of(error), str(error)
    if isinstance(error, _Busy):
        limit = limits.CONCURRENT_REQUESTS
        return StatusCode.RESOURCE_EXHAUSTED, f"the sampler is at its limit of {limit} concurrent requests"
    if isinstance(error, _Abandoned):
        return StatusCode.CANCELLED, "the caller has gone"
    # Left alone, gRPC would send the exception's text, whatever it holds, to the caller.
    _log.error("%s failed", name, exc_info=error)
    return StatusCode.INTERNAL, "an internal error; the sampler's log has the cause"
