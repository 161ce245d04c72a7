"""The agent and its overrides of Faust, against a real broker."""

import json
import logging
import socket

import psutil
import pytest
from confluent_kafka.admin import NewPartitions
from prometheus_client import REGISTRY

from harness.workload import Workload
from lensq.decoding.topic_source import TopicSource
from lensq.errors import InvalidInputError
from lensq.events.fields import Fields
from lensq.store import Store
from lensq_stream import consumer, driver
from lensq_stream.settings import KafkaSettings
from lensq_stream.writer import TopicWriter
from tests.support.agents import group_offsets, running_agent
from tests.support.oracle import values


@pytest.fixture
def where(kafka):
    return KafkaSettings(kafka.address, kafka.create_topic(3))


@pytest.fixture
def workload(kafka, where):
    return Workload(kafka, where.topic, 3, seed=1)


@pytest.fixture
def polls(monkeypatch):
    """The number of records in each poll that reaches the writer."""
    sizes, write = [], TopicWriter.write

    def counting(self, poll):
        sizes.append(len(poll.records))
        write(self, poll)

    monkeypatch.setattr(TopicWriter, "write", counting)
    return sizes


def catch_up(agent, store, where, workload):
    agent.wait_until(lambda: store.offsets(where.topic) == workload.ends(), "the agent to catch up")
    assert (values(store), store.status().rejected) == workload.expected()


def test_reads_a_backlog_then_new_events_and_reports_them(kafka, store, where, workload, polls):
    def metric(name, **labels):
        return REGISTRY.get_sample_value(f"lensq_agent_{name}", labels)

    def stored_lags():
        return [lag for lag, _ in json.loads(store.setting("lag") or "{}").get(where.topic, {}).values()]

    events, letters = metric("events_total"), metric("dead_letters_total")
    workload.produce(5000)
    with running_agent(store, where) as agent:
        catch_up(agent, store, where, workload)
        assert max(polls) == 5000
        workload.produce(10)
        catch_up(agent, store, where, workload)
        agent.wait_until(lambda: stored_lags() == [0, 0, 0], "the stored lag to reach zero")
        assert agent.ready.is_set()
        assert metric("lag", topic=where.topic, partition="2") == 0

    assert not agent.ready.is_set()
    assert group_offsets(kafka, store.setting("group")) == workload.ends()
    assert metric("events_total") - events == store.status().events
    assert metric("dead_letters_total") - letters == workload.expected().rejected > 0


def test_a_retired_topic_leaves_the_stored_lag(sqlite_store, where):
    with sqlite_store.write() as tx:
        tx.set_setting("lag", json.dumps({"retired": {"0": [5, 0]}}))
    with running_agent(sqlite_store, where) as agent:
        agent.wait_until(lambda: where.topic in sqlite_store.setting("lag"), "a report")
    assert list(json.loads(sqlite_store.setting("lag"))) == [where.topic]


def test_a_backlog_is_read_in_polls_of_bounded_count(sqlite_store, where, workload, polls):
    workload.produce(5000)
    with running_agent(sqlite_store, where, batch_records=700) as agent:
        catch_up(agent, sqlite_store, where, workload)
    assert max(polls) == 700


def test_a_compressed_backlog_is_read_in_polls_of_bounded_size(kafka, sqlite_store, where, polls):
    producer = kafka.producer({"compression.type": "zstd"})
    for number in range(1000):
        producer.produce(where.topic, json.dumps({"user": "u", "item": number}) + " " * 100_000, partition=0)
    producer.flush()
    with running_agent(sqlite_store, where) as agent:
        agent.wait_until(lambda: sqlite_store.status().ratings == 1000, "every rating")
    assert max(polls) * 100_000 < 1.5 * consumer.POLL_BYTES


def test_a_message_that_faust_drops_is_read_again(sqlite_store, where, workload, monkeypatch):
    dropped, create = [], driver._Consumer.__init__

    def lossy(self, transport, callback, **options):
        async def deliver(message):
            if message.value.polls[where.topic].records and not dropped:
                dropped.append(message)
            else:
                await callback(message)

        create(self, transport, deliver, **options)

    monkeypatch.setattr(driver._Consumer, "__init__", lossy)
    workload.produce(300)
    with running_agent(sqlite_store, where, batch_records=100) as agent:
        catch_up(agent, sqlite_store, where, workload)
    assert dropped


