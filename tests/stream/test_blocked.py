"""No record or batch blocks a partition: it is read, dead-lettered, or named with a flag to skip it."""

import json
import struct
import time
from contextlib import ExitStack

import cramjam
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.processes import wait_until
from lensq.errors import LensqError, StoreError
from lensq.store import Store, schema
from lensq_stream import record_batches
from lensq_stream.settings import KafkaSettings, Skip
from tests.support import raw_kafka
from tests.support.agents import running_agent
from tests.support.oracle import values

COMPRESSORS = {
    "none": bytes,
    "gzip": cramjam.gzip.compress,
    "snappy": cramjam.snappy.compress_raw,
    "zstd": cramjam.zstd.compress,
}


@pytest.fixture
def where(kafka):
    return KafkaSettings(kafka.address, kafka.create_topic(1))


def add(user):
    return json.dumps({"op": "add", "user": user, "item": "i"}).encode()


def read_to(end, store, where, **settings):
    with running_agent(store, where, **settings) as agent:
        agent.wait_until(lambda: store.offsets(where.topic) == {0: end}, "the end of the topic")
    return {user: value for (user, _), value in values(store).items()}


def letters(store):
    return {letter.origin.offset: letter for _, letter in store.dead_letters(100)}


@pytest.fixture
def overwrite(kafka, where):
    """Damages the broker's disk. It serves a segment as it is, with no check of its own."""
    with ExitStack() as repairs:

        def write(segment, at, data):
            with segment.open("r+b") as file:
                file.seek(at)
                file.write(data)

        def damage(old, new):
            (segment,) = kafka.segments(where.topic, 0)
            sound = segment.read_bytes()
            at = sound.index(old)
            # A later test restarts this broker, which refuses to start on a damaged log.
            repairs.callback(write, segment, at, sound[at : at + len(new)])
            write(segment, at, new)

        yield damage


def test_a_header_name_need_not_be_utf8(kafka, sqlite_store, where):
    headers = [("größe".encode("latin-1"), b"1"), (b"empty", None)]
    for codec, compress in COMPRESSORS.items():
        raw_kafka.send(kafka, where.topic, raw_kafka.batch([add(codec)] * 2, headers, codec, compress))
    assert len(raw_kafka.read_by_librdkafka(kafka, where.topic, 8)) == 8
    assert read_to(8, sqlite_store, where) == dict.fromkeys(COMPRESSORS, 2)


