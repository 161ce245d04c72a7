"""A fault of the set-up holds its topic, loses nothing, and leaves the other topics alone."""

import json

import pytest

from harness.registry import Registry
from lensq.decoding.decoder import decoder_for
from lensq.decoding.topic_source import RegistrySettings, TopicSource
from lensq.events.fields import Fields
from lensq_stream.holds import RUN_LETTERS
from lensq_stream.poll import Poll, Span
from lensq_stream.settings import AgentSettings, KafkaSettings
from lensq_stream.topic import Topic
from lensq_stream.writer import TopicWriter
from tests.support.agents import running_agent
from tests.support.oracle import values
from tests.support.schemas import avro, record_of

GOOD, BAD = {"op": "add", "user": "u", "item": "i"}, {"uid": "u", "item": "i"}
RATING = record_of("Rating", op="string", user="string", item="string")


@pytest.fixture(scope="module")
def topic(kafka):
    with Topic(KafkaSettings(kafka.address, kafka.create_topic(2))) as opened:
        yield opened


@pytest.fixture
def registry():
    with Registry(flavour="karapace") as running:
        yield running


def encoded(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


class Feed:
    """Gives a writer what a consumer would: all that follows the database's offsets."""

    def __init__(self, store, topic, **settings):
        source = TopicSource(topic.name, **settings)
        self.writer = TopicWriter(store, topic, decoder_for(source), AgentSettings(sources=(source,)))
        self._log = {0: [], 1: []}

    def send(self, sent=(), others=()):
        """Returns the offsets of both partitions, and whether the topic is held."""
        poll = Poll()
        for (partition, log), new in zip(self._log.items(), (sent, others), strict=True):
            log += [
                (partition, at, 1_700_000_000_000, encoded(each), None)
                for at, each in enumerate(new, len(log))
            ]
            start = self.writer.offsets[partition]
            poll.spans[partition] = Span(start, len(log), 0)
            poll.records += log[start:]
        self.writer.write(poll)
        return self.writer.offsets[0], self.writer.offsets[1], bool(self.writer.hold)


def test_a_schema_that_cannot_be_read_holds_its_topic_while_another_goes_on(
    kafka, sqlite_store, registry, caplog
):
    held, other = kafka.create_topic(1), kafka.create_topic(1)
    record, producer = avro(registry, RATING)(GOOD), kafka.producer()
    sound, registry.schemas[1] = registry.schemas[1], {"schema": "{}"}

    def send(topic, *records):
        for each in records:
            producer.produce(topic, encoded(each))
        producer.flush()

    send(held, GOOD, record, GOOD, record)
    sources = TopicSource(held, registry=RegistrySettings(registry.url)), TopicSource(other)
    where = KafkaSettings(kafka.address, held)
    with running_agent(sqlite_store, where, sources=sources) as agent:
        agent.wait_until(
            lambda: f"topic {held} is held at offset 1 of partition 0" in caplog.text, "the hold"
        )
        assert "waiting: schema 1: it is not a valid Avro schema" in caplog.text
        for count in (1, 2):
            send(other, GOOD)
            agent.wait_until(lambda count=count: sqlite_store.offsets(other) == {0: count}, "the other topic")
        assert not agent.ready.wait(0.3) and sqlite_store.offsets(held) == {0: 1}

        registry.schemas[1] = sound
        agent.wait_until(agent.ready.is_set, "the hold to end")
    assert values(sqlite_store) == {("u", "i"): 6} and not sqlite_store.dead_letters(1)


def test_one_unknown_id_is_a_bad_record_but_a_second_is_a_missing_right(sqlite_store, topic, registry):
    record = avro(registry, RATING)(GOOD)
    registry.denying = True
    feed = Feed(sqlite_store, topic, registry=RegistrySettings(registry.url))
    assert feed.send([GOOD, b"\0\0\0\0\x63stray", GOOD]) == (3, 0, False)
    assert feed.send([GOOD, record, GOOD], [record]) == (4, 0, True)
    assert len(sqlite_store.dead_letters(9)) == 1


@pytest.mark.parametrize("on_fault", ["hold", "dead-letter"])
def test_a_registry_that_refuses_a_subject_is_waited_for(sqlite_store, topic, registry, on_fault):
    record = avro(registry, RATING)(GOOD)
    registry.flavour, registry.denying = "confluent", True
    feed = Feed(sqlite_store, topic, registry=RegistrySettings(registry.url), on_fault=on_fault)
    assert feed.send([record]) == feed.send() == (0, 0, True)
    registry.denying = False
    assert feed.send() == (1, 0, False)


def test_a_run_of_refused_records_is_held_at_its_start(sqlite_store, topic, caplog):
    feed, half = Feed(sqlite_store, topic), [BAD] * (RUN_LETTERS // 2)
    assert feed.send([GOOD, *half], half) == feed.send() == (1, 0, True)
    assert "1,000 events in a row were refused, the last as: user is missing" in caplog.text
    assert not sqlite_store.dead_letters(1)


def test_an_operator_may_go_on_regardless(sqlite_store, topic):
    feed = Feed(sqlite_store, topic, on_fault="dead-letter")
    assert feed.send([BAD] * RUN_LETTERS) == (RUN_LETTERS, 0, False)
    assert sqlite_store.status().rejected == RUN_LETTERS


def test_a_run_counts_across_polls_and_ends_with_a_good_record(sqlite_store, topic):
    feed, almost = Feed(sqlite_store, topic), [BAD] * (RUN_LETTERS - 1)
    assert feed.send([*almost, [BAD, GOOD], *almost]) == (2 * RUN_LETTERS - 1, 0, False)
    assert feed.send([BAD]) == (2 * RUN_LETTERS - 1, 0, True)


def test_events_that_the_type_map_skips_make_no_run(sqlite_store, topic):
    sqlite_store.set_types({"buy": 1})
    assert Feed(sqlite_store, topic).send([BAD | {"type": "page"}] * RUN_LETTERS) == (RUN_LETTERS, 0, False)


def change(op, stars, at="2020-01-01"):
    return {"op": op, "after": {"user": "u", "item": "i", "value": stars, "at": at}}


def test_a_change_that_cannot_be_followed_holds_a_table(sqlite_store, topic):
    feed = Feed(sqlite_store, topic, format="debezium")
    assert feed.send([change("c", 1), change("u", "LQ=="), change("u", 3)]) == (1, 0, True)
    assert values(sqlite_store) == {("u", "i"): 1} and not sqlite_store.dead_letters(1)


@pytest.mark.parametrize("at_once", [False, True])
def test_a_second_snapshot_wins_over_the_changes_before_it(sqlite_store, topic, at_once):
    feed = Feed(sqlite_store, topic, format="debezium", fields=Fields(time="at"))
    changes = change("r", 1), change("u", 2), change("r", 3, "2019-01-01")
    for sent in [changes] if at_once else zip(changes):
        feed.send(sent)
    assert values(sqlite_store) == {("u", "i"): 3}


def test_dead_letters_and_skipped_types_are_logged_sparingly(sqlite_store, topic, caplog, monkeypatch):
    sqlite_store.set_types({"buy": 1})
    feed = Feed(sqlite_store, topic)
    for _ in range(3):
        feed.send([BAD, GOOD | {"type": "buy"}, GOOD | {"type": "purchse"}, BAD | {"type": "purchse"}])
    skipped, first = caplog.messages
    assert "'purchse'" in skipped and "letters (1)" in first and first.endswith("user is missing")
    monkeypatch.setattr("lensq_stream.progress._WARN_SECONDS", 0)
    feed.send()
    assert "letters (2)" in caplog.messages[2]
