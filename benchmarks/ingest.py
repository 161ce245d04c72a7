"""From Kafka to the tree, beside a plain upserting consumer, on a real broker and durable databases.

Both start with the same generated users, and drain the same backlogs of JSON events, one to a record. Each
event is from a random user, which is the worst case for both.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import plain_consumer
from benchmarks.spread import spread
from benchmarks.synthetic import Population
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, service
from lensq.events.times import format_time, now_micros
from lensq.store import Store


def produce(kafka: Kafka, population: Population, events: int, seed: int) -> str:
    """A topic of new ratings, whose items are as skewed as the stored ones."""
    rng, stamp = np.random.default_rng(seed), format_time(now_micros())
    users = rng.integers(population.users, size=events)
    items = rng.choice(next(population.chunks()).items, events)
    topic, producer = kafka.create_topic(4), kafka.producer()
    for at, (user, item) in enumerate(zip(users.tolist(), items.tolist(), strict=True), 1):
        event = f'{{"user": "u{user}", "item": "i{item}", "value": 4.0, "timestamp": "{stamp}"}}'
        producer.produce(topic, event, f"u{user}")
        if at % 50_000 == 0 or at == events:
            producer.flush()
    return topic


def drain(consumer: Process, count: Callable[[], int], target: int) -> float:
    """The seconds from getting its partitions to its last commit."""
    with consumer:
        consumer.wait_for_output("assigned partitions")
        started = time.perf_counter()
        consumer.wait_until(lambda: count() >= target, "the backlog", 3600)
        seconds = time.perf_counter() - started
        consumer.stop()
    return seconds


def compare(
    kafka: Kafka, topics: list[str], events: int, population: Population, dbs: list[str], log: Path
) -> tuple[list[float], list[float]]:
    ours, theirs = [], []
    with Store(dbs[0]) as store, plain_consumer.table(dbs[1]) as table:
        for chunk in population.chunks():
            store.apply(chunk.batch())
            columns = (column.tolist() for column in (chunk.users, chunk.items, chunk.values, chunk.times))
            table.fill((f"u{user}", f"i{item}", *rest) for user, item, *rest in zip(*columns, strict=True))
        for topic in topics:
            target = store.state().events + events
            agent = service("agent", "--db", dbs[0], "--kafka", kafka.address, "--topic", topic, log=log)
            ours.append(events / drain(agent, lambda: store.state().events, target))
            target = table.consumed() + events
            plain = Process(
                [sys.executable, "-m", plain_consumer.__name__, dbs[1], kafka.address, topic], log
            )
            theirs.append(events / drain(plain, table.consumed, target))
    return ours, theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=2_000_000)
    parser.add_argument("--ratings", type=float, default=5, help="that each user has at the start")
    parser.add_argument("--events", type=int, default=500_000, help="in each run")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    population = Population(arguments.users, ratings_per_user=arguments.ratings)
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka, Postgres() as postgres:
        folder, events = Path(name), arguments.events
        topics = [produce(kafka, population, events, seed) for seed in range(arguments.runs)]
        for database, dbs in (
            ("SQLite", [str(folder / "lensq.db"), str(folder / "plain.db")]),
            ("Postgres", [postgres.create_database(), postgres.create_database()]),
        ):
            ours, theirs = compare(kafka, topics, events, population, dbs, folder / "log")
            print(
                f"| Kafka → tree at {population.users:,} users, {database} | {spread(ours, ',.0f')}/s "
                f"| the plain consumer: {spread(theirs, ',.0f')}/s "
                f"| {np.median(ours) / np.median(theirs):.2f}× |",
                flush=True,
            )


if __name__ == "__main__":
    main()
