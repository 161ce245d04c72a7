"""Swaps, shutdown, ports and worker processes."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from harness.processes import free_port, service, wait_until
from lensq.client import Client
from lensq.errors import UnavailableError
from lensq.fitting import refit
from lensq.store import Store
from lensq.v1 import sampler_pb2 as wire
from lensq.v1.event_pb2 import Event
from lensq.v1.sampler_pb2_grpc import SamplerServiceStub
from tests.support.serving import USERS, fetch, make_shop, metric, running_sampler


def test_descriptions_swap_under_load_without_a_dropped_request(db_url):
    done = threading.Event()
    seen = [[] for _ in range(4)]

    def ask(address, versions):
        with Client(address) as client:
            while not done.is_set():
                answer = client.recommend(USERS[len(versions) % len(USERS)], explain=1)
                assert (len(answer.items), answer.strategy) == (10, "top")
                versions.append(answer.description)

    with running_sampler(make_shop(db_url)) as server, Store(db_url) as store, ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(ask, server.address, versions) for versions in seen]
        try:
            for version in range(2, 7):
                # The catalogue grows too, so that factors and items of different ages would not fit together.
                store.record([{"user": "u0", "item": f"new{version}"}])
                assert refit(store).version == version
                wait_until(
                    lambda version=version: (
                        any(c.done() for c in callers) or all(version in s[-1:] for s in seen)
                    ),
                    "every caller to get the new description",
                )
        finally:
            done.set()
        for caller in callers:
            caller.result()
    for versions in seen:
        assert versions == sorted(versions)
        assert set(versions) >= {2, 3, 4, 5, 6}


def test_shutdown_lets_a_call_in_progress_finish(shop):
    with running_sampler(shop) as server, grpc.insecure_channel(server.address) as channel:
        with Store(shop) as store, store.write():
            call = SamplerServiceStub(channel).Record.future(
                wire.RecordRequest(events=[Event(user="a", item="b")])
            )
            wait_until(lambda: metric(server.http, "lensq_requests_in_progress"), "the call to start")
            server.stop.set()
            wait_until(lambda: fetch(server.http, "/readyz")[0] == 503, "the sampler to be unready")
            assert fetch(server.http, "/healthz")[0] == 200
            assert not server.outcome.done()
        assert call.result().events == 1


def test_health_follows_the_database(postgres, postgres_url):
    with (
        running_sampler(make_shop(postgres_url)) as server,
        Client(server.address) as client,
        grpc.insecure_channel(server.address) as channel,
    ):

        def serving():
            health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
            return health.status == health.SERVING

        postgres.stop()
        try:
            wait_until(lambda: not serving(), "NOT_SERVING")
            wait_until(lambda: fetch(server.http, "/readyz")[0] == 503, "the sampler to be unready")
            with pytest.raises(UnavailableError) as raised:
                client.recommend("u1")
            status, page, _ = fetch(server.http, "/")
            assert (status, fetch(server.http, "/healthz")[0]) == (503, 200)
            assert metric(server.http, "lensq_store_up") == 0
            assert postgres.password not in page + str(raised.value)
        finally:
            postgres.start()
        wait_until(serving, "SERVING")
        assert client.recommend("u1").strategy == "top"


def test_workers_share_the_port_with_each_other_and_with_no_other_sampler(shop):
    with running_sampler(shop, workers=2) as server, ExitStack() as stack:
        for workers in (1, 2):
            with (
                pytest.raises(UnavailableError, match="in use"),
                running_sampler(shop, listen=server.address, workers=workers),
            ):
                pass

        # The kernel deals connections at random: all 30 go to one worker once in 500 million runs.
        clients = [stack.enter_context(Client(server.address)) for _ in range(30)]
        answers = [client.recommend("u1") for client in clients]
        assert all(answer == answers[0] for answer in answers)
        (child,) = multiprocessing.active_children()
        held = [c for c in psutil.Process(child.pid).net_connections() if c.status == psutil.CONN_ESTABLISHED]
        assert 0 < len(held) < 30
        assert metric(server.http, "lensq_requests_total", method="Recommend", code="OK") == 30
        assert metric(server.http, "lensq_request_seconds_bucket", method="Recommend", le="+Inf") == 30

        with Store(shop) as store:
            refit(store)
        wait_until(lambda: all(client.recommend("u1").description == 2 for client in clients), "the swap")
        wait_until(lambda: metric(server.http, "lensq_serving_description", worker="1") == 2, "the gauge")
    assert child.exitcode == 0


def test_the_death_of_a_worker_stops_the_sampler_with_a_reason(shop):
    with (
        pytest.raises(UnavailableError, match="ended with code -9"),
        running_sampler(shop, workers=2) as server,
    ):
        (child,) = multiprocessing.active_children()
        child.kill()
        wait_until(server.outcome.done, "the sampler to stop")


def test_no_worker_outlives_a_killed_sampler(shop, tmp_path):
    arguments = ("sampler", "--db", shop, "--listen", f"127.0.0.1:{free_port()}", "--workers", 2)
    with service(*arguments, log=tmp_path / "log") as sampler:
        sampler.wait_for_output("serving gRPC")
        children = psutil.Process(sampler.pid).children()
        sampler.kill()

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert children
    wait_until(lambda: all(map(gone, children)), "the workers to end")