def test_the_cleaner_leaves_a_transactions_marker_empty(kafka, sqlite_store):
    config = {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0"}
    topic = kafka.create_topic(1, config=config | {"segment.ms": "200", "delete.retention.ms": "100"})

    def begin():
        producer = kafka.producer({"transactional.id": topic})
        producer.init_transactions()
        producer.begin_transaction()
        return producer

    left_open = begin()
    left_open.produce(topic, add("aborted"), "aborted")
    left_open.flush()
    begin().abort_transaction()
    plain, sent = kafka.producer(), []

    def marker_is_empty():
        sent.append(f"u{len(sent)}")
        plain.produce(topic, add(sent[-1]), sent[-1])
        plain.flush()
        time.sleep(0.2)
        try:
            first = kafka.segments(topic, 0)[0].read_bytes()
        except (FileNotFoundError, IndexError):
            return False
        return len(first) > 61 and first[22] & 0x20 and struct.unpack_from(">i", first, 57) == (0,)

    wait_until(marker_is_empty, "the cleaner")
    end = len(sent) + 2
    assert len(raw_kafka.read_by_librdkafka(kafka, topic, end)) == len(sent)
    assert read_to(end, sqlite_store, KafkaSettings(kafka.address, topic)) == dict.fromkeys(sent, 1)


def test_records_whose_checksum_is_wrong_are_dead_letters(kafka, sqlite_store, where, overwrite):
    for users in (["a"], ["bent", "b"], ["c"]):
        raw_kafka.send(kafka, where.topic, raw_kafka.batch([add(user) for user in users]))
    overwrite(b"bent", b"Bent")
    assert len(raw_kafka.read_by_librdkafka(kafka, where.topic, 4)) == 4

    assert read_to(4, sqlite_store, where) == {"a": 1, "c": 1}
    found = letters(sqlite_store)
    assert {offset: letter.payload for offset, letter in found.items()} == {1: add("Bent"), 2: add("b")}
    assert "checksum" in found[1].reason


def test_a_batch_that_unpacks_past_the_limit_is_a_dead_letter(kafka, sqlite_store, where, monkeypatch):
    monkeypatch.setattr(record_batches, "UNPACKED_BYTES", 2**20)
    for value in (add("vast") + b" " * 2**20, add("next")):
        raw_kafka.send(kafka, where.topic, raw_kafka.batch([value], (), "zstd", cramjam.zstd.compress))
    assert read_to(2, sqlite_store, where) == {"next": 1}
    assert "unpacks to more than the limit" in letters(sqlite_store)[0].reason


def test_bytes_that_no_client_can_read_are_named_with_the_flag_that_skips_them(
    kafka, sqlite_store, where, overwrite
):
    raw_kafka.send(kafka, where.topic, raw_kafka.batch([add("a")]))
    raw_kafka.send(kafka, where.topic, raw_kafka.batch([add("lost")] * 3, (), "gzip", cramjam.gzip.compress))
    raw_kafka.send(kafka, where.topic, raw_kafka.batch([add("b"), add("unwanted"), add("c")]))
    overwrite(b"\x1f\x8b\x08", b"junk")

    with pytest.raises(LensqError, match=f"cannot be read at offset 1: .* pass --skip {where.topic}:0:1-3 "):
        read_to(7, sqlite_store, where)
    assert sqlite_store.offsets(where.topic) == {0: 1}
    skip = Skip.parse(f"{where.topic}:0:1-3"), Skip.parse(f"{where.topic}:0:5")
    assert read_to(7, sqlite_store, where, skip=skip) == {"a": 1, "b": 1, "c": 1}
    assert letters(sqlite_store).keys() == {1, 5}


def test_an_offset_that_the_broker_cannot_serve_is_named_and_can_be_skipped(
    kafka, sqlite_store, where, caplog, overwrite
):
    sent = raw_kafka.batch([add("lost")])
    raw_kafka.send(kafka, where.topic, sent)
    overwrite(sent[:12], sent[:8] + bytes(4))
    with running_agent(sqlite_store, where, stall_seconds=1, session_timeout=1) as agent:
        named = f"does not serve topic {where.topic} partition 0 at offset 0"
        agent.wait_until(lambda: named in caplog.text, "the warning")
        assert not agent.ready.is_set()
    assert read_to(1, sqlite_store, where, skip=(Skip.parse(f"{where.topic}:0:0"),)) == {}


def test_records_larger_than_a_fetch_in_every_partition(kafka, sqlite_store):
    topic = kafka.create_topic(3, config={"max.message.bytes": str(2**25)})
    producer = kafka.producer({"message.max.bytes": 2**25})
    for partition in range(3):
        for value in (add("before"), b" " * 17 * 2**20, add("after")):
            producer.produce(topic, value, partition=partition)
            producer.flush()
    with running_agent(sqlite_store, KafkaSettings(kafka.address, topic)) as agent:
        agent.wait_until(lambda: sum(sqlite_store.offsets(topic).values()) == 9, "every record")
    assert values(sqlite_store) == {("before", "i"): 3, ("after", "i"): 3}
    assert sqlite_store.status().rejected == 3


@given(st.integers(0, 300), st.binary(min_size=1, max_size=4), st.sampled_from(sorted(COMPRESSORS)))
def test_damage_anywhere_in_a_batch_never_gives_a_wrong_record(position, junk, codec):
    sent = [add("a"), add("b"), add("c")]
    data = bytearray(raw_kafka.batch(sent, [(b"name", b"value")], codec, COMPRESSORS[codec]))
    position = 12 + position % (len(data) - 16)
    data[position : position + len(junk)] = junk
    found = list(record_batches.Fetched(("topic", 0), bytes(data), None, 0))
    assert found
    assert [each[3] for each in found if type(each) is tuple] in ([], sent)


def test_a_damaged_length_far_beyond_the_batch_does_not_crash_the_process():
    data = bytearray(raw_kafka.batch([add("a")]))
    # The record's key now claims 2⁴¹ bytes.
    data[65:72] = b"\x80" * 6 + b"\x01"
    (found,) = record_batches.Fetched(("topic", 0), bytes(data), None, 0)
    assert found.offsets == range(1)


def test_a_batch_that_passes_the_statement_timeout_is_split(kafka, postgres_url, where):
    with Store(postgres_url) as store, store.write() as tx:
        tx.session.run(f"""
            CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
                AS $$ BEGIN PERFORM pg_sleep(0.01); RETURN NEW; END $$;
            CREATE TRIGGER slow BEFORE INSERT ON {schema.users.name} FOR EACH ROW EXECUTE FUNCTION slow();
            ALTER DATABASE {postgres_url.rpartition("/")[2]} SET statement_timeout = '500ms'
        """)
    users = [f"u{number}" for number in range(120)]
    raw_kafka.send(kafka, where.topic, raw_kafka.batch([add(user) for user in users]))
    with Store(postgres_url) as store:
        assert read_to(120, store, where) == dict.fromkeys(users, 1)
        assert not letters(store)


def refuse(store, pattern):
    rule = f"CHECK (id NOT LIKE '{pattern}')"
    if not store.location.startswith("postgres"):
        when = f"WHEN NEW.id LIKE '{pattern}' BEGIN SELECT RAISE(ABORT, 'house_rule'); END"
        statement = f"CREATE TRIGGER house_rule BEFORE INSERT ON {schema.users.name} {when}"
    else:
        statement = f"ALTER TABLE {schema.users.name} ADD CONSTRAINT house_rule {rule}"
    with store.write() as tx:
        tx.session.run(statement)


def test_the_one_record_that_the_database_refuses_is_a_dead_letter(kafka, store, where):
    refuse(store, "u37")
    users = [f"u{number}" for number in range(100)]
    raw_kafka.send(kafka, where.topic, raw_kafka.batch([add(user) for user in users]))
    assert read_to(100, store, where) == {user: 1 for user in users if user != "u37"}
    ((offset, letter),) = letters(store).items()
    assert (offset, letter.payload) == (37, add("u37")) and "house_rule" in letter.reason


def test_a_database_that_refuses_every_record_ends_the_agent(kafka, sqlite_store, where):
    refuse(sqlite_store, "u%")
    raw_kafka.send(kafka, where.topic, raw_kafka.batch([add(f"u{number}") for number in range(100)]))
    with pytest.raises(StoreError, match="house_rule"):
        read_to(100, sqlite_store, where)
    assert sqlite_store.offsets(where.topic) == {0: len(letters(sqlite_store))} == {0: 20}
