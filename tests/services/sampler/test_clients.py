"""What the clients do with several samplers, with one that is away, and under asyncio."""

import asyncio
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.processes import free_port, wait_until
from lensq import AsyncClient, Client, Store
from lensq.client.connection import Attempt
from lensq.errors import InvalidInputError, LimitError, UnavailableError
from tests.support.serving import USERS, running_sampler

EVENT = {"op": "add", "user": "retried", "item": "i1"}


class Awaited:
    """An AsyncClient behind blocking methods, so that one test serves both clients."""

    def __init__(self, *args, **settings):
        self._client, self._runner = AsyncClient(*args, **settings), asyncio.Runner()

    def __getattr__(self, name):
        return lambda *args, **kwargs: self._runner.run(getattr(self._client, name)(*args, **kwargs))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
        self._runner.close()


@pytest.fixture(params=[Client, Awaited])
def connect(request):
    return request.param


@pytest.fixture
def failures(monkeypatch):
    """The address of each attempt that failed."""
    addresses, failed = [], Attempt.failed

    def noted(attempt, failure):
        addresses.append(attempt.route.address)
        return failed(attempt, failure)

    monkeypatch.setattr(Attempt, "failed", noted)
    return addresses


def nowhere():
    return f"127.0.0.1:{free_port()}"


def test_both_clients_have_the_same_methods():
    def methods(owner):
        found = inspect.getmembers(owner, inspect.isfunction)
        return {name: inspect.signature(each).parameters for name, each in found if name[0] != "_"}

    assert "recommend" in methods(Client)
    assert methods(AsyncClient) == methods(Client)


def test_calls_under_asyncio_overlap_and_give_the_same_answers(server, client):
    async def ask():
        async with AsyncClient(server.address) as other:
            answers = await asyncio.gather(*(other.recommend(user, 3, explain=1) for user in USERS))
            return answers, [user async for user in other.users()]

    assert asyncio.run(ask()) == (client.recommend_many(USERS, 3, explain=1), list(client.users()))


def test_calls_take_turns_among_samplers(connect, server, tmp_path):
    with running_sampler(tmp_path / "empty.db") as empty, connect([server.address, empty.address]) as both:
        described = [both.status().description for _ in range(6)]
    assert described.count(1) == described.count(None) == 3


def test_a_read_passes_over_a_sampler_that_is_away(connect, server, client, failures):
    away = nowhere()
    with connect([away, server.address]) as both:
        assert [both.recommend("u1") for _ in range(2)] == [client.recommend("u1")] * 2
    assert failures == [away]


def test_only_a_write_with_a_request_id_is_retried(connect, failures):
    with connect(nowhere(), retries=2) as client:
        for request_id, attempts in ((None, 1), ("once", 3)):
            failures.clear()
            with pytest.raises(UnavailableError, match="is unavailable"):
                client.record([EVENT], request_id=request_id)
            assert len(failures) == attempts


def test_a_refusal_is_not_retried(connect, server, failures):
    with connect(server.address, retries=3) as client:
        with pytest.raises(InvalidInputError, match="index must be below"):
            client.component(500)
        with pytest.raises(LimitError, match="count × users"):
            client.recommend_many(USERS * 200, 10_000)
    assert len(failures) == 2


def test_retries_outlast_a_restart_and_apply_a_write_once(connect, shop, failures):
    address, answered = nowhere(), threading.Event()

    def come_up_late():
        wait_until(lambda: failures, "a failed attempt")
        with running_sampler(shop, listen=address):
            answered.wait(120)

    with ThreadPoolExecutor(1) as pool, connect(address, retries=100, timeout=120) as client:
        pool.submit(come_up_late)
        try:
            client.record([EVENT], request_id="once")
        finally:
            answered.set()
    with Store(shop) as store:
        assert store.read_row("retried")[1].values.tolist() == [1]


def test_the_timeout_bounds_the_retries(connect, failures):
    with connect(nowhere(), retries=10**6, timeout=0.5) as client, pytest.raises(UnavailableError):
        client.status()
    # The pauses alone pass the timeout by then.
    assert 1 <= len(failures) <= 4


@pytest.mark.parametrize("settings", [{"address": []}, {"address": ["a:1", "http://b"]}, {"retries": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(InvalidInputError, match=next(iter(settings))):
        Client(**settings)
