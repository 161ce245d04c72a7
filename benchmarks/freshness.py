"""From producing an event to a changed answer, through Kafka, the agent, the database and gRPC.

Under a steady stream of events, a probe rates a user's top recommendation, and asks again until that item
has left the answer. Probes go out whether or not earlier ones are back, so a stall counts in full.
"""

import argparse
import json
import tempfile
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.spread import spread
from benchmarks.synthetic import Population
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import free_port, service
from lensq.client import Client
from lensq.fitting import refit
from lensq.store import Store

_POPULATION = Population(20_000, items=10_000)
_PROBES_A_SECOND = 25
_WARM_UP_SECONDS = 3


def stream(kafka: Kafka, topic: str, rate: int, first_user: int, stop: threading.Event) -> None:
    """Rate random items as the users from `first_user` on, whom no probe uses."""
    producer, rng = kafka.producer({"linger.ms": 0}), np.random.default_rng(0)
    started, sent = time.perf_counter(), 0
    while not stop.wait(0.001):
        while sent < rate * (time.perf_counter() - started):
            user, item = rng.integers(first_user, _POPULATION.users), rng.integers(_POPULATION.items)
            producer.produce(topic, json.dumps({"user": f"u{user}", "item": f"i{item}"}), f"u{user}")
            sent += 1
        producer.poll(0)
    producer.flush()


def probe(kafka: Kafka, topic: str, client: Client, tops: dict[str, str]) -> list[float]:
    """The delay of each probe, in seconds."""
    producer = kafka.producer({"linger.ms": 0})
    gaps = np.random.default_rng(1).exponential(1 / _PROBES_A_SECOND, len(tops))
    planned = deque(zip(time.perf_counter() + gaps.cumsum(), tops, strict=True))
    waiting: deque[tuple[float, str]] = deque()
    delays = []
    while planned or waiting:
        while planned and planned[0][0] <= time.perf_counter():
            _, user = planned.popleft()
            waiting.append((time.perf_counter(), user))
            producer.produce(topic, json.dumps({"user": user, "item": tops[user]}), user)
        if waiting and top(client, waiting[0][1]) != tops[waiting[0][1]]:
            delays.append(time.perf_counter() - waiting.popleft()[0])
        else:
            time.sleep(0.002)
    return delays


def top(client: Client, user: str) -> str:
    return client.recommend(user, 1).items[0].item


def measure(kafka: Kafka, db: str, folder: Path, rate: int, seconds: int) -> np.ndarray:
    with Store(db) as store:
        for batch in _POPULATION.batches():
            store.apply(batch)
        refit(store, rng=np.random.default_rng(0))
    topic, address, stop = kafka.create_topic(4), f"127.0.0.1:{free_port()}", threading.Event()
    with (
        service(
            "agent", "--db", db, "--kafka", kafka.address, "--topic", topic, log=folder / "agent.log"
        ) as agent,
        service("sampler", "--db", db, "--listen", address, log=folder / "sampler.log") as sampler,
        ThreadPoolExecutor(1) as background,
    ):
        agent.wait_for_output("assigned partitions")
        sampler.wait_for_output("serving gRPC")
        with Client(address) as client:
            users = [f"u{number}" for number in range((_WARM_UP_SECONDS + seconds) * _PROBES_A_SECOND)]
            tops = {user: top(client, user) for user in users}
            streaming = background.submit(stream, kafka, topic, rate, len(users), stop)
            try:
                agent.wait_until(lambda: client.status().events_since_refit, "the first commit")
                delays = probe(kafka, topic, client, tops)
            finally:
                stop.set()
        streaming.result()
    return np.array(delays[_WARM_UP_SECONDS * _PROBES_A_SECOND :])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=5000, help="events a second")
    parser.add_argument("--seconds", type=int, default=12, help="of each run")
    parser.add_argument("--runs", type=int, default=3, help="one after another, in one stream")
    options = parser.parse_args()
    seconds = options.seconds * options.runs
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka, Postgres() as postgres:
        folder = Path(name)
        for database, db in (("SQLite", str(folder / "lensq.db")), ("Postgres", postgres.create_database())):
            runs = np.array_split(measure(kafka, db, folder, options.rate, seconds) * 1000, options.runs)
            median, p99 = np.transpose([np.percentile(run, [50, 99]) for run in runs])
            print(
                f"| event → changed answer at {options.rate:,} events/s, {database} "
                f"| p99 {spread(p99, '.0f')} ms, p50 {spread(median, '.0f')} ms | | |",
                flush=True,
            )


if __name__ == "__main__":
    main()
