import json
import os
import socket

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from harness.processes import wait_until
from lensq.errors import InvalidInputError, UnavailableError
from lensq.events.builder import batch_of
from lensq_stream.producer import publish
from lensq_stream.settings import KafkaSettings


def read(kafka, topic, count):
    consumer = Consumer({"bootstrap.servers": kafka.address, "group.id": "reader", "log_level": 0})
    partitions = consumer.list_topics().topics[topic].partitions
    consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in partitions])
    records = []
    wait_until(lambda: records.extend(consumer.consume(count, 0.1)) or len(records) >= count, "the records")
    consumer.close()
    return records


def test_creates_the_topic_and_keeps_each_users_events_in_one_partition_in_order(kafka):
    events = [{"user": f"é{n % 50}", "item": "i", "value": n} for n in range(25_000)]
    batches = [batch_of(events[:100]), batch_of(events[100:])]
    assert publish(batches, KafkaSettings(kafka.address, "published"), partitions=5) == len(events)

    by_key = {}
    for record in read(kafka, "published", len(events)):
        by_key.setdefault((record.key().decode(), record.partition()), []).append(json.loads(record.value()))
    assert len(by_key) == 50
    assert {partition for _, partition in by_key} == set(range(5))
    for (user, _), sent in by_key.items():
        assert [(e["user"], e["value"]) for e in sent] == [
            (user, n) for n in range(int(user[1:]), 25_000, 50)
        ]


def test_a_record_that_the_broker_refuses_is_an_error(kafka):
    topic = kafka.create_topic(1, config={"max.message.bytes": "200"})
    batch = batch_of([{"op": "item", "item": "i", "title": os.urandom(1000).hex()}])
    with pytest.raises(InvalidInputError, match=r"TooLarge.*the first 0 events were published"):
        publish([batch], KafkaSettings(kafka.address, topic))


def test_a_broker_that_is_down_is_an_error():
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unanswered.getsockname()[1]}"
        with pytest.raises(UnavailableError, match=f"cannot reach Kafka at {address}: Connection refused"):
            publish([], KafkaSettings(address, "ratings"))
