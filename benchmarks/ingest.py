"""From Kafka to the tree, beside a plain upserting consumer, on a real broker and durable databases.

Both start with the same generated users, and drain the same backlogs of JSON events, one to a record. Each
event is from a random user, which is the worst case for both.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks import plain_consumer
from benchmarks.spread import spread
from benchmarks.synthetic import Population
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, service
from lensq.events.times import format_time, now_micros
from lensq.store import Store


def produce(
    kafka: Kafka, population: Population, events: int, seed: int, fields: Callable[[int], str] | None = None
) -> str:
    """A topic of new ratings, whose items are as skewed as the stored ones. `fields` replace the value."""
    rng, stamp = np.random.default_rng(seed), format_time(now_micros())
    users = rng.integers(population.users, size=events)
    items = rng.choice(next(population.chunks()).items, events)
    topic, producer = kafka.create_topic(4), kafka.producer()
    for at, (user, item) in enumerate(zip(users.tolist(), items.tolist(), strict=True), 1):
        stated = fields(at) if fields else '"value": 4.0'
        event = f'{{"user": "u{user}", "item": "i{item}", {stated}, "timestamp": "{stamp}"}}'
        producer.produce(topic, event, f"u{user}")
        if at % 50_000 == 0 or at == events:
            producer.flush()
    return topic


def cpu_seconds(*pids: int) -> float:
    """Of these processes and their children, whether or not those have ended."""
    seconds = 0.0
    for parent in map(psutil.Process, pids):
        for process in (parent, *parent.children()):
            with suppress(psutil.NoSuchProcess):
                seconds += sum(process.cpu_times()[:4])
    return seconds


def drain(consumer: Process, count: Callable[[], int], target: int, *servers: int) -> tuple[float, float]:
    """The seconds from getting its partitions to its last commit, and its CPU seconds with the servers'."""
    with consumer:
        consumer.wait_for_output("assigned partitions")
        started, used = time.perf_counter(), cpu_seconds(consumer.pid, *servers)
        consumer.wait_until(lambda: count() >= target, "the backlog", 3600)
        taken = time.perf_counter() - started, cpu_seconds(consumer.pid, *servers) - used
        consumer.stop()
    return taken


def compare(
    kafka: Kafka,
    topics: list[str],
    events: int,
    population: Population,
    dbs: list[str],
    log: Path,
    *servers: int,
) -> np.ndarray:
    """What `drain` gives for each run: ours, and then the plain consumer's."""
    ours, theirs = [], []
    with Store(dbs[0]) as store, plain_consumer.table(dbs[1]) as table:
        for chunk in population.chunks():
            store.apply(chunk.batch())
            columns = (column.tolist() for column in (chunk.users, chunk.items, chunk.values, chunk.times))
            table.fill((f"u{user}", f"i{item}", *rest) for user, item, *rest in zip(*columns, strict=True))
        for topic in topics:
            target = store.state().events + events
            agent = service("agent", "--db", dbs[0], "--kafka", kafka.address, "--topic", topic, log=log)
            ours.append(drain(agent, lambda: store.state().events, target, *servers))
            target = table.consumed() + events
            plain = Process(
                [sys.executable, "-m", plain_consumer.__name__, dbs[1], kafka.address, topic], log
            )
            theirs.append(drain(plain, table.consumed, target, *servers))
    return np.array([ours, theirs])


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
            taken = compare(kafka, topics, events, population, dbs, folder / "log", postgres.pid)
            for unit, (ours, theirs) in zip(
                ("s", "CPU second"), events / taken.transpose(2, 0, 1), strict=True
            ):
                rates = [f"{spread(each, ',.0f')}/{unit}" for each in (ours, theirs)]
                print(
                    f"| Kafka → tree at {population.users:,} users, {database} | {rates[0]} "
                    f"| the plain consumer: {rates[1]} | {spread(ours / theirs, '.2f')} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
