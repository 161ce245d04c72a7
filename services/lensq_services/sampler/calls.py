"""What surrounds every call, whichever protocol brought it: access, admission, errors and the meter."""

import asyncio
import logging
import threading
from contextlib import closing
from time import perf_counter

from google.protobuf.descriptor_pb2 import MethodOptions
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode

from lensq import limits
from lensq.errors import LensqError, LimitError
from lensq.v1.errors import LIMIT_TRAILER, code_of
from lensq_services.access import Access, Caller, Grant, bearer_token
from lensq_services.net.thread_pool import Step, ThreadPool
from lensq_services.sampler.codecs import Codec
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.methods import SERVICE, Methods
from lensq_services.sampler.policy import policy_of

_log = logging.getLogger(__name__)

# Each method's name, by the path that both protocols give it.
NAMES = {f"/{SERVICE.full_name}/{method.name}": method.name for method in SERVICE.methods}
_REQUESTS = {method.name: GetMessageClass(method.input_type) for method in SERVICE.methods}
_RESPONSES = {method.name: GetMessageClass(method.output_type) for method in SERVICE.methods}
POLICIES = {name: policy_of(getattr(Methods, name, None)) for name in NAMES.values()}
WRITES = {
    method.name
    for method in SERVICE.methods
    if method.GetOptions().idempotency_level != MethodOptions.NO_SIDE_EFFECTS
}

# More reads at once than this only fight over the GIL.
READS_AT_ONCE = 8
# A write may wait for a user that an import holds, and the others should pass it.
WRITES_AT_ONCE = 3
_POLL_SECONDS = 0.02
# gRPC sends the message in a header, where a character can take 12 bytes and clients accept 8 KiB.
_DETAIL_CHARACTERS = 600


class CallError(Exception):
    """How a call failed, in the terms that gRPC and Connect share."""

    def __init__(self, code: StatusCode, detail: str, *trailers: tuple[str, str]) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail[:_DETAIL_CHARACTERS].encode(errors="replace").decode()
        self.trailers = trailers


class Admitted:
    """A call that was let in. It counts as in progress until its first `end`, from whichever thread."""

    def __init__(self, name: str, caller: Caller, methods: Methods, pool: ThreadPool, meter: Meter) -> None:
        self.pool = pool
        self._name, self._caller, self._methods, self._meter = name, caller, methods, meter
        self._started = perf_counter()
        self._ended = threading.Lock()

    def respond(self, body: bytes, codec: Codec, step: Step) -> bytes:
        """The work to run on `pool`."""
        response = getattr(self._methods, self._name)(codec.read(_REQUESTS[self._name], body), self._caller)
        if isinstance(response, Message):
            return codec.write(response)
        whole = _RESPONSES[self._name]()
        # A method that yields in parts may hold a snapshot, which must not wait for the garbage collector.
        with closing(response):
            for part in response:
                step()
                whole.MergeFrom(part)
        return codec.write(whole)

    def end(self, code: StatusCode) -> bool:
        """False if the call had already ended."""
        if first := self._ended.acquire(blocking=False):
            self._meter.end(self._name, code, perf_counter() - self._started)
        return first

    def fail(self, error: Exception) -> CallError:
        self.end((failure := failure_of(self._name, error)).code)
        return failure


class Calls:
    """Calls are refused until `open`, and again from `drain`."""

    def __init__(self, access: Access, meter: Meter) -> None:
        self._methods: Methods | None = None
        self._access = access
        self._meter = meter
        self._reads, self._writes = ThreadPool("reads", READS_AT_ONCE), ThreadPool("writes", WRITES_AT_ONCE)
        self.pools = self._reads, self._writes

    def open(self, methods: Methods, *, remote: bool) -> None:
        """Reads from a `remote` database wait for the network, so they gain from running side by side."""
        self._methods = methods
        self._reads.eager = READS_AT_ONCE if remote else 1

    def check_access(self, name: str, callers: Grant, authorization: str, from_page: bool) -> Caller:
        """Who is calling. Raises `CallError` unless they are among `callers`."""
        grant = self._access.grant(bearer_token(authorization))
        if grant is Grant.NOTHING:
            needed = 'a token is needed, as "authorization: Bearer TOKEN"'
            raise CallError(StatusCode.UNAUTHENTICATED, "the token is wrong" if authorization else needed)
        if Grant.READ in callers and grant in callers:
            return Caller(grant)
        token = "write" if Grant.WRITE in callers else "admin"
        if grant not in callers:
            problem = f"{name} needs the {token} token" if callers else f"{name} is open to nobody"
            raise CallError(StatusCode.PERMISSION_DENIED, problem)
        if from_page and not self._access.has_token:
            problem = f"a web page may call {name} only on a sampler with --{token}-token"
            raise CallError(StatusCode.PERMISSION_DENIED, problem)
        return Caller(grant)

    def admit(self, name: str, authorization: str, from_page: bool) -> Admitted:
        """Raises `CallError` if the call may not go on. Read its request only after this."""
        in_progress, methods = self._meter.begin(), self._methods
        try:
            caller = self.check_access(name, POLICIES[name].callers, authorization, from_page)
            if methods is None:
                raise CallError(
                    StatusCode.UNAVAILABLE, "the sampler is waiting for its database, or is stopping"
                )
            if in_progress > limits.CONCURRENT_REQUESTS:
                raise CallError(
                    StatusCode.RESOURCE_EXHAUSTED,
                    f"the sampler is at its limit of {limits.CONCURRENT_REQUESTS} concurrent requests",
                )
        except CallError as error:
            self._meter.end(name, error.code, 0.0)
            raise
        return Admitted(name, caller, methods, self._writes if name in WRITES else self._reads, self._meter)

    async def drain(self, seconds: float) -> None:
        """Take no more calls, and wait that long for those in progress."""
        self._methods = None
        deadline = perf_counter() + seconds
        while self._meter.in_progress and perf_counter() < deadline:
            await asyncio.sleep(_POLL_SECONDS)

    def close(self) -> None:
        for pool in self.pools:
            pool.close()


def failure_of(name: str, error: Exception) -> CallError:
    if isinstance(error, CallError):
        return error
    if isinstance(error, LimitError):
        return CallError(code_of(error), str(error), LIMIT_TRAILER)
    if isinstance(error, LensqError):
        return CallError(code_of(error), str(error))
    if isinstance(error, TimeoutError):
        return CallError(StatusCode.DEADLINE_EXCEEDED, "the request did not arrive whole within --keepalive")
    # An exception's text may hold anything, so the caller does not get it.
    _log.error("%s failed", name, exc_info=error)
    return CallError(StatusCode.INTERNAL, "an internal error; the sampler's log has the cause")
