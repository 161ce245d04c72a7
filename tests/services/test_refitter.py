import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from harness.processes import free_port, wait_until
from lensq import FitSettings, Store, refit
from lensq.answers import Status
from lensq.fitting.settings import save_settings
from lensq.linalg import cluster
from lensq_services.refitter import RefitterSettings, run_refitter
from lensq_stream.health import Health

QUIET = Status(
    10, 10, 1000, 0, 1000, description=1, description_age_seconds=5, events_since_refit=1, pinned=False
)


@pytest.mark.parametrize(
    ("settings", "change", "due"),
    [
        ({}, {"events_since_refit": 49}, False),
        ({}, {"events_since_refit": 50}, True),
        ({"min_events": 3}, {"events_since_refit": 3}, True),
        ({"min_events": 100}, {"events_since_refit": 99}, False),
        ({}, {"description_age_seconds": 60}, True),
        ({}, {"description_age_seconds": 1e6, "events_since_refit": 0}, False),
        ({}, {"description": None, "description_age_seconds": None}, True),
        ({}, {"events_since_refit": 500, "pinned": True}, False),
        ({}, {"events_since_refit": 500, "ratings": 0}, False),
    ],
)
def test_when_a_refit_is_due(settings, change, due):
    assert RefitterSettings(**settings).is_due(replace(QUIET, **change)) is due


class CountingStop(threading.Event):
    """Lets a test wait for the refitter to have looked a few more times."""

    looks = 0

    def wait(self, timeout=None):
        self.looks += 1
        return super().wait(0.01)

    def let_it_look(self):
        enough = self.looks + 4
        wait_until(lambda: self.looks >= enough, "the refitter to look again")


@contextmanager
def refitter(store, **settings):
    stop = CountingStop()
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(run_refitter, store, RefitterSettings(**settings), stop=stop, ready=Health())
        try:
            yield stop
        finally:
            stop.set()
    outcome.result()


def test_it_refits_once_for_each_change_and_prunes(store):
    with refitter(store, interval=0, keep=2) as clock:
        clock.let_it_look()
        assert store.descriptions() == []
        for number in (1, 2, 3):
            store.record([{"user": number, "item": number}])
            clock.let_it_look()
            assert store.status().description == number
    assert [info.version for info in store.descriptions()] == [3, 2]


def test_a_failed_fit_is_logged_once_and_the_next_change_is_fitted(sqlite_store, caplog):
    sqlite_store.record([{"user": "u", "item": "i", "value": 0}])
    with refitter(sqlite_store) as clock:
        clock.let_it_look()
        assert caplog.text.count("refit failed: nothing to fit") == 1
        sqlite_store.record([{"user": "u", "item": "j"}])
        clock.let_it_look()
    assert sqlite_store.status().description == 1


def test_a_cluster_that_is_away_leaves_the_last_description(postgres_url, caplog, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with Store(postgres_url) as store:
        store.record([{"user": "u", "item": "i"}])
        refit(store)
        save_settings(store, FitSettings(budget=None))
        store.record([{"user": "v", "item": "j"}])
        away = f"tcp://127.0.0.1:{free_port()}"
        with refitter(store, cluster=away):
            wait_until(lambda: "refit interrupted" in caplog.text, "the warning")
        assert away in caplog.text and store.status().description == 1
