"""From Kafka to the tree: a backlog of JSON events, one to a record, on a real broker and durable databases.

Events come in order of time, so each batch touches users from all over the matrix: the store's worst case.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import psycopg

from benchmarks.synthetic import Population
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import service
from lensq.store import Store

_IDLE_EVENTS = 200_000


@dataclass(frozen=True)
class Run:
    """Events a second, and the agent's peak resident bytes after a third of the events and after all."""

    rate: float
    first_third: float
    last_third: float
    early_memory: int
    memory: int


def produce(kafka: Kafka, events: int) -> str:
    chunks = list(Population(events // 22 + 100).chunks())
    users, items, values, times = (
        np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name in ("users", "items", "values", "times")
    )
    order = np.argsort(times)[:events]
    assert len(order) == events
    topic, producer = kafka.create_topic(4), kafka.producer()
    for part in np.array_split(order, events // 50_000 + 1):
        stamps = np.datetime_as_string(times[part].astype("datetime64[us]"), "s", "UTC")
        for user, item, value, stamp in zip(
            *(c.tolist() for c in (users[part], items[part], values[part], stamps)), strict=True
        ):
            event = f'{{"user": "u{user}", "item": "i{item}", "value": {value}, "timestamp": "{stamp}"}}'
            producer.produce(topic, event, f"u{user}")
        producer.flush()
    return topic


def idle_rate(kafka: Kafka, topic: str, events: int, folder: Path) -> float:
    script = Path(__file__).resolve().with_name("idle_agent.py")
    command = [sys.executable, "-P", script, kafka.address, topic, str(min(events, _IDLE_EVENTS))]
    return float(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)


def ingest(kafka: Kafka, topic: str, events: int, db: str, folder: Path) -> Run:
    where = ("--db", db, "--kafka", kafka.address, "--topic", topic)
    with Store(db) as store, service("agent", *where, log=folder / "agent.log") as agent:
        process, peak = psutil.Process(agent.pid), 0
        agent.wait_for_output("assigned partitions")
        commits = [(time.perf_counter(), 0, 0)]
        while commits[-1][1] < events:
            time.sleep(0.02)
            peak = max(peak, process.memory_info().rss)
            if (count := store.state().events) > commits[-1][1]:
                commits.append((time.perf_counter(), count, peak))
            assert agent.running, agent.output
        assert store.state().ratings == events
        agent.stop()
    times, counts, peaks = np.array(commits).T

    def rate(start: float) -> float:
        began, ended = np.interp([start, start + events / 3], counts, times)
        return events / 3 / (ended - began)

    # The first commit also loads the kernels, which would flatter the last third.
    first = rate(min(counts[1], events / 3))
    early = peaks[counts.searchsorted(events / 3)]
    return Run(events / (times[-1] - times[0]), first, rate(2 * events / 3), int(early), peak)


def report(name: str, run: Run, idle: float, goal: int) -> None:
    print(
        f"| Kafka → tree, {name} | {run.rate:,.0f} events/s | {idle:,.0f}, a Faust agent that does nothing "
        f"| {run.rate / idle:.1f}× | {goal}× |\n"
        f"| the last third of those, {name} | {run.last_third:,.0f} events/s "
        f"| {run.first_third:,.0f}, the first third | {run.last_third / run.first_third:.2f}× | 0.6× |\n"
        f"| the agent's peak memory, {name} | {run.memory / 1e6:.0f} MB "
        f"| {run.early_memory / 1e6:.0f} MB after a third | {run.memory / run.early_memory:.2f}× | bounded |",
        flush=True,
    )


def postgres_bytes(url: str) -> tuple[int, int]:
    """The size of the tables as the agent left them, and once their dead rows are gone."""
    query = "SELECT sum(pg_total_relation_size(relid))::bigint FROM pg_stat_user_tables"
    with psycopg.connect(url, autocommit=True) as connection:
        ((left,),) = connection.execute(query)
        connection.execute("VACUUM FULL")
        ((compact,),) = connection.execute(query)
    return left, compact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=3_000_000)
    events = parser.parse_args().events
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka:
        folder = Path(name)
        with Store(folder / "warm.db") as store:  # Compiles the kernels, if they are not cached yet.
            store.record([{"user": "u", "item": "i"}])
        topic = produce(kafka, events)
        idle = idle_rate(kafka, topic, events, folder)

        path = folder / "lensq.db"
        report("SQLite", ingest(kafka, topic, events, str(path), folder), idle, goal=4)
        print(f"| size, SQLite | {path.stat().st_size / events:.1f} bytes a rating | | | 40 |", flush=True)

        with Postgres() as postgres:
            url = postgres.create_database()
            report("Postgres", ingest(kafka, topic, events, url, folder), idle, goal=2)
            left, compact = (size / events for size in postgres_bytes(url))
        print(
            f"| size, Postgres | {compact:.1f} bytes a rating after VACUUM FULL | {left:.1f} before | | 40 |"
        )


if __name__ == "__main__":
    main()
