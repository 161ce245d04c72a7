"""The monitor's pages, and the threads that serve them."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from email.message import Message
from http import HTTPStatus
from typing import TYPE_CHECKING
from urllib.parse import parse_qs

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, CollectorRegistry, generate_latest
from prometheus_client.registry import Collector

from lensq.errors import LensqError
from lensq.store import Store
from lensq_services.access import Access, Address
from lensq_services.monitor.dashboard import Dashboard
from lensq_services.monitor.guard import refusal
from lensq_services.monitor.metrics import StoreMetrics
from lensq_services.monitor.server import HttpServer, Reply

if TYPE_CHECKING:
    from lensq.engine import Sampler

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1


@contextmanager
def start_monitor(
    listen: str,
    store: Store,
    ready: threading.Event,
    access: Access,
    sampler: "Sampler | None" = None,
    metrics: Collector | None = None,
) -> Iterator[Address]:
    """Serve /healthz, /readyz and /metrics until the block ends, and with a sampler the dashboard at /.

    /metrics holds prometheus_client's default registry, the store's figures, and `metrics`.
    """
    address = access.permit(listen)
    registry = CollectorRegistry()
    for collector in (REGISTRY, StoreMetrics(store), metrics):
        if collector is not None:
            registry.register(collector)
    with ExitStack() as stack:
        dashboard = None if sampler is None else stack.enter_context(closing(Dashboard(store, sampler)))
        server = stack.enter_context(
            HttpServer(address, _Site(store, ready, access, registry, dashboard).respond)
        )
        threading.Thread(
            target=server.serve_forever, args=(_POLL_SECONDS,), name="monitor", daemon=True
        ).start()
        stack.callback(server.shutdown)
        _log.info("serving %s on http://%s", "the dashboard" if dashboard else "metrics", server.address)
        yield server.address


@dataclass(frozen=True)
class _Site:
    store: Store
    ready: threading.Event
    access: Access
    registry: CollectorRegistry
    dashboard: Dashboard | None

    def respond(self, target: str, headers: Message) -> Reply:
        path, _, query = target.partition("?")
        # Probes carry no token, so they tell nothing but yes or no.
        if path == "/healthz":
            return Reply(HTTPStatus.OK, "alive\n")
        if path == "/readyz":
            return self._readiness()
        if refused := refusal(self.access, headers):
            return refused
        if path == "/metrics":
            return Reply(HTTPStatus.OK, generate_latest(self.registry).decode(), CONTENT_TYPE_PLAIN_0_0_4)
        if path == "/" and self.dashboard is not None:
            return self.dashboard.page(parse_qs(query).get("user", [None])[0])
        return Reply(HTTPStatus.NOT_FOUND, "not found; try /metrics, /healthz or /readyz\n")

    def _readiness(self) -> Reply:
        if not self.ready.is_set():
            return Reply(HTTPStatus.SERVICE_UNAVAILABLE, "not ready\n")
        try:
            self.store.state()
        except LensqError:
            return Reply(HTTPStatus.SERVICE_UNAVAILABLE, "not ready: the database does not answer\n")
        return Reply(HTTPStatus.OK, "ready\n")
