"""The agent's place in its group, past timers that are set short here. The soak waits out the real ones."""

import asyncio
import signal
import time

import pytest
from aiokafka.consumer.group_coordinator import GroupCoordinator

from harness.workload import Workload
from lensq.store import Store
from lensq_stream import driver
from lensq_stream.consumer import Consumer
from lensq_stream.settings import KafkaSettings
from tests.support.agents import running_agent
from tests.support.oracle import values

QUICK = {"session_timeout": 2, "max_poll_interval": 2}


@pytest.fixture
def where(kafka):
    return KafkaSettings(kafka.address, kafka.create_topic(1))


@pytest.fixture
def goes_on(kafka, sqlite_store, where):
    """Checks that the agent reads new events, and is ready."""
    workload = Workload(kafka, where.topic, 1, seed=1)

    def check(agent):
        workload.produce(20)
        agent.wait_until(lambda: sqlite_store.offsets(where.topic) == workload.ends(), "the agent to go on")
        assert values(sqlite_store) == workload.expected().ratings
        agent.wait_until(agent.ready.is_set, "the agent to be ready")

    check.produce = workload.produce
    return check


def members(kafka, group):
    admin = kafka.admin()
    return len(admin.describe_consumer_groups([group])[group].result().members)


def test_an_agent_that_is_held_up_leaves_its_group_and_comes_back(kafka, sqlite_store, where, goes_on):
    with Store(sqlite_store.location) as own, running_agent(own, where, group=where.topic, **QUICK) as agent:
        goes_on(agent)
        with sqlite_store.write():
            goes_on.produce(20)
            agent.wait_until(lambda: members(kafka, where.topic) == 0, "the agent to leave")
            agent.wait_until(lambda: not agent.ready.is_set(), "the agent to be unready")
            assert agent.ready.alive
        goes_on(agent)
        goes_on(agent)


def test_an_agent_goes_on_if_its_group_rebalances_just_as_it_leaves(
    sqlite_store, where, goes_on, monkeypatch, caplog
):
    leave, interrupted = GroupCoordinator._maybe_leave_group, []

    async def leave_slowly(coordinator):
        monkeypatch.setattr(GroupCoordinator, "_maybe_leave_group", leave)
        coordinator.request_rejoin()
        try:
            await asyncio.Event().wait()
        finally:
            interrupted.append(True)

    with Store(sqlite_store.location) as own, running_agent(own, where, **QUICK) as agent:
        goes_on(agent)
        with sqlite_store.write():
            monkeypatch.setattr(GroupCoordinator, "_maybe_leave_group", leave_slowly)
            goes_on.produce(20)
            agent.wait_until(lambda: interrupted, "the rebalance to interrupt the leaving")
        goes_on(agent)
    assert "joining the group again" not in caplog.text


def test_an_agent_starts_again_if_a_task_of_its_client_is_cancelled(
    sqlite_store, where, goes_on, monkeypatch, caplog
):
    readers, start = [], Consumer.start

    async def noting(reader):
        await start(reader)
        readers.append(reader)

    monkeypatch.setattr(Consumer, "start", noting)
    with running_agent(sqlite_store, where, session_timeout=2) as agent:
        goes_on(agent)
        task = readers[0]._coordinator._coordination_task
        task.get_loop().call_soon_threadsafe(task.cancel)
        agent.wait_until(lambda: "joining the group again" in caplog.text, "the warning")
        goes_on(agent)


def test_a_standby_takes_over_however_long_it_has_waited(kafka, sqlite_store, where, goes_on, monkeypatch):
    def start(name):
        # The one partition goes to the member whose id sorts first.
        monkeypatch.setattr(KafkaSettings, "client_options", lambda *_, **__: options | {"client_id": name})
        return running_agent(sqlite_store, where, group=where.topic, **QUICK)

    options = where.client_options()
    with start("standby") as standby:
        goes_on(standby)
        with start("active") as active:
            active.wait_until(active.ready.is_set, "the other to join")
            goes_on(active)
            time.sleep(2 * QUICK["max_poll_interval"])
            standby.wait_until(standby.ready.is_set, "the standby to be ready")
        goes_on(standby)


def test_an_agent_whose_broker_is_silent_is_alive_and_not_ready(kafka, sqlite_store, where, goes_on):
    with running_agent(sqlite_store, where, stall_seconds=3, **QUICK) as agent:
        goes_on(agent)
        kafka.process.send(signal.SIGSTOP)
        try:
            agent.wait_until(lambda: not agent.ready.is_set(), "the agent to be unready")
            time.sleep(4)
            assert agent.ready.alive and not agent.ready.is_set()
        finally:
            kafka.process.send(signal.SIGCONT)
        goes_on(agent)


def test_an_agent_whose_connections_fall_silent_says_so_and_makes_new_ones(
    kafka, sqlite_store, where, goes_on
):
    proxied = KafkaSettings(kafka.proxied_address, where.topic)
    with running_agent(sqlite_store, proxied, stall_seconds=2, **QUICK) as agent:
        goes_on(agent)
        kafka.proxy.silence()
        agent.wait_until(lambda: not agent.ready.is_set(), "the agent to be unready")
        goes_on(agent)


def test_an_agent_that_faust_starves_says_so_and_starts_again(
    sqlite_store, where, goes_on, monkeypatch, caplog
):
    consumers, create = [], driver._Consumer.__init__

    def noting(self, *arguments, **options):
        create(self, *arguments, **options)
        consumers.append(self)

    monkeypatch.setattr(driver._Consumer, "__init__", noting)
    with running_agent(sqlite_store, where, stall_seconds=2, session_timeout=2) as agent:
        goes_on(agent)
        consumers[-1].loop.call_soon_threadsafe(consumers[-1].stop_flow)
        agent.wait_until(lambda: not agent.ready.is_set(), "the agent to be unready")
        agent.wait_until(lambda: "no poll reaches the agent; joining" in caplog.text, "the warning")
        goes_on(agent)


def test_a_deleted_topic_is_not_created_again(kafka, sqlite_store, where, goes_on, caplog):
    with running_agent(sqlite_store, where, stall_seconds=2) as agent:
        goes_on(agent)
        kafka.delete_topic(where.topic)
        agent.wait_until(lambda: f"topic {where.topic} does not exist" in caplog.text, "the warning")
        time.sleep(2)
        assert where.topic not in kafka.admin().list_topics().topics
        assert not agent.ready.is_set()
