"""Writers side by side, on durable databases and generated ratings. Each part can be run alone."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psycopg

from benchmarks.importing import write_csv
from benchmarks.ingest import produce
from benchmarks.spread import spread
from benchmarks.synthetic import Chunk, Population
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import Process, service
from lensq.events.batch import Batch
from lensq.sql.postgres_session import PostgresSession
from lensq.store import Store

_BATCH = 250_000
_RATINGS_PER_USER = 22


def waits(store: Store, going: Callable[[], bool], prefix: str) -> list[float]:
    """The seconds that each Record takes, 20 ms apart. They rate items that the other writer rates too."""
    seconds = []
    for number in count():
        if not going():
            break
        started = time.perf_counter()
        store.record([{"user": caller(number), "item": f"{prefix}{number % 500}"}])
        seconds.append(time.perf_counter() - started)
        time.sleep(0.02)
    return seconds


def caller(number: int) -> str:
    """Every other call is for a user who is new."""
    return f"caller {number * (number % 2)}"


def during_import(folder: Path, scale: float) -> None:
    rows = int(4e6 * scale)
    write_csv(folder / "ratings.csv", rows, False)
    with Postgres() as postgres, Store(url := postgres.create_database()) as store:
        store.record([{"user": "caller 0", "item": "i0"}])
        started = time.perf_counter()
        with service("import", folder / "ratings.csv", "--db", url, log=folder / "log") as importer:
            seconds = waits(store, lambda: importer.running, "")
            took = time.perf_counter() - started
            assert importer.wait() == 0 and store.state().ratings >= rows, importer.output
    print(
        f"| the slowest of {len(seconds)} `Record`s during an import of {rows:,} rows, Postgres "
        f"| {max(seconds):.2f} s | the import: {took:.1f} s | 1/{took / max(seconds):.0f} |"
    )


def backlog(events: int) -> Callable[[int, int, int], Iterator[Batch]]:
    """Gives spans of ratings in order of time, so each batch touches users from all over the matrix."""
    chunks = list(Population(events // _RATINGS_PER_USER + 100).chunks())
    names = "users", "items", "values", "times"
    columns = [np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in names]
    order = np.argsort(columns[-1])

    def batches(first: int, end: int, size: int) -> Iterator[Batch]:
        for start in range(first, end, size):
            yield Chunk(*(column[order[start : min(start + size, end)]] for column in columns)).batch()

    return batches


def share_under_lock(store: Store, batches: Iterator[Batch]) -> float:
    """From each taking of the common lock to the end of its commit, over all the time spent applying."""
    held, taken, run = [], [], PostgresSession.run

    def timed(session: PostgresSession, sql: str, *parameters: object) -> int:
        changed = run(session, sql, *parameters)
        if sql.startswith("SELECT pg_advisory_xact_lock("):
            taken.append(time.perf_counter())
        elif sql == "COMMIT" and taken:
            held.append(time.perf_counter() - taken.pop())
        return changed

    total = 0.0
    # The vacuum that follows a large write is no part of it, and would flatter the share.
    vacuum = store.database.vacuum.after_write
    with (
        patch.object(PostgresSession, "run", timed),
        patch.object(store.database.vacuum, "after_write") as committed,
    ):
        for batch in batches:
            started = time.perf_counter()
            store.apply(batch)
            total += time.perf_counter() - started
            vacuum(sum(call.args[0] for call in committed.call_args_list))
            committed.reset_mock()
    return sum(held) / total


def postgres_bytes(url: str) -> tuple[int, int]:
    """The size of the tables and indexes as the writer left them, and once compacted."""
    query = "SELECT sum(pg_total_relation_size(relid))::bigint FROM pg_stat_user_tables"
    with psycopg.connect(url, autocommit=True) as connection:
        ((left,),) = connection.execute(query)
        connection.execute("VACUUM FULL")
        ((compact,),) = connection.execute(query)
    return left, compact


def under_lock(folder: Path, scale: float) -> None:
    events = int(3e6 * scale)
    with Postgres() as postgres, Store(url := postgres.create_database()) as store:
        store.record([{"user": "u0", "item": "i0"}])
        batches = backlog(events)
        share = share_under_lock(store, batches(0, events, _BATCH))
        print(f"| time under the common lock, batches of {_BATCH:,} | {share:.0%} | | |")
        left, compact = (size / events for size in postgres_bytes(url))
        first = events
        for size in (100, 1000, 10_000):
            share = share_under_lock(
                store, batches(first, first := first + min(20 * size, events // 50), size)
            )
            print(f"| the same, batches of {size:,} | {share:.0%} | | | |")
    print(
        f"| Postgres after a backlog of {events:,} in order of time | {left:.1f} bytes a rating "
        f"| after `VACUUM FULL`: {compact:.1f} | |"
    )


def start_agents(stack: ExitStack, kafka: Kafka, topic: str, db: str, logs: list[Path]) -> list[Process]:
    where = "--db", db, "--kafka", kafka.address, "--topic", topic
    return [stack.enter_context(service("agent", *where, log=log)) for log in logs]


def assigned(agents: list[Process]) -> bool:
    return any("assigned partitions" in agent.output for agent in agents)


def two_agents(folder: Path, scale: float) -> None:
    events, sizes = int(1.5e6 * scale), []
    rates: dict[int, list[float]] = {1: [], 2: []}
    with Kafka() as kafka, Postgres() as postgres:
        topic = produce(kafka, Population(events // _RATINGS_PER_USER), events, 0)
        for turn, agents in enumerate((1, 2) * 3):
            with Store(url := postgres.create_database()) as store, ExitStack() as stack:
                logs = [folder / f"agent-{turn}-{number}" for number in range(agents)]
                running = start_agents(stack, kafka, topic, url, logs)
                # From the first assignment, so that two agents pay for their rebalance.
                running[0].wait_until(partial(assigned, running), "an assignment")
                started = time.perf_counter()
                running[0].wait_until(lambda: store.state().events == events, "the backlog", 3600)
                rates[agents].append(events / (time.perf_counter() - started))
                ratings = store.state().ratings
            sizes.append([size / ratings for size in postgres_bytes(url)])
    print(
        f"| two agents on a keyed topic, Postgres | {spread(rates[2], ',.0f')} events/s "
        f"| one: {spread(rates[1], ',.0f')} | {np.median(rates[2]) / np.median(rates[1]):.2f}× |\n"
        f"| bytes a rating after that | {sizes[1][0]:.1f} "
        f"| one: {sizes[0][0]:.1f}; compacted: {sizes[0][1]:.1f} | |"
    )


def on_sqlite(folder: Path, scale: float) -> None:
    events, db = int(1.5e6 * scale), str(folder / "lensq.db")
    with Kafka() as kafka, Store(db) as store, ExitStack() as stack:
        topic = produce(kafka, Population(events // _RATINGS_PER_USER), events, 0)
        store.record([{"user": "caller 0", "item": "i0"}])
        (agent,) = start_agents(stack, kafka, topic, db, [folder / "agent"])
        agent.wait_for_output("assigned partitions")
        started = time.perf_counter()
        seconds = waits(store, lambda: agent.running and sum(store.offsets(topic).values()) < events, "i")
        rate = events / (time.perf_counter() - started)
        assert agent.running, agent.output
    print(
        f"| the slowest of {len(seconds)} `Record`s beside a backlog, SQLite | {max(seconds):.2f} s "
        f"| the agent meanwhile: {rate:,.0f} events/s | |"
    )


_PARTS = {"import": during_import, "lock": under_lock, "agents": two_agents, "sqlite": on_sqlite}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=_PARTS, action="append", help="all of them by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of events")
    arguments = parser.parse_args()
    for part in arguments.part or _PARTS:
        with tempfile.TemporaryDirectory() as folder:
            _PARTS[part](Path(folder), arguments.scale)


if __name__ == "__main__":
    main()