def test_the_groups_offsets_are_never_trusted(sqlite_store, tmp_path, where, workload):
    workload.produce(200)
    with Store(tmp_path / "other.db") as other:
        for store in (other, sqlite_store):
            with running_agent(store, where, group=where.topic) as agent:
                catch_up(agent, store, where, workload)


def test_two_databases_each_get_the_whole_topic_by_default(sqlite_store, tmp_path, where, workload):
    with (
        Store(tmp_path / "other.db") as other,
        running_agent(sqlite_store, where) as first,
        running_agent(other, where) as second,
    ):
        first.wait_until(lambda: first.ready.is_set() and second.ready.is_set(), "both to join")
        workload.produce(200)
        catch_up(first, sqlite_store, where, workload)
        catch_up(second, other, where, workload)


def test_waits_for_its_topic_and_finds_new_partitions(kafka, sqlite_store, caplog):
    where = KafkaSettings(kafka.address, "made-late")
    workload = Workload(kafka, where.topic, 2, seed=2)
    with caplog.at_level(logging.WARNING), running_agent(sqlite_store, where) as agent:
        agent.wait_until(lambda: "topic made-late does not exist" in caplog.text, "the warning")
        assert not agent.ready.is_set()
        kafka.create_topic(1, name=where.topic)
        agent.wait_until(agent.ready.is_set, "the agent to join")
        admin = kafka.admin()
        admin.create_partitions([NewPartitions(where.topic, 2)])[where.topic].result()
        agent.wait_until(
            lambda: len(admin.list_topics().topics[where.topic].partitions) == 2, "the partition"
        )
        workload.produce(100)
        catch_up(agent, sqlite_store, where, workload)


def test_maps_fields_and_dead_letters_a_null_value(kafka, sqlite_store, where):
    producer = kafka.producer()
    play = json.dumps({"actor": {"id": 7}, "track": "t"})
    for value in (play, None, play):
        producer.produce(where.topic, value, key="k", partition=1, timestamp=1_700_000_000_123)
    producer.flush()
    source = TopicSource(where.topic, Fields(user="actor.id", item="track"), op="add")
    with running_agent(sqlite_store, where, sources=(source,)) as agent:
        agent.wait_until(lambda: sqlite_store.offsets(where.topic).get(1) == 3, "three records")

    assert values(sqlite_store) == {("7", "t"): 2.0}
    assert sqlite_store.read_row("7")[1].times.tolist() == [1_700_000_000_123_000]
    ((_, letter),) = sqlite_store.dead_letters(10)
    assert (letter.origin.source, letter.origin.partition, letter.origin.offset) == (where.topic, 1, 1)


def test_ignores_fausts_environment_opens_no_port_and_writes_no_folder(
    sqlite_store, where, workload, tmp_path, monkeypatch
):
    def ports():
        connections = psutil.Process().net_connections()
        return {each.laddr for each in connections if each.status == psutil.CONN_LISTEN}

    (folder := tmp_path / "empty").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("BROKER_URL", "amqp://127.0.0.1")
    monkeypatch.setenv("APP_WEB_ENABLED", "true")
    before = ports()
    workload.produce(10)
    with running_agent(sqlite_store, where) as agent:
        catch_up(agent, sqlite_store, where, workload)
        assert ports() <= before
    assert not list(folder.iterdir())


def test_stops_while_it_waits_for_a_broker(sqlite_store, caplog):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        where = KafkaSettings(f"127.0.0.1:{unanswered.getsockname()[1]}", "ratings")
        with running_agent(sqlite_store, where) as agent:
            agent.wait_until(lambda: caplog.messages, "a warning")
    assert caplog.messages == [f"waiting: cannot reach Kafka at {where.servers}: Connection refused"]


def test_a_session_timeout_that_the_broker_refuses_is_named(sqlite_store, where):
    with (
        pytest.raises(InvalidInputError, match="--session-timeout is outside the range"),
        running_agent(sqlite_store, where, session_timeout=600) as agent,
    ):
        agent.wait_until(agent.ready.is_set, "a refusal")
