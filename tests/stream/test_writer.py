"""The comparison inside the transaction, given polls that a broker would only deliver after a fault."""

import pytest

from lensq.decoding.decoder import Decoder
from lensq_stream.gaps import topic_id_key
from lensq_stream.poll import Poll, Span
from lensq_stream.settings import AgentSettings, KafkaSettings
from lensq_stream.topic import Topic
from lensq_stream.writer import TopicChangedError, TopicWriter
from tests.support.oracle import values


@pytest.fixture
def topic(kafka):
    with Topic(KafkaSettings(kafka.address, kafka.create_topic(2))) as opened:
        yield opened


@pytest.fixture
def writer(store, topic):
    writer = TopicWriter(store, topic, Decoder(op="add"), AgentSettings())
    writer.write(poll(0, 5))
    return writer


def poll(start, end):
    records = [(0, offset, 0, b'{"user": "u", "item": "i"}', None) for offset in range(start, end)]
    return Poll({0: Span(start, end)}, records)


def test_a_poll_that_continues_the_database_is_applied(store, topic, writer):
    writer.write(poll(5, 8))
    assert values(store) == {("u", "i"): 8}
    assert writer.offsets == store.offsets(topic.name) == {0: 8, 1: 0}


@pytest.mark.parametrize(("start", "end"), [(0, 5), (3, 8), (6, 8)], ids=["replay", "overlap", "hole"])
def test_any_other_poll_is_dropped_and_the_next_starts_at_the_database(store, topic, writer, start, end):
    writer.offsets = {0: start}
    writer.write(poll(start, end))
    assert values(store) == {("u", "i"): 5}
    assert writer.offsets == store.offsets(topic.name) == {0: 5, 1: 0}


def test_a_backlog_of_showings_goes_on_in_smaller_transactions(store, writer, monkeypatch):
    monkeypatch.setattr("lensq_stream.writer._SHOWINGS", 10)
    for start in (5, 45):
        commits, shown = store.state().commits, b'{"op": "shown", "user": "u", "answer": "%d"}'
        records = [(0, offset, 0, shown % offset, None) for offset in range(start, start + 40)]
        writer.write(Poll({0: Span(start, start + 40)}, records))
    assert store.state().showings == 80 and store.state().commits - commits == 4


def test_a_poll_is_dropped_once_another_agent_has_moved_to_a_new_topic(store, topic, writer):
    with store.write() as tx:
        tx.set_setting(topic_id_key(topic.name), "another")
    with pytest.raises(TopicChangedError):
        writer.write(poll(5, 8))
    assert values(store) == {("u", "i"): 5}
