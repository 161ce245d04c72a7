"""The same backlog of generated events in each format, from a real broker through the agent into SQLite."""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from io import BytesIO
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka.schema_registry import Schema
from fastavro import parse_schema, schemaless_writer

from harness.kafka import Kafka
from harness.processes import service
from harness.registry import Registry
from lensq.store import Store

_FIELDS = {
    "user": "string",
    "item": "string",
    "value": ["null", "double"],
    "timestamp": {"type": "long", "logicalType": "timestamp-millis"},
}
_SCHEMA = {"type": "record", "name": "Rating", "fields": [{"name": k, "type": v} for k, v in _FIELDS.items()]}

Writer = Callable[[dict], bytes]


def as_json(event: dict) -> bytes:
    stamp = datetime.fromtimestamp(event["timestamp"] / 1000, UTC).isoformat()
    return json.dumps(event | {"timestamp": stamp}).encode()


def as_avro(registry: Registry) -> Writer:
    number = registry.client().register_schema("ratings-value", Schema(json.dumps(_SCHEMA), "AVRO"))
    schema = parse_schema(_SCHEMA)

    def write(event: dict) -> bytes:
        schemaless_writer(body := BytesIO(), schema, event)
        return b"\0" + number.to_bytes(4) + body.getvalue()

    return write


def produce(kafka: Kafka, write: Writer, events: int) -> str:
    generator = np.random.default_rng(0)
    users, items = generator.integers(events // 20, size=events), generator.zipf(1.2, events) % 50_000
    topic, producer = kafka.create_topic(4), kafka.producer()
    for at, (user, item) in enumerate(zip(users.tolist(), items.tolist(), strict=True)):
        event = {"user": f"u{user}", "item": f"i{item}", "value": at % 5 + 1.0, "timestamp": 17 * 10**11 + at}
        producer.produce(topic, write(event), f"u{user}")
        if at % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def ingest(db: Path, events: int, *flags: str) -> tuple[float, float]:
    """Events a second, and a second of the agent's CPU, from after the commit that loads the kernels."""
    log = db.with_suffix(".log")
    with Store(db) as store, service("agent", "--db", db, *flags, log=log) as agent:

        def reach(count: int) -> np.ndarray:
            reached = agent.wait_until(
                lambda: (now := store.state().events) >= count and now, "the events", 600
            )
            return np.array([reached, time.perf_counter(), sum(psutil.Process(agent.pid).cpu_times()[:2])])

        count, seconds, cpu = -reach(1) + reach(events)
        assert store.state().rejected == 0
    return count / seconds, count / cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=600_000)
    events = parser.parse_args().events
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka, Registry() as registry:
        rates = {}
        for kind, write, flags in (
            ("json", as_json, ()),
            ("avro", as_avro(registry), ("--registry", registry.url)),
        ):
            where = "--kafka", kafka.address, "--topic", produce(kafka, write, events)
            rates[kind] = ingest(Path(name) / f"{kind}.db", events, *where, "--format", kind, *flags)
    for unit, avro, plain in zip(("s", "CPU s"), rates["avro"], rates["json"], strict=True):
        print(
            f"| Kafka → tree, Avro | {avro:,.0f} events/{unit} | {plain:,.0f}, JSON | {avro / plain:.2f}× |"
        )


if __name__ == "__main__":
    main()
