"""A sampler whose database is away, silent, pooled or replicated, and one that is stuck."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import grpc
import psycopg
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from harness.postgres import Postgres, through
from harness.processes import free_port, service, wait_until
from harness.proxy import Proxy
from lensq.client import Client
from lensq.engine import Sampler
from lensq.errors import AccessError, UnavailableError
from lensq.fitting import refit
from lensq.store import Store
from lensq.v1.sampler_pb2 import StatusRequest
from lensq.v1.sampler_pb2_grpc import SamplerServiceStub
from lensq_services.sampler.methods import Methods
from lensq_stream.health import Health
from tests.support.serving import USERS, fetch, make_shop, metric, running_sampler


def probes(http):
    with suppress(ConnectionError):
        return fetch(http, "/healthz")[0], fetch(http, "/readyz")[0]


def eventually(call):
    def attempt():
        with suppress(UnavailableError):
            return call()

    return wait_until(attempt, "an answer", 60)


def crowd(address, call, times=300):
    with Client(address) as client, ThreadPoolExecutor(24) as pool:
        return list(pool.map(lambda at: call(client, at), range(times)))


def read_or_write(client, at):
    if at % 3:
        return client.recommend(USERS[at % len(USERS)]).strategy
    return client.record([{"user": f"new{at}", "item": "i1"}]).events


@contextmanager
def held(monkeypatch, owner, name):
    """The method blocks until the block ends, as in a deadlock."""
    freed, real = threading.Event(), getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: freed.wait() and real(*args, **options))
    try:
        yield
    finally:
        freed.set()


def test_a_sampler_that_cannot_answer_its_own_call_fails_every_probe(shop, monkeypatch):
    with (
        running_sampler(shop, Health(stall_seconds=2)) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        news = (each.status for each in HealthStub(channel).Watch(HealthCheckRequest(), timeout=120))
        assert next(news) == HealthCheckResponse.SERVING
        with held(monkeypatch, Sampler, "recommend"):
            wait_until(lambda: probes(server.http) == (503, 503), "both probes to fail", 60)
            assert next(news) == HealthCheckResponse.NOT_SERVING
        wait_until(lambda: probes(server.http) == (200, 200), "both probes to pass")
        assert next(news) == HealthCheckResponse.SERVING


def test_a_sampler_whose_threads_are_all_stuck_fails_its_probes(shop, monkeypatch):
    with (
        running_sampler(shop, Health(stall_seconds=1)) as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        with held(monkeypatch, Methods, "Status"):
            calls = [SamplerServiceStub(channel).Status.future(StatusRequest()) for _ in range(20)]
            wait_until(lambda: probes(server.http) == (503, 503), "both probes to fail", 60)
            assert HealthStub(channel).Check(HealthCheckRequest()).status == HealthCheckResponse.NOT_SERVING
        assert {call.result().users for call in calls} == {40}
        wait_until(lambda: probes(server.http) == (200, 200), "both probes to pass")


def test_waiting_for_the_database_is_alive_and_sigterm_ends_a_silenced_sampler(
    postgres, postgres_url, tmp_path
):
    port, address, http = free_port(), f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    flags = ("--db", through(make_shop(postgres_url), port), "--listen", address, "--http", http)
    # With no deadline in reach, only the stop itself can end the silenced calls.
    with service("sampler", *flags, log=tmp_path / "log", env={"LENSQ_DB_TIMEOUT": "3600"}) as sampler:
        sampler.wait_until(lambda: probes(http) == (200, 503), "alive but not ready", 60)
        assert metric(http, "lensq_store_up") == 0
        json = {"Content-Type": "application/json"}
        assert fetch(http, "/lensq.v1.SamplerService/Status", "POST", **json)[0] == 503

        with Proxy(postgres.port, port) as proxy, Client(address, timeout=1) as client:
            sampler.wait_until(lambda: probes(http) == (200, 200), "ready")
            proxy.silence()
            with pytest.raises(UnavailableError):
                for _ in range(1000):
                    client.status()
                    proxy.silence()
            sampler.send(signal.SIGTERM)
            assert sampler.wait(60) == 0


def test_silenced_and_cut_connections_are_replaced(postgres_url, proxy, monkeypatch):
    monkeypatch.setenv("LENSQ_DB_TIMEOUT", "4")
    with running_sampler(through(make_shop(postgres_url), proxy.port)) as server:
        crowd(server.address, read_or_write, 48)
        with Client(server.address, timeout=10) as client:
            proxy.silence()
            assert eventually(lambda: client.recommend("u1")).strategy == "top"
            assert eventually(lambda: client.record([{"user": "a", "item": "b"}])).events == 1
            proxy.cut()
            assert client.record([{"user": "a", "item": "c"}]).events == 1
        wait_until(lambda: probes(server.http) == (200, 200), "both probes to pass")


def test_no_call_fails_behind_pgbouncer(postgres_url, pgbouncer):
    with running_sampler(through(make_shop(postgres_url), pgbouncer.port)) as server:
        assert set(crowd(server.address, read_or_write)) == {"top", 1}
        assert metric(server.http, "lensq_events_total") == 420


def test_a_crowd_of_callers_shares_a_few_connections(postgres, postgres_url):
    count = f"SELECT count(*) FROM pg_stat_activity WHERE datname = '{postgres_url.rpartition('/')[2]}'"
    with running_sampler(make_shop(postgres_url)) as server:
        crowd(server.address, read_or_write)
        assert postgres.ask(f"{count} AND backend_type = 'client backend'") <= 6


def test_a_role_that_only_reads_answers_and_says_why_it_cannot_record(postgres, postgres_url):
    role = f"reader_{postgres_url.rpartition('/')[2]}"
    with psycopg.connect(make_shop(postgres_url)) as owner:
        owner.execute(f"CREATE ROLE {role} LOGIN PASSWORD 'r' IN ROLE pg_read_all_data")
    url = f"postgresql://{role}:r@{postgres_url.rpartition('@')[2]}"
    with running_sampler(url) as server, Client(server.address) as client:
        assert client.recommend("u1").strategy == "top"
        with pytest.raises(AccessError, match="permission denied"):
            client.record([{"user": "a", "item": "b"}])


@pytest.mark.usefixtures("postgres")
def test_a_sampler_on_a_replica_and_one_that_fails_over_to_it_name_the_right_items():
    with Postgres(durable=False) as primary:
        url = make_shop(primary.create_database())
        with (
            primary.standby() as standby,
            Proxy(primary.port) as proxy,
            running_sampler(through(url, standby.port)) as reading,
            running_sampler(through(url, proxy.port)) as moving,
            Client(reading.address) as on_replica,
            Client(moving.address) as on_primary,
        ):
            on_primary.record([{"user": "ada", "item": "i1"}])
            with Store(url) as store:
                refit(store)
            wait_until(lambda: on_replica.recommend("ada").description == 2, "the replica's sampler to swap")
            assert probes(reading.http) == (200, 200)
            with pytest.raises(UnavailableError, match="read-only"):
                on_replica.record([{"user": "ada", "item": "i2"}])

            standby.hold_back()
            on_primary.record([{"user": "ada", "item": "lost"}])
            assert on_primary.ratings("ada")[0].item == "lost"
            standby.promote()
            # The new item takes the lost one's index before the first sampler can look.
            on_replica.record([{"user": "ada", "item": "new"}])
            proxy.target = standby.port
            proxy.cut()
            assert [each.item for each in eventually(lambda: on_primary.ratings("ada"))] == ["new", "i1"]
