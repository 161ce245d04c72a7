"""What surrounds every call, whichever protocol brought it: access, admission, errors and the meter."""

import asyncio
import logging
import threading
from collections.abc import Callable, Hashable
from contextlib import closing
from functools import partial
from time import perf_counter

from google.protobuf.descriptor_pb2 import MethodOptions
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode

from lensq import limits
from lensq.errors import LensqError, LimitError, StoreError, UnavailableError
from lensq.v1.errors import LIMIT_TRAILER, code_of
from lensq_services.access import PUBLIC, Caller, Grant, bearer_token, policy_of
from lensq_services.net.rates import Rates
from lensq_services.net.thread_pool import Step, ThreadPool
from lensq_services.sampler.codecs import Body, Codec, compile_screening
from lensq_services.sampler.lanes import READS_AT_ONCE, Lane, Lanes
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.methods import SERVICE, Methods
from lensq_services.settings import SamplerSettings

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
# On the public port, each further kilobyte of a request counts as a call.
_BYTES_PER_CALL = 1024
_NO_TOKEN = 'a token is needed, as "authorization: Bearer TOKEN"'
_POLL_SECONDS = 0.02
# gRPC sends the message in a header, where a character can take 12 bytes and clients accept 8 KiB.
_DETAIL_CHARACTERS = 600


class CallError(Exception):
    """How a call failed, in the terms that gRPC and Connect share. It may be retried after `wait` seconds."""

    def __init__(self, code: StatusCode, detail: str, *trailers: tuple[str, str], wait: float = 0) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail[:_DETAIL_CHARACTERS].encode(errors="replace").decode()
        self.trailers = trailers
        self.wait = wait


class Admitted:
    """A call that was let in. It counts as in progress until its first `end`, from whichever thread."""

    def __init__(self, name: str, caller: Caller, methods: Methods, lanes: Lanes, meter: Meter) -> None:
        self._name, self.caller, self._methods, self._meter = name, caller, methods, meter
        self._lanes = lanes
        self._started = perf_counter()
        self._lock = threading.Lock()
        self._ended = False
        self._enter(lanes.writes if name in WRITES else lanes.bulk if POLICIES[name].bulk else lanes.reads)

    def _enter(self, pool: ThreadPool) -> None:
        lane = Lane(pool, self.caller.grant in PUBLIC)
        if not self._lanes.enter(lane):
            problem = f"the sampler is at its limit of {limits.CONCURRENT_REQUESTS} concurrent {pool.name}"
            raise CallError(StatusCode.RESOURCE_EXHAUSTED, problem, wait=1)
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
        response = getattr(self._methods, self._name)(codec.read(_REQUESTS[self._name], body), self.caller)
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
        if self.caller.grant in PUBLIC and isinstance(error, UnavailableError | StoreError):
            # These name the database.
            return CallError(failure.code, "the sampler cannot answer now")
        return failure


class Calls:
    """Calls are refused until `open`, and again from `drain`."""

    def __init__(self, settings: SamplerSettings, meter: Meter) -> None:
        self._methods: Methods | None = None
        self._access = settings.access
        self._rates = Rates(settings.public_rate)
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
            raise CallError(StatusCode.UNAUTHENTICATED, "the token is wrong" if authorization else _NO_TOKEN)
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
        return self._admit(
            name, partial(self.check_access, name, POLICIES[name].callers, authorization, from_page)
        )

    def admit_public(self, name: str, authorization: str, network: Hashable, size: int) -> Admitted:
        """The same for the public port, for a request of `size` bytes. Call it on the event loop."""
        return self._admit(name, partial(self._check_public, name, authorization, network, size))

    def _check_public(self, name: str, authorization: str, network: Hashable, size: int) -> Caller:
        caller, callers = self._access.public_caller(authorization), POLICIES[name].callers
        if not callers & PUBLIC:
            raise CallError(StatusCode.PERMISSION_DENIED, f"a web page may not call {name}")
        if caller.grant not in callers:
            raise CallError(StatusCode.UNAUTHENTICATED, _NO_TOKEN)
        if wait := self._rates.spend(caller.user or network, 1 + size // _BYTES_PER_CALL):
            raise CallError(
                StatusCode.RESOURCE_EXHAUSTED, "the calls come faster than --public-rate", wait=wait
            )
        return caller

    def _admit(self, name: str, identify: Callable[[], Caller]) -> Admitted:
        self._meter.begin()
        try:
            caller = identify()
            if (methods := self._methods) is None:
                raise CallError(
                    StatusCode.UNAVAILABLE, "the sampler is waiting for its database, or is stopping"
                )
            return Admitted(name, caller, methods, self.lanes, self._meter)
        except Exception as error:
            self._meter.end(name, (failure := failure_of(name, error)).code, 0.0)
            raise failure from None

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
