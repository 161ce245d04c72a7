import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from msgspec.structs import replace
from prometheus_client import REGISTRY

from harness.processes import free_port, wait_until
from lensq import FitSettings, RankingSettings, Sampler, Store, refit
from lensq.answers import Status
from lensq.fitting.settings import save_settings
from lensq.linalg import cluster
from lensq.store import erasure, event_log
from lensq_services.monitor import metrics
from lensq_services.refitter import run_refitter
from lensq_services.settings import RefitterSettings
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


SMALL = FitSettings(linear_rank=2, ranking=RankingSettings(rank=8))


def shoppers(users, name="i", start=0):
    """Each user has 8 of the 20 items of one of 6 genres."""
    rng = np.random.default_rng(users.start)
    return [
        {"user": user, "item": f"{name}{user % 6}-{item}", "timestamp": start + int(rng.integers(1, 10**6))}
        for user in users
        for item in rng.permutation(20)[:8]
    ]


def catch_up(store):
    wait_until(lambda: store.status().events_since_refit == 0, "a description of every event")


@pytest.mark.parametrize(
    ("first", "then", "genre"),
    [
        # A backlog is older than what the first description has seen.
        (shoppers(range(12), start=10**6), shoppers(range(12, 400)), "i0"),
        (shoppers(range(40)), shoppers(range(40, 400), start=10**6), "i0"),
        (shoppers(range(400)), shoppers(range(400), "new", 10**6), "new0"),
    ],
    ids=["backlog", "tenfold growth", "replaced catalogue"],
)
def test_it_follows_the_data_and_refuses_nothing(sqlite_store, caplog, first, then, genre):
    save_settings(sqlite_store, SMALL)
    with refitter(sqlite_store, interval=0):
        for events in (first, then[: len(then) // 2], then[len(then) // 2 :]):
            sqlite_store.record(events)
            catch_up(sqlite_store)
    answer = Sampler(sqlite_store).recommend(history=[f"{genre}-0", f"{genre}-1"])
    assert {each.item.partition("-")[0] for each in answer.items} == {genre}
    status = sqlite_store.status()
    assert "held back" not in caplog.text and status.live_ndcg > 3 * status.trending_ndcg > 0


def test_it_follows_a_backlog_of_movietweetings(sqlite_store, data_dir):
    lines = (data_dir / "movietweetings" / "ratings.dat").read_text().splitlines()
    rows = sorted((line.split("::") for line in lines), key=lambda row: int(row[3]))
    events = [{"user": u, "item": i, "value": float(v), "timestamp": int(t)} for u, i, v, t in rows]
    with refitter(sqlite_store, interval=0):
        for part in (events[:3000], events[3000:95_000], events[95_000:97_000]):
            for first in range(0, len(part), 50_000):
                sqlite_store.record(part[first : first + 50_000])
            catch_up(sqlite_store)
    # The first description alone scores about 0.01.
    assert sqlite_store.status().live_ndcg > 0.09


@pytest.mark.parametrize("ending", ["time", "erasure"])
def test_a_refusal_is_shown_with_its_cause_and_cannot_last(sqlite_store, ending):
    sqlite_store.record(shoppers(range(300)))
    refit(sqlite_store, SMALL)
    save_settings(sqlite_store, replace(SMALL, ranking=RankingSettings(likes="threshold", threshold=9)))
    sqlite_store.record([{"user": 0, "item": "i0-0"}])
    refusals = REGISTRY.get_sample_value("lensq_refitter_refusals_total")

    def gauge():
        (found,) = (each for each in metrics._figures(sqlite_store) if each.name == "lensq_refit_refused")
        return found.samples[0].value

    with refitter(sqlite_store, interval=0, max_delay=600 if ending == "erasure" else 2):
        wait_until(lambda: sqlite_store.status().refusal, "the refusal")
        if ending == "erasure":
            assert "The settings have changed" in sqlite_store.status().refusal and gauge() == 1
            sqlite_store.record([{"op": "delete_user", "user": 7}])
        catch_up(sqlite_store)
    assert (sqlite_store.status().refusal, gauge()) == (None, 0)
    assert REGISTRY.get_sample_value("lensq_refitter_refusals_total") > refusals


@pytest.mark.parametrize("by", ["refit", "refitter"])
def test_an_erased_users_events_are_purged_from_the_log_once_that_is_due(sqlite_store, monkeypatch, by):
    sqlite_store.record([{"user": "gone", "item": "secret"}, {"user": "stays", "item": "plain"}])
    sqlite_store.record([{"op": "delete_user", "user": "gone"}])
    refit(sqlite_store)

    def logged():
        with sqlite_store.snapshot() as snapshot:
            return event_log.length(snapshot.session)

    assert logged() == 2
    monkeypatch.setattr(erasure, "GRACE_SECONDS", -3600)
    if by == "refit":
        refit(sqlite_store)
    else:
        with refitter(sqlite_store) as clock:
            clock.let_it_look()
        assert sqlite_store.status().description == 1
    assert logged() == 1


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
