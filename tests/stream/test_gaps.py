import pytest
from confluent_kafka import TopicPartition

from lensq_stream.gaps import GapError, reconcile
from lensq_stream.settings import KafkaSettings
from lensq_stream.topic import Topic


@pytest.fixture
def topic(kafka):
    """Partition 0 holds offsets 4 to 9, and partition 1 is empty."""
    name = kafka.create_topic(2)
    producer = kafka.producer()
    for _ in range(10):
        producer.produce(name, b"{}", partition=0)
    producer.flush()
    admin = kafka.admin()
    for deleted in admin.delete_records([TopicPartition(name, 0, 4)]).values():
        deleted.result()
    with Topic(KafkaSettings(kafka.address, name)) as opened:
        yield opened


def stop_at(store, topic, offset):
    reconcile(store, topic, "fail")
    with store.write() as tx:
        tx.set_offsets(topic.name, {0: offset})


@pytest.mark.parametrize("on_gap", ["fail", "latest"])
def test_a_new_database_starts_at_the_oldest_record(sqlite_store, topic, on_gap):
    reconcile(sqlite_store, topic, on_gap)
    assert sqlite_store.offsets(topic.name) == {0: 4, 1: 0}


@pytest.mark.parametrize("offset", [4, 10])
def test_either_end_of_the_partition_is_no_gap(sqlite_store, topic, offset):
    stop_at(sqlite_store, topic, offset)
    reconcile(sqlite_store, topic, "latest")
    assert sqlite_store.offsets(topic.name) == {0: offset, 1: 0}


@pytest.mark.parametrize(("on_gap", "resumed"), [("earliest", 4), ("latest", 10)])
@pytest.mark.parametrize(
    ("offset", "message"),
    [(3, "no longer has offsets 3 to 3"), (11, "ends at offset 10, but the database has read up to 11")],
)
def test_one_offset_beyond_either_end_is(sqlite_store, topic, offset, message, on_gap, resumed):
    stop_at(sqlite_store, topic, offset)
    with pytest.raises(GapError, match=f"topic {topic.name} partition 0 {message}"):
        reconcile(sqlite_store, topic, "fail")
    assert sqlite_store.offsets(topic.name)[0] == offset
    reconcile(sqlite_store, topic, on_gap)
    assert sqlite_store.offsets(topic.name) == {0: resumed, 1: 0}
