"""Routes requests to the probes and the metrics."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http import HTTPStatus

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, CollectorRegistry, generate_latest
from prometheus_client.registry import Collector

from lensq.store import Store
from lensq_services.access import Access
from lensq_services.monitor.auth import refusal
from lensq_services.monitor.metrics import StoreMetrics
from lensq_services.net.http import reply, serve_http
from lensq_services.net.loop import Loop
from lensq_services.net.port import Address, bind
from lensq_services.net.thread_pool import ThreadPool
from lensq_services.settings import Timers
from lensq_stream.health import Health

_log = logging.getLogger(__name__)

_PAGES_AT_ONCE = 2


class Site:
    """/healthz, /readyz and /metrics, which holds prometheus_client's default registry and `metrics`.

    The probes read only `health`, so they answer at once whatever the database is doing.
    """

    def __init__(self, health: Health, access: Access, metrics: Collector | None = None) -> None:
        self._health = health
        self._access = access
        self._stored = StoreMetrics()
        self._registry = CollectorRegistry()
        for collector in (REGISTRY, self._stored, metrics):
            if collector is not None:
                self._registry.register(collector)
        self._pool = ThreadPool("pages", _PAGES_AT_ONCE)

    def watch(self, store: Store) -> None:
        """Add the store's figures to the metrics."""
        self._stored.store = store

    def close(self) -> None:
        self._pool.close()

    async def respond(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            return reply(HTTPStatus.NOT_IMPLEMENTED, "these pages are only for GET\n")
        # Probes carry no token, so they tell nothing but yes or no.
        if request.path == "/healthz":
            return _probe("alive", self._health.alive)
        if request.path == "/readyz":
            return _probe("ready", self._health.is_set())
        refused = refusal(self._access, request.headers)
        if refused is not None:
            return refused
        if request.path == "/metrics":
            text = await self._pool.run(lambda _: generate_latest(self._registry))
            return reply(HTTPStatus.OK, text, CONTENT_TYPE_PLAIN_0_0_4)
        return reply(HTTPStatus.NOT_FOUND, "not found; try /metrics, /healthz or /readyz\n")


@contextmanager
def serve_monitor(listen: str, health: Health, access: Access) -> Iterator[tuple[Site, Address]]:
    """Serve the pages until the block ends, for a service that has no event loop of its own."""
    wanted = access.permit(listen)
    bound = bind(wanted)
    address = Address(wanted.host, bound.getsockname()[1])
    with (
        closing(Site(health, access)) as site,
        Loop() as loop,
        loop.hold(serve_http(bound, site.respond, Timers())),
    ):
        _log.info("serving metrics on http://%s", address)
        yield site, address


def _probe(word: str, passed: bool) -> web.Response:
    return (
        reply(HTTPStatus.OK, f"{word}\n")
        if passed
        else reply(HTTPStatus.SERVICE_UNAVAILABLE, f"not {word}\n")
    )
