"""Topics that other programs wrote, and the lag as Kafka's own tool shows it."""

import json
import time

from harness.processes import wait_until
from tests.support.agents import group_offsets
from tests.support.oracle import values
from tests.support.raw_kafka import read_by_librdkafka

CODECS = ("gzip", "snappy", "lz4", "zstd")


def add(user, value=1):
    return json.dumps({"op": "add", "user": user, "item": "i", "value": value})


def lag(trial):
    """The sum of the LAG column of kafka-consumer-groups.sh."""
    tool = "org.apache.kafka.tools.consumer.group.ConsumerGroupCommand"
    table = trial.kafka.tool(
        tool, "--bootstrap-server", trial.kafka.address, "--describe", "--group", trial.group
    )
    return sum(int(line.split()[5]) for line in table.splitlines() if line.startswith(trial.group))


def test_librdkafka_with_each_codec(postgres_trial):
    trial = postgres_trial
    for codec in CODECS:
        trial.workload.produce(300, {"compression.type": codec})
    trial.finish(trial.agent())


def test_javas_console_producer_with_each_codec(sqlite_trial):
    trial = sqlite_trial
    agent = trial.agent()
    for codec in CODECS:
        where = ("--bootstrap-server", trial.kafka.address, "--topic", trial.topic)
        lines = "".join(f"{add(codec, value)}\n" for value in range(100))
        trial.kafka.tool(
            "org.apache.kafka.tools.ConsoleProducer", *where, "--compression-codec", codec, stdin=lines
        )
    agent.wait_until(lambda: sum(trial.offsets().values()) == 400, "every record")
    assert values(trial.store) == {(codec, "i"): sum(range(100)) for codec in CODECS}


def test_only_committed_transactions_count_and_their_markers_leave_no_lag(sqlite_trial):
    trial = sqlite_trial
    producer = trial.kafka.producer({"transactional.id": trial.topic})
    producer.init_transactions()

    def begin(value):
        producer.begin_transaction()
        for _ in range(50):
            producer.produce(trial.topic, add("u", value), partition=0)
        producer.flush()

    agent = trial.agent()
    for value, end in [(1, producer.commit_transaction), (100, producer.abort_transaction)] * 2:
        begin(value)
        end()
    begin(10_000)
    agent.wait_until(lambda: trial.offsets().get(0) == 4 * 51, "the agent to reach the open transaction")
    assert values(trial.store) == {("u", "i"): 100}

    producer.abort_transaction()
    agent.wait_until(lambda: group_offsets(trial.kafka, trial.group).get(0) == 5 * 51, "the last marker")
    assert values(trial.store) == {("u", "i"): 100}


def test_a_compacted_topic_with_gaps_in_its_offsets(postgres_trial):
    trial = postgres_trial
    config = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    trial.topic = trial.kafka.create_topic(1, config=config)
    producer = trial.kafka.producer()
    keys = [f"u{number}" if number % 10 == 5 else "often" for number in range(500)]
    for number, key in enumerate(keys):
        producer.produce(trial.topic, add(key, number), key)
    producer.flush()
    # Kafka never compacts the newest segment, so a later record has to begin another.
    producer.produce(trial.topic, add("last"), "last", timestamp=int(time.time() * 1000) + 1000)
    producer.flush()
    wait_until(lambda: len(read_by_librdkafka(trial.kafka, trial.topic, 501)) == 52, "compaction")

    agent = trial.agent()
    agent.wait_until(lambda: trial.offsets() == {0: 501}, "the end of the topic")
    assert values(trial.store) == {(key, "i"): number for number, key in enumerate(keys)} | {("last", "i"): 1}


def test_kafkas_own_tool_shows_the_true_lag(sqlite_trial):
    trial = sqlite_trial
    agent = trial.agent()
    trial.wait_for_progress(agent)
    trial.stop(agent)
    trial.workload.produce(123)
    assert lag(trial) == trial.backlog() >= 123

    agent = trial.agent()
    agent.wait_until(lambda: group_offsets(trial.kafka, trial.group) == trial.workload.ends(), "the report")
    assert lag(trial) == trial.backlog() == 0
