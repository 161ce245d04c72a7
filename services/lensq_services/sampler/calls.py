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
from lensq_services.access import PUBLIC, Access, Caller, Grant, bearer_token
from lensq_services.net.thread_pool import Step, ThreadPool
from lensq_services.sampler.codecs import Body, Codec, compile_screening
from lensq_services.sampler.lanes import READS_AT_ONCE, Lane, Lanes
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

# A read with a larger request takes as long as a bulk call, whatever its method.
_BULK_BYTES = 256 * 1024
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

    def __init__(self, name: str, caller: Caller, methods: Methods, lanes: Lanes, meter: Meter) -> None:
        self._name, self._caller, self._methods, self._meter = name, caller, methods, meter
        self._lanes = lanes
        self._started = perf_counter()
        self._lock = threading.Lock()
        self._ended = False
        self._enter(lanes.writes if name in WRITES else lanes.bulk if POLICIES[name].bulk else lanes.reads)

    def _enter(self, pool: ThreadPool) -> None:
        lane = Lane(pool, self._caller.grant in PUBLIC)
        if not self._lanes.enter(lane):
            problem = f"the sampler is at its limit of {limits.CONCURRENT_REQUESTS} concurrent {pool.name}"
            raise CallError(StatusCode.RESOURCE_EXHAUSTED, problem)
        self._lane = lane

    def pool_for(self, body: Body) -> ThreadPool:
        """Where to run `respond`. Raises `CallError` if there is no room."""
        if len(body) > _BULK_BYTES and (lane := self._lane).pool is self._lanes.reads:
            with self._lock:
                if not self._ended:
                    self._enter(self._lanes.bulk)
                    self._lanes.leave(lane)
        return self._lane.pool

    def respond(self, body: Body, codec: Codec, step: Step) -> bytes:
        if self._lane.pool is self._lanes.bulk:
            step = self._lanes.giving_way(step)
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
        with self._lock:
            first, self._ended = not self._ended, True
        if first:
            self._lanes.leave(self._lane)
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
        self.lanes = Lanes()

    def open(self, methods: Methods, *, remote: bool) -> None:
        """Reads from a `remote` database wait for the network, so they gain from running side by side."""
        compile_screening()
        self._methods = methods
        self.lanes.reads.eager = READS_AT_ONCE if remote else 1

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
        self._meter.begin()
        methods = self._methods
        try:
            caller = self.check_access(name, POLICIES[name].callers, authorization, from_page)
            if methods is None:
                raise CallError(
                    StatusCode.UNAVAILABLE, "the sampler is waiting for its database, or is stopping"
                )
            return Admitted(name, caller, methods, self.lanes, self._meter)
        except CallError as error:
            self._meter.end(name, error.code, 0.0)
            raise

    async def drain(self, seconds: float) -> None:
        """Take no more calls, and wait that long for those in progress."""
        self._methods = None
        deadline = perf_counter() + seconds
        while self._meter.in_progress and perf_counter() < deadline:
            await asyncio.sleep(_POLL_SECONDS)

    def close(self) -> None:
        self.lanes.close()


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
