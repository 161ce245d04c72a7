"""A real sampler on loopback, run on a thread of the test's process, and a small shop for it to serve."""

import http.client
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from harness.processes import free_port, wait_until
from lensq.fitting import refit
from lensq.placements.saving import save_placement
from lensq.store import Store
from lensq_services.sampler import SamplerSettings, run_sampler
from lensq_stream.health import Health

USERS = [f"u{number}" for number in range(40)]
ITEMS = [f"i{number}" for number in range(30)]


def make_shop(db):
    """Every user rates eight items. Item 7 is titled "Item 7" and tagged "odd". One description is fitted.

    The placement "page" has no experiment.
    """
    rng = np.random.default_rng(0)
    events = [
        {
            "op": "item",
            "item": item,
            "title": f"Item {at}",
            "tags": ["odd" if at % 2 else "even"],
            "numbers": {"price": at, "stock": at % 3},
        }
        for at, item in enumerate(ITEMS)
    ]
    for user in USERS:
        for at in rng.choice(len(ITEMS), 8, replace=False):
            value, time = float(rng.integers(1, 6)), 1_700_000_000 + len(events)
            events.append({"user": user, "item": ITEMS[at], "value": value, "timestamp": time})
    with Store(db) as store:
        store.record(events)
        refit(store, rng=rng)
        save_placement(store, "page", "explain = 1")
    return str(db)


@dataclass(frozen=True)
class Running:
    db: str
    address: str
    http: str
    stop: threading.Event
    # Its result is the end of run_sampler.
    outcome: object
    public: str | None


@contextmanager
def running_sampler(db, health=None, **settings):
    settings = {"listen": f"127.0.0.1:{free_port()}", "http": f"127.0.0.1:{free_port()}"} | settings
    stop, ready = threading.Event(), health or Health()
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(run_sampler, str(db), SamplerSettings(**settings), stop=stop, ready=ready)
        try:
            wait_until(lambda: ready.is_set() or outcome.done(), "the sampler")
            if outcome.done():
                outcome.result()
            yield Running(
                str(db), settings["listen"], settings["http"], stop, outcome, settings.get("public")
            )
        finally:
            stop.set()
    outcome.result()


def fetch(address, path, method="GET", **headers):
    """The status, text and headers of one HTTP request."""
    connection = http.client.HTTPConnection(str(address), timeout=60)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers
    finally:
        connection.close()


def metric(address, name, token="", **labels):
    """The sum of the samples with this name and these labels, or None if there are none."""
    _, text, _ = fetch(address, "/metrics", Authorization=f"Bearer {token}")
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    found = [
        sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items()
    ]
    return sum(found) if found else None


def connect(address):
    host, _, port = str(address).rpartition(":")
    return socket.create_connection((host, int(port)), timeout=60)
