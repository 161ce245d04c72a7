"""Writers side by side: on Postgres at once, and on SQLite in bounded turns."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest

from benchmarks.synthetic import Population
from harness.processes import wait_until
from lensq.events.builder import batch_of
from lensq.sql import sqlite, vacuum
from lensq.store import OverdueError, Store, erasure
from lensq.store.verify import verify
from tests.support.oracle import values
from tests.support.postgres import backends


def play(user, item="i"):
    return {"op": "add", "user": user, "item": item}


def merge(guest, member):
    return {"op": "merge_user", "user": guest, "into": member}


def test_a_long_write_holds_up_only_its_own_users(postgres, postgres_url):
    batch = batch_of([play("slow"), play("slow", "new"), {"op": "item", "item": "i", "title": "I"}])
    with Store(postgres_url) as store, ThreadPoolExecutor() as pool:
        with store.write([batch]) as transaction:
            assert [transaction.claim("a file") for _ in range(2)] == [True, False]
            transaction.apply(batch)
            same_user = pool.submit(store.record, [play("slow")])
            wait_until(lambda: backends(postgres, postgres_url, "wait_event_type = 'Lock'"), "the wait")
            store.record([play("quick"), play("quick", "newer")], "a request")
            assert (values(store), verify(store)) == ({("quick", "i"): 1, ("quick", "newer"): 1}, [])
        same_user.result()
        assert (values(store)["slow", "i"], store.status().ratings, verify(store)) == (2, 4, [])


def test_a_write_that_waited_for_a_merge_goes_to_the_member(postgres, postgres_url):
    batch = batch_of([merge("guest", "ada")])
    with Store(postgres_url) as store, ThreadPoolExecutor() as pool:
        store.record([play("ada"), play("guest")])
        with store.write([batch]) as transaction:
            transaction.apply(batch)
            late = [pool.submit(store.record, [play(user)]) for user in ("guest", "ada")]
            wait_until(lambda: backends(postgres, postgres_url, "wait_event_type = 'Lock'") == 2, "the waits")
        assert [each.result().events for each in late] == [1, 1]
        assert (values(store), verify(store)) == ({("ada", "i"): 4}, [])


def test_a_purge_that_waited_for_a_late_merge_does_not_deadlock(postgres, postgres_url):
    batch = batch_of([merge("phone", "ada") | {"timestamp": 20}])
    with Store(postgres_url) as store, ThreadPoolExecutor() as pool:
        store.record([play("phone") | {"timestamp": 1}])
        store.record([merge("tablet", "ada") | {"timestamp": 10}])
        store.record([{"op": "delete_user", "user": "ada", "timestamp": 30}])
        with store.write([batch]) as transaction:
            transaction.apply(batch)
            # The purge has not heard of the phone, whose lock comes before Ada's.
            purge = pool.submit(erasure.purge, store, np.arange(3), store.state().era)
            wait_until(lambda: backends(postgres, postgres_url, "wait_event_type = 'Lock'"), "the purge")
            write = pool.submit(store.record, [play("phone"), play("ada")])
            wait_until(lambda: backends(postgres, postgres_url, "wait_event_type = 'Lock'") == 2, "the write")
        assert (purge.result(), write.result().events) == (1, 2)
        assert (values(store), verify(store)) == ({("phone", "i"): 1, ("ada", "i"): 1}, [])


def test_writers_of_the_same_users_never_deadlock_and_snapshots_stay_whole(store, db_url):
    def write(seed):
        rng, plays = np.random.default_rng(seed), Counter()
        with Store(db_url) as own:
            for step in range(12):
                people, guises, items = rng.integers([[20], [4], [9]], size=(3, 25)).tolist()
                events = [play(f"{p}.{g}", item) for p, g, item in zip(people, guises, items, strict=True)]
                events.insert(step, merge(f"{people[0]}.{guises[0]}", f"{people[0]}.{guises[0] // 2}"))
                batches = [batch_of(events[:10]), batch_of(events[10:])]
                # A deadlock would raise here, since nothing is retried.
                with own.write(batches) as transaction:
                    for batch in batches:
                        transaction.apply(batch)
                plays.update((f"{person}.0", str(item)) for person, item in zip(people, items, strict=True))
        return plays

    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write, seed) for seed in range(4)]
        while not all(writer.done() for writer in writers):
            assert verify(store) == []
    store.record([merge(f"{person}.{guise}", f"{person}.0") for person in range(20) for guise in (1, 2, 3)])
    assert values(store) == sum((writer.result() for writer in writers), Counter())


def test_one_request_sent_to_many_at_once_counts_once(store):
    together = threading.Barrier(3)

    def send(number):
        together.wait()
        return store.record([{"op": "item", "item": "i"}], f"request {number // 3}").duplicate

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(send, range(15))).count(False) == 5


def test_a_batch_whose_offsets_have_moved_is_undone(store):
    batch = batch_of([play("u")])
    for fresh in (True, False):
        with store.write([batch]) as transaction:
            transaction.apply(batch)
            assert transaction.advance_offsets("ratings", {0: (0, 1)}) is fresh
    assert (values(store), store.offsets("ratings")) == ({("u", "i"): 1}, {0: 1})


def test_a_polite_write_on_sqlite_gives_way_only_to_a_writer_that_waits(sqlite_store, monkeypatch):
    monkeypatch.setattr(sqlite, "TURN_SECONDS", 0)
    batch = batch_of([play("agent")])
    with sqlite_store.write([batch], polite=True) as transaction:
        transaction.apply(batch)
    with ThreadPoolExecutor() as pool:
        with pytest.raises(OverdueError), sqlite_store.write([batch], polite=True) as transaction:
            waiting = pool.submit(sqlite_store.record, [play("caller")])
            wait_until(lambda: transaction.apply(batch) and waiting.done(), "the write to give way")
        waiting.result()
    assert values(sqlite_store) == {("agent", "i"): 1, ("caller", "i"): 1}


def test_a_statement_timeout_asks_for_a_smaller_write(postgres_url):
    with Store(postgres_url) as store, pytest.raises(OverdueError), store.write() as transaction:
        transaction.session.run("SET LOCAL statement_timeout = 1; SELECT pg_sleep(60)")


def test_rewriting_every_row_again_and_again_reuses_the_room(postgres_url, monkeypatch):
    monkeypatch.setattr(vacuum, "LEAST_BYTES", 1)
    (batch,) = Population(2000).batches()
    with Store(postgres_url) as store, psycopg.connect(postgres_url, autocommit=True) as connection:
        sizes = []
        for _ in range(6):
            store.apply(batch)
            sizes += connection.execute("SELECT pg_relation_size('lensq_row_pages')").fetchone()
        assert sizes[-1] < 2.5 * sizes[0]


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_restore_may_drop_the_table_under_a_vacuum(postgres_url):
    with Store(postgres_url) as store, psycopg.connect(postgres_url) as restore, ThreadPoolExecutor() as pool:
        restore.execute("LOCK lensq_row_pages")
        vacuuming = pool.submit(store.database.vacuum.after_write, vacuum.LEAST_BYTES)
        waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'lensq_row_pages'::regclass"
        wait_until(lambda: restore.execute(waiting).fetchone()[0], "the vacuum to wait")
        restore.execute("CREATE TABLE restored (LIKE lensq_row_pages INCLUDING ALL)")
        restore.execute("DROP TABLE lensq_row_pages; ALTER TABLE restored RENAME TO lensq_row_pages")
        restore.commit()
        vacuuming.result()
        restore.autocommit = True
        vacuums = "SELECT pg_stat_get_vacuum_count('lensq_row_pages'::regclass)"
        wait_until(lambda: restore.execute(vacuums).fetchone()[0], "the vacuum of the new table")
