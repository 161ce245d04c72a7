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

# Whether each backlog of a run has revenue. In this order, a drift or a vacuum falls on both kinds alike.
_PAID = False, True, True, False


def purchase(backlog: int, at: int, paid: bool) -> str:
    money = f', "revenue": {at % 9973 / 100 + 1:.2f}, "currency": "EUR", "event_id": "order-{backlog}-{at}"'
    return '"type": "buy"' + money * paid


def measure(
    name: str, db: str, kafka: Kafka, topics: list[str], events: int, log: Path, *servers: int
) -> None:
    """The first topic warms the database up. The others come in the order of _PAID."""
    rates, commits = [], []
    with Store(db) as store:
        for topic in topics:
            target, before = store.state().events + events, store.state().commits
            agent = service("agent", "--db", db, "--kafka", kafka.address, "--topic", topic, log=log)
            rates.append(events / drain(agent, lambda: store.state().events, target, *servers)[1])
            commits.append(store.state().commits - before)
        with store.snapshot() as snapshot:
            started = time.process_time()
            lines = len(revenue.read(snapshot.session).users)
            seconds = time.process_time() - started
    runs = np.reshape(rates[1:], (-1, len(_PAID)))
    # Over a run's equal backlogs, the rate is the harmonic mean.
    without, paid = (1 / np.mean(1 / runs[:, np.equal(_PAID, kind)], axis=1) for kind in (False, True))
    counts = {kind: np.reshape(commits[1:], runs.shape)[:, np.equal(_PAID, kind)].mean() for kind in _PAID}
    print(
        f"| Kafka → tree with revenue and ids, {name} | {spread(paid, ',.0f')}/CPU second "
        f"| without: {spread(without, ',.0f')} | {spread(paid / without, '.2f')} |\n"
        f"| Commits for each backlog, {name} | {counts[True]:.1f} | without: {counts[False]:.1f} | |\n"
        f"| Reading {lines:,} revenue lines, {name} | {seconds:.2f} CPU seconds | | |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=300_000)
    parser.add_argument("--events", type=int, default=100_000, help="in each backlog")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    population, events = Population(arguments.users, ratings_per_user=5), arguments.events
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka, Postgres() as postgres:
        topics = [
            produce(kafka, population, events, backlog, partial(purchase, backlog, paid=paid))
            for backlog, paid in enumerate((False, *_PAID * arguments.runs))
        ]
        for database, db in (("SQLite", f"{name}/lensq.db"), ("Postgres", postgres.create_database())):
            with Store(db) as store:
                for chunk in population.chunks():
                    store.apply(chunk.batch())
                store.set_types({"buy": 4})
            measure(database, db, kafka, topics, events, Path(name) / "log", postgres.pid)


if __name__ == "__main__":
    main()
