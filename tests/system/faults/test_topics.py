"""Several topics in one agent, each written in its own way, and each event counted once."""

import json

import pytest

from harness.processes import lensq, service
from lensq.v1 import event_pb2
from tests.support.oracle import values

ROUNDS, RECORDS = 2, 400


@pytest.mark.parametrize(
    ("command", "db_url"), [("agent", "postgres"), ("serve", "sqlite")], indirect=["db_url"]
)
def test_views_orders_plays_and_a_catalogue_count_once_through_sigkills(
    kafka, store, db_url, command, tmp_path
):
    views, orders, plays, catalogue = topics = [kafka.create_topic(2) for _ in range(4)]
    (config := tmp_path / "lensq.toml").write_text(f"""
        types = "view=1,buy=8"
        [topics.{views}]
        user-field = "visitor.id"
        item-field = "page"
        event-type = "view"
        [topics.{orders}]
        item-field = "sku"
        value-field = "quantity"
        event-type = "buy"
        [topics.{plays}]
        format = "protobuf"
        op = "add"
        [topics.{catalogue}]
    """)
    flags = ["--db", db_url, "--kafka", kafka.address, "--config", config]
    flags += ["--batch-records", 50, "--session-timeout", 2]
    flags += ["--listen", "127.0.0.1:0", "--min-events", 10**6] if command == "serve" else []
    producer = kafka.producer()

    def read():
        return sum(sum(store.offsets(topic).values()) for topic in topics)

    for round_ in range(1, ROUNDS + 1):
        for number in range(RECORDS):
            user = f"u{number % 4}"
            producer.produce(views, json.dumps({"visitor": {"id": user}, "page": "i"}))
            producer.produce(orders, json.dumps({"user": user, "sku": "i", "quantity": 2}))
            producer.produce(plays, event_pb2.Event(user=user, item="i", value=0.5).SerializeToString())
        producer.produce(catalogue, json.dumps({"op": "item", "item": "i", "title": f"take {round_}"}), "i")
        producer.flush()
        enough = read() + 1 if round_ < ROUNDS else ROUNDS * (3 * RECORDS + 1)
        with service(command, *flags, log=tmp_path / "log") as process:
            process.wait_until(lambda enough=enough: read() >= enough, "the topics to be read")

    each = ROUNDS * RECORDS / 4 * (1 + 2 * 8 + 0.5)
    assert values(store) == {(f"u{number}", "i"): each for number in range(4)}
    assert [item.title for item in store.catalogue_since(0)] == [f"take {ROUNDS}"]
    assert store.status().rejected == 0


def test_a_typed_topic_is_refused_without_a_type_map(kafka, tmp_path):
    flags = ("--db", tmp_path / "l.db", "--kafka", kafka.address, "--topic", kafka.create_topic(1))
    refused = lensq("agent", *flags, "--event-type", "view", check=False)
    assert refused.returncode == 1 and "need --types" in refused.stderr
