"""Postgres as it is hosted: pooled, replicated, restricted, and behind networks that go quiet."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from harness.postgres import Postgres, through
from harness.processes import free_port, wait_until
from lensq.errors import AccessError, StoreError, UnavailableError
from lensq.store import Store
from lensq.store.verify import verify
from tests.support.oracle import values
from tests.support.postgres import backends, role

PLAY = [{"op": "add", "user": "u", "item": "i"}]


def test_pgbouncer_in_transaction_mode_works_and_keeps_no_setting_of_ours(postgres_url, pgbouncer):
    url = through(postgres_url, pgbouncer.port)

    def work(number):
        with Store(url) as store:
            for step in range(15):
                store.record([{"op": "add", "user": f"'%s{number}\\", "item": "i"}], f"{number}-{step}")
                assert store.read_row(f"'%s{number}\\")[1].values.tolist() == [step + 1]
            assert verify(store) == []

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as other:
        left = (
            "SELECT name FROM pg_settings WHERE source = 'session' AND setting <> reset_val "
            "UNION SELECT name FROM pg_prepared_statements"
        )
        assert [other.execute(left).fetchall() for _ in range(10)] == [[]] * 10


@pytest.mark.timeout(60)
def test_a_silenced_connection_is_replaced_between_calls(postgres_url, proxy, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "4")
    with Store(through(postgres_url, proxy.port)) as store:
        for call in (lambda: store.record(PLAY), store.popularity, store.descriptions, store.status):
            proxy.silence()
            call()
        assert values(store) == {("u", "i"): 1}


@pytest.mark.timeout(60)
def test_a_write_that_is_silenced_half_way_fails_and_its_lock_is_freed(postgres_url, proxy, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "2")
    with Store(through(postgres_url, proxy.port)) as store:
        with pytest.raises(UnavailableError, match="no answer"), store.write() as transaction:
            transaction.set_setting("lost", "yes")
            proxy.silence()
        store.record(PLAY)
        assert store.setting("lost") is None


@pytest.mark.timeout(60)
def test_a_writer_that_stalls_in_mid_statement_loses_its_locks(postgres_url, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "1")

    def recorded():
        with suppress(UnavailableError):
            return store.record(PLAY)

    with Store(postgres_url) as store, Store(postgres_url) as frozen:
        with pytest.raises(UnavailableError), frozen.write() as transaction:
            # The answer is never read, so the server is busy sending, and no timer of its own runs.
            transaction.session.driver.pgconn.send_query(b"SELECT repeat('x', 50000000)")
            wait_until(recorded, "the lock to be freed", 30)
        assert values(store) == {("u", "i"): 1}


@pytest.mark.timeout(60)
def test_closing_the_store_ends_a_call_that_is_waiting(postgres, postgres_url, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "600")
    with Store(postgres_url) as holder, holder.write(), ThreadPoolExecutor() as pool:
        with Store(postgres_url) as store:
            waiting = pool.submit(store.record, PLAY)
            wait_until(lambda: backends(postgres, postgres_url, "wait_event_type = 'Lock'"), "the wait")
        with pytest.raises(UnavailableError, match="closed"):
            waiting.result()


def test_a_record_outlives_the_cut_of_an_idle_connection(postgres_url, proxy):
    with Store(through(postgres_url, proxy.port)) as store:
        for _ in range(3):
            store.record(PLAY)
            proxy.cut()
        assert values(store) == {("u", "i"): 3}


def test_connections_are_bounded(postgres, postgres_url, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_CONNECTIONS", "3")
    together = threading.Barrier(12)
    with Store(postgres_url) as store, ThreadPoolExecutor(12) as pool:

        def work(_):
            together.wait()
            store.record(PLAY)
            with store.snapshot():
                store.database.fetch("SELECT pg_sleep(0.05)")

        list(pool.map(work, range(12)))
        assert backends(postgres, postgres_url, "backend_type = 'client backend'") <= 3


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_an_encoding_that_cannot_hold_every_id_is_refused(postgres, encoding):
    with pytest.raises(StoreError, match=f"{encoding}.*UTF8"):
        Store(postgres.create_database(encoding))


def test_a_wrong_password_is_not_worth_retrying(postgres, postgres_url, pgbouncer):
    for url in (postgres_url, through(postgres_url, pgbouncer.port)):
        for wrong in (":secret", ""):
            with pytest.raises(AccessError, match=r"password|authentication") as refusal:
                Store(url.replace(f":{postgres.password}", wrong))
            assert "secret" not in str(refusal.value)


def test_a_read_only_role_reads_and_is_told_why_it_cannot_write(postgres, postgres_url):
    with Store(postgres_url) as owner:
        owner.record(PLAY)
    with Store(role(postgres, postgres_url, "SELECT")) as store:
        with pytest.raises(AccessError, match="permission denied"):
            store.record(PLAY)
        assert values(store) == {("u", "i"): 1}


def test_every_form_of_address_that_libpq_takes(postgres, postgres_url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, dead = postgres_url.rpartition("/")[2], free_port()
    forms = [
        through(postgres_url, dead, postgres.port),
        f"host=127.0.0.1 port={postgres.port} user=lensq password={postgres.password} dbname={name}",
        f"postgresql+psycopg://lensq:{postgres.password}@/{name}"
        f"?host=127.0.0.1:{dead}&host=127.0.0.1:{postgres.port}",
    ]
    for count, form in enumerate(forms, 1):
        with Store(form) as store:
            store.record(PLAY)
            assert values(store) == {("u", "i"): count}
            assert postgres.password not in store.location
    assert not list(tmp_path.iterdir())


def test_a_replica_serves_reads_and_a_multi_host_url_follows_the_primary():
    with Postgres(durable=False) as primary:
        url = primary.create_database()
        with primary.standby() as standby, Store(through(url, standby.port, primary.port)) as store:
            store.record(PLAY)
            standby.catch_up()
            with Store(through(url, standby.port)) as replica:
                with replica.snapshot() as first, replica.snapshot(first.export()) as second:
                    assert second.ratings().values.tolist() == [1]
                with pytest.raises(UnavailableError, match="read-only"):
                    replica.record(PLAY)

            primary.stop()
            assert store.read_row("u")[1].values.tolist() == [1]
            primary.start()
            store.record(PLAY)

            standby.catch_up()
            primary.stop(crash=True)
            standby.promote()
            store.record(PLAY)
            assert values(store) == {("u", "i"): 3}
