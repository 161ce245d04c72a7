"""A failover or a restore is noticed, even once the counters are back where they were."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from harness.postgres import Postgres, through
from lensq.store import RewoundError, Store, lineage
from lensq.store.verify import verify
from tests.support.oracle import values


def rate(store, user, item):
    store.record([{"user": user, "item": item}])


@pytest.fixture
def back_up(db_url, request, tmp_path):
    """Takes a backup, and returns the function that restores it under whoever is connected."""

    def copy(source, target):
        with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)

    def take():
        archive = tmp_path / "backup"
        if "://" not in db_url:
            copy(db_url, archive)
            return lambda: copy(archive, db_url)
        postgres = request.getfixturevalue("postgres")
        postgres.dump(db_url, archive)
        return lambda: postgres.restore(db_url, archive)

    return take


def lose_and_catch_up(open_store, rewind):
    with open_store() as writer, open_store() as reader, open_store() as other:
        rate(writer, "lost user", "lost item")
        before = reader.state()
        rewind()
        rate(other, "new user", "new item")
        after = reader.read_row("new user")[0]
        assert after._replace(writer=0, era=0) == before._replace(writer=0, era=0)
        assert after.era > before.era
        with pytest.raises(RewoundError):
            reader.catalogue_since(0, before.era)
        with pytest.raises(RewoundError), reader.write(era=before.era):
            pass

        rate(writer, "lost user", "lost item")
        assert set(values(reader)) == {("kept", "kept"), ("new user", "new item"), ("lost user", "lost item")}
        assert (reader.state().era, verify(reader)) == (after.era, [])


def test_a_restore_under_running_stores(store, db_url, back_up):
    rate(store, "kept", "kept")
    lose_and_catch_up(lambda: Store(db_url), back_up())


def test_a_failover_to_a_standby_that_is_behind():
    with Postgres(durable=False) as primary:
        url = primary.create_database()
        with Store(url) as store:
            rate(store, "kept", "kept")
        with primary.standby() as standby:
            standby.catch_up()
            standby.hold_back()

            def fail_over():
                primary.stop(crash=True)
                standby.promote()

            lose_and_catch_up(lambda: Store(through(url, primary.port, standby.port)), fail_over)


def test_a_writer_that_redoes_its_own_lost_commits_is_no_disguise(store, db_url, back_up):
    rate(store, "kept", "kept")
    restore = back_up()
    rate(store, "lost user", "lost item")
    with Store(db_url) as reader:
        era = reader.state().era
        restore()
        for item in range(3):
            rate(store, "new user", item)
        assert reader.state().era > era


def test_a_restore_that_loses_nothing_that_was_seen_is_no_rewind(store, db_url, back_up):
    rate(store, "kept", "kept")
    era, restore = store.state().era, back_up()
    with Store(db_url) as other:
        rate(other, "lost user", "lost item")
    restore()
    assert store.state().era == era


def test_threads_that_overtake_each_other_see_no_rewind(store, db_url):
    def work(number):
        with Store(db_url) as own:
            eras = set()
            for step in range(10):
                rate((store, own)[step % 2], number, step)
                with store.snapshot() as snapshot:
                    eras |= {snapshot.state.era, store.read_row(str(number))[0].era}
            return eras

    with ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(work, range(4))) == {0}


def test_old_writers_are_forgotten_on_the_safe_side(tmp_path, monkeypatch):
    monkeypatch.setattr(lineage, "KEPT_WRITERS", 2)
    with Store(tmp_path / "l.db") as sleeper:
        era = sleeper.state().era
        for item in range(4):
            with Store(tmp_path / "l.db") as passing:
                rate(passing, "u", item)
        assert sleeper.database.fetch("SELECT count(*) FROM lensq_writers") == [(2,)]
        assert sleeper.state().era > era
