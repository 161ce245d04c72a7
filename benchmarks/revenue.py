"""What revenue lines cost: an agent's rate on purchases with and without them, and reading them back.

One agent after another drains a backlog from a real broker into the same durable database. In the backlogs
with revenue, every event has an amount, a currency and an id of its own, which is the worst case.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.ingest import drain, produce
from benchmarks.spread import spread
from benchmarks.synthetic import Population
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import service
from lensq.store import Store, revenue


def purchase(run: int, at: int, paid: bool) -> str:
    money = f', "revenue": {at % 9973 / 100 + 1:.2f}, "currency": "EUR", "event_id": "order-{run}-{at}"'
    return '"type": "buy"' + money * paid


def measure(
    name: str, db: str, kafka: Kafka, topics: list[str], events: int, log: Path, *servers: int
) -> None:
    """The `topics` come in pairs: one without revenue, and one with."""
    rates = []
    with Store(db) as store:
        for topic in topics:
            target = store.state().events + events
            agent = service("agent", "--db", db, "--kafka", kafka.address, "--topic", topic, log=log)
            rates.append(events / drain(agent, lambda: store.state().events, target, *servers)[1])
        with store.snapshot() as snapshot:
            started = time.process_time()
            lines = len(revenue.read(snapshot.session).users)
            seconds = time.process_time() - started
    without, paid = np.reshape(rates, (-1, 2)).T
    print(
        f"| Kafka → tree with revenue and ids, {name} | {spread(paid, ',.0f')}/CPU second "
        f"| without: {spread(without, ',.0f')} | {spread(paid / without, '.2f')} |\n"
        f"| Reading {lines:,} revenue lines, {name} | {seconds:.2f} CPU seconds | | |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=500_000)
    parser.add_argument("--events", type=int, default=200_000, help="in each backlog")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    population, events = Population(arguments.users, ratings_per_user=5), arguments.events
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka, Postgres() as postgres:
        topics = [
            produce(kafka, population, events, 2 * run + paid, partial(purchase, run, paid=paid))
            for run in range(arguments.runs)
            for paid in (False, True)
        ]
        for database, db in (("SQLite", f"{name}/lensq.db"), ("Postgres", postgres.create_database())):
            with Store(db) as store:
                for chunk in population.chunks():
                    store.apply(chunk.batch())
                store.set_types({"buy": 4})
            measure(database, db, kafka, topics, events, Path(name) / "log", postgres.pid)


if __name__ == "__main__":
    main()
