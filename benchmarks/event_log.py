"""What the event log costs ingest: the same JSON records go into a store with a full log and one with none.

The stores are small and Kafka is left out, so the rest of the work is cheap and the log's share is at its
largest. The two take turns.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.ingest import cpu_seconds
from benchmarks.spread import spread
from benchmarks.synthetic import Population
from harness.postgres import Postgres
from lensq.decoding.decoder import Decoder, Record
from lensq.store import Store, event_log

_POPULATION = Population(100_000, ratings_per_user=5)
# Less than the ratings that the store begins with, so that old events must make room for new ones.
_LOG_EVENTS = 400_000
# The records in a batch, and the batches in a run.
_SIZES = {100_000: 1, 1000: 30, 50: 150}


def records(count: int, items: np.ndarray, rng: np.random.Generator) -> list[Record]:
    pairs = zip(rng.integers(_POPULATION.users, size=count), rng.choice(items, count), strict=True)
    now = time.time_ns() // 10**6
    return [(0, at, now, b'{"user": "u%d", "item": "i%d"}' % pair) for at, pair in enumerate(pairs)]


def ingest(store: Store, batches: Sequence[list[Record]], logged: bool, server: int) -> tuple[float, float]:
    """The seconds, and the CPU seconds with the database's."""
    # A log of size 0 would still gather each batch's events.
    with nullcontext() if logged else patch.multiple(event_log, LogWriter=_NoLog, is_due=lambda *_: False):
        started, used = time.perf_counter(), time.process_time() + cpu_seconds(server)
        for batch in batches:
            store.apply(Decoder().decode("ratings", batch))
        return time.perf_counter() - started, time.process_time() + cpu_seconds(server) - used


class _NoLog(event_log.LogWriter):
    def add(self, *events: object) -> None:
        pass


def compare(database: str, dbs: Sequence[str | Path], runs: int, server: int) -> None:
    rng, items = np.random.default_rng(0), next(_POPULATION.chunks()).items
    with Store(dbs[0]) as bare, Store(dbs[1]) as logging:
        for store, size in ((bare, 0), (logging, _LOG_EVENTS)):
            store.set_log_size(size)
            for batch in _POPULATION.batches():
                store.apply(batch)
        for size, count in _SIZES.items():
            taken = np.empty((2, runs, 2))
            for run in range(runs):
                batches = [records(size, items, rng) for _ in range(count)]
                for side in (run % 2, 1 - run % 2):
                    taken[side, run] = ingest((bare, logging)[side], batches, bool(side), server)
            wall, cpu = (spread(each, ".2f") for each in (taken[0] / taken[1]).T)
            print(
                f"| rate with the log ÷ without, {database}, batches of {size:,} | {wall} | by CPU: {cpu} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        compare("SQLite", [Path(folder, name) for name in ("bare.db", "logging.db")], runs, postgres.pid)
        compare("Postgres", [postgres.create_database() for _ in range(2)], runs, postgres.pid)


if __name__ == "__main__":
    main()
