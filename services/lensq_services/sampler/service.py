"""Runs a sampler: this process is the first worker, and looks after the others and the monitor."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from ctypes import Array, c_double
from functools import partial

from threadpoolctl import threadpool_limits

from lensq.engine import Sampler
from lensq.store import Store
from lensq_services.access import Address
from lensq_services.children import Children
from lensq_services.monitor import start_monitor
from lensq_services.sampler.meter import Meter, RequestMetrics
from lensq_services.sampler.port import vacant
from lensq_services.sampler.settings import SamplerSettings
from lensq_services.sampler.worker import serving

_log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1


def run_sampler(db: str, settings: SamplerSettings, *, stop: threading.Event, ready: threading.Event) -> None:
    """Serve until `stop` is set. `ready` is set while every worker listens."""
    metrics = RequestMetrics(settings.workers)
    with ExitStack() as stack:
        store, sampler = stack.enter_context(_opened(db))
        children = stack.enter_context(closing(Children()))
        if settings.http is not None:
            stack.enter_context(start_monitor(settings.http, store, ready, settings.access, sampler, metrics))
        address = vacant(settings.access.permit(settings.listen))
        stack.enter_context(serving(store, sampler, address, settings, Meter(metrics.rows[0])))
        for row in metrics.rows[1:]:
            children.start("worker", partial(_run_worker, db, address, settings, row))
        # On the way out: first report not ready, then let every worker drain at the same time.
        stack.callback(children.ask_to_stop)
        stack.callback(ready.clear)

        while not stop.is_set():
            children.attend()
            if children.ready and not ready.is_set():
                _log.info("serving gRPC on %s", address)
                ready.set()
            stop.wait(_POLL_SECONDS)


def _run_worker(
    db: str,
    address: Address,
    settings: SamplerSettings,
    row: "Array[c_double]",
    *,
    stop: threading.Event,
    ready: threading.Event,
) -> None:
    with _opened(db) as (store, sampler), serving(store, sampler, address, settings, Meter(row)):
        ready.set()
        stop.wait()


@contextmanager
def _opened(db: str) -> Iterator[tuple[Store, Sampler]]:
    # BLAS threads spin while they wait, and at a swap would take the cores from the answers.
    with threadpool_limits(1, "blas"), Store(db) as store, Sampler(store, background=True) as sampler:
        yield store, sampler
