"""Runs the services, alone or all together on one machine."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from lensq.store import Store
from lensq_services.access import Access
from lensq_services.child_processes import ChildProcesses, Service
from lensq_services.settings import RefitterSettings, SamplerSettings
from lensq_stream.health import Health
from lensq_stream.retry import StoppedError, patiently
from lensq_stream.settings import AgentSettings, KafkaSettings

if TYPE_CHECKING:
    from lensq.events.types import TypeMap

_POLL_SECONDS = 0.1
# Opening a store may migrate it.
_OPEN_SECONDS = 86_400.0


def on_store(
    db: str,
    work: Callable[..., None],
    http: str | None = None,
    access: Access | None = None,
    *,
    stop: threading.Event,
    ready: Health,
) -> None:
    """With probes and metrics at `http`, wait for the database, and then run `work` on its store."""
    with suppress(StoppedError), ExitStack() as stack:
        site = None
        if http is not None:
            from lensq_services.monitor import serve_monitor

            site, _ = stack.enter_context(serve_monitor(http, ready, access or Access()))
        store = stack.enter_context(patiently(partial(Store, db), stop, ready, seconds=_OPEN_SECONDS))
        if site is not None:
            site.watch(store)
        work(store, stop=stop, ready=ready)


def agent_work(
    kafka: KafkaSettings, settings: AgentSettings, store: Store, *, stop: threading.Event, ready: Health
) -> None:
    from lensq_stream.agent import run_agent

    run_agent(store, kafka, settings, stop=stop, ready=ready)


def refitter_work(settings: RefitterSettings, store: Store, *, stop: threading.Event, ready: Health) -> None:
    from lensq_services.refitter import run_refitter

    # A refit takes every core that it is given, and answers on the same machine should come first.
    with suppress(AttributeError, OSError):
        os.nice(settings.nice)
    run_refitter(store, settings, stop=stop, ready=ready)


def _save_types(types: "TypeMap", store: Store, *, stop: threading.Event, ready: Health) -> None:
    patiently(partial(store.set_types, types.weights, types.chosen), stop, ready)


def run_beside_sampler(
    db: str,
    settings: SamplerSettings,
    others: dict[str, Service],
    *,
    types: "TypeMap | None" = None,
    stop: threading.Event,
    ready: Health,
) -> None:
    """The sampler in this process, and each other service in its own. If one fails, all stop."""
    from lensq_services.sampler import run_sampler

    if types is not None:
        on_store(db, partial(_save_types, types), settings.http, settings.access, stop=stop, ready=ready)
    with closing(ChildProcesses(ready)) as children, ThreadPoolExecutor(1) as pool:
        for name, service in others.items():
            children.start(name, service)
        sampler = pool.submit(run_sampler, db, settings, stop=stop, ready=ready)
        try:
            while not (stop.wait(_POLL_SECONDS) or sampler.done()):
                children.attend()
        finally:
            stop.set()
            children.ask_to_stop()
        sampler.result()
