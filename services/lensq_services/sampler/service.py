"""Runs a sampler: this process is the first worker, and looks after the others and the monitor."""

import logging
import threading
from contextlib import closing, suppress
from ctypes import Array, c_double
from functools import partial
from typing import NamedTuple

from lensq_services.child_processes import ChildProcesses
from lensq_services.monitor.relay import relay_from, relay_to
from lensq_services.monitor.site import Site
from lensq_services.net.port import Address, vacant
from lensq_services.sampler.meter import Meter, RequestMetrics
from lensq_services.sampler.worker import Worker
from lensq_services.settings import SamplerSettings
from lensq_stream.health import Health
from lensq_stream.retry import StoppedError

_log = logging.getLogger(__name__)


class _Ports(NamedTuple):
    grpc: Address
    http: Address | None
    public: Address | None
    # Where the first worker serves the monitor's pages to the others.
    pages: int = 0


def run_sampler(db: str, settings: SamplerSettings, *, stop: threading.Event, ready: Health) -> None:
    """Serve until `stop` is set. `ready` is set while every worker can answer."""
    http = None if settings.http is None else vacant(settings.access.permit(settings.http))
    public = None if settings.public is None else vacant(Address.parse(settings.public))
    ports = _Ports(vacant(settings.access.permit(settings.listen)), http, public)
    metrics = RequestMetrics(settings.workers)
    with suppress(StoppedError), Worker(settings, Meter(metrics.rows[0]), stop, ready) as worker:
        site = worker.enter_context(closing(Site(ready, settings.access, metrics)))
        if http is not None:
            worker.serve_http(http, site.respond)
            _log.info("serving JSON and the console on http://%s", http)
        if public is not None:
            worker.serve_http(public, site.respond, public=True)
            _log.info("serving web pages on http://%s", public)
        if settings.workers > 1 and (http or public):
            ports = ports._replace(pages=worker.enter_context(worker.loop.hold(relay_from(site.respond))))
        store, sampler = worker.open(db)
        if http is not None:
            site.watch(store)
        children = worker.enter_context(closing(ChildProcesses(ready)))
        # Again, since the wait for the database may have been long.
        rounds = worker.enter_context(worker.serving_grpc(vacant(ports.grpc), sampler))
        # On the way out, every worker drains at the same time.
        worker.callback(children.ask_to_stop)
        for row in metrics.rows[1:]:
            children.start("worker", partial(_run_worker, db, ports, settings, row))

        announced = False
        for serving in rounds:
            children.attend()
            _report(ready, serving and children.ready)
            if ready.is_set() and not announced:
                _log.info("serving gRPC on %s", ports.grpc)
                announced = True


def _run_worker(
    db: str,
    ports: _Ports,
    settings: SamplerSettings,
    row: "Array[c_double]",
    *,
    stop: threading.Event,
    ready: Health,
) -> None:
    with suppress(StoppedError), Worker(settings, Meter(row), stop, ready) as worker:
        _, sampler = worker.open(db)
        pages = worker.enter_context(worker.loop.hold(relay_to(ports.pages)))
        if ports.http is not None:
            worker.serve_http(ports.http, pages)
        if ports.public is not None:
            worker.serve_http(ports.public, pages, public=True)
        for serving in worker.enter_context(worker.serving_grpc(ports.grpc, sampler)):
            _report(ready, serving)


def _report(health: Health, ready: bool) -> None:
    if ready:
        health.set()
    else:
        health.clear()
