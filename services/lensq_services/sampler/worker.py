"""One process of a sampler: gRPC and HTTP, in front of one engine."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from threadpoolctl import threadpool_limits

from lensq.engine import Sampler
from lensq.sql.sqlite import Sqlite
from lensq.store import Store
from lensq_services.console.app import Console
from lensq_services.net.http import Respond, serve_http
from lensq_services.net.loop import Loop
from lensq_services.net.port import Address, bind
from lensq_services.sampler.calls import Calls
from lensq_services.sampler.connect import Connect, PublicConnect
from lensq_services.sampler.health_check import HealthCheck
from lensq_services.sampler.meter import Meter
from lensq_services.sampler.methods import Methods
from lensq_services.sampler.public import PublicGuard
from lensq_services.sampler.rpc import serve_grpc
from lensq_services.settings import SamplerSettings
from lensq_stream.health import Health
from lensq_stream.retry import patiently

_POLL_SECONDS = 0.1
# Opening may migrate the database, compile kernels and load a large description.
_OPENING_SECONDS = 86_400


class Worker(ExitStack):
    """Whatever its methods start is stopped when its block ends, the latest first."""

    def __init__(
        self, settings: SamplerSettings, meter: Meter, stop: threading.Event, health: Health
    ) -> None:
        super().__init__()
        self._settings = settings
        self._meter = meter
        self._stop = stop
        self._health = health
        self.loop = self.enter_context(Loop())
        self._calls = self.enter_context(closing(Calls(settings, meter)))
        self._console: Console | None = None
        self._opened: tuple[Store, Sampler] | None = None

    def serve_http(self, address: Address, pages: Respond, *, public: bool = False) -> None:
        settings = self._settings
        if not public:
            # Each worker has its own, since only the one that took a connection knows where it came from.
            self._console = self.enter_context(closing(Console(settings, pages)))
            pages = self._console.respond
            self._open_console()
        respond = (PublicConnect if public else Connect)(settings, self._calls, pages).respond
        bound, tls = bind(address, shared=settings.workers > 1), settings.tls_context(public=public)
        self.enter_context(self.loop.hold(serve_http(bound, respond, settings.timers, tls, public=public)))

    def open(self, db: str) -> tuple[Store, Sampler]:
        """Waits for the database. Raises `StoppedError` if told to stop meanwhile."""
        # BLAS threads spin while they wait, and at a swap would take the cores from the answers.
        self.enter_context(threadpool_limits(1, "blas"))
        wait = partial(patiently, stop=self._stop, ready=self._health, seconds=_OPENING_SECONDS)
        store = self.enter_context(wait(partial(Store, db)))
        sampler = self.enter_context(wait(partial(Sampler, store, background=True)))
        # This ends any query in flight, which the sampler's own thread would otherwise wait for.
        self.callback(store.close)
        guard = PublicGuard(store, sampler, self._settings.access.signing_keys, self._settings.public_types)
        self._calls.open(Methods(store, sampler, guard), remote=not isinstance(store.database, Sqlite))
        self._opened = store, sampler
        self._open_console()
        return store, sampler

    def _open_console(self) -> None:
        """The first worker listens before it has its database, and the others after."""
        if self._console is not None and self._opened is not None:
            self._console.open(*self._opened)

    @contextmanager
    def serving_grpc(self, address: Address, sampler: Sampler) -> Iterator[Iterator[bool]]:
        """Gives whether the worker can answer, ten times a second until it is told to stop."""
        health_check = HealthCheck(
            self._health, self._calls.lanes.pools, lambda: sampler.recommend("lensq", 1)
        )

        def rounds() -> Iterator[bool]:
            while not self._stop.is_set():
                self._meter.serving(sampler.description)
                yield health_check.serving
                self._stop.wait(_POLL_SECONDS)

        with self.loop.hold(serve_grpc(address, self._settings, self._calls, health_check)):
            try:
                yield rounds()
            finally:
                self._health.clear()
