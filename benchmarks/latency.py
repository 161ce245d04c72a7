"""The latency of Recommend at fixed rates of arrival, while events stream in and the refitter runs.

Kafka, the agent, the refitter, one sampler and the callers all share the machine, and the store is Gowalla.
Calls arrive at random times, whether or not earlier ones are back. Each is timed from when it was due, so a
stall counts against every call that it delays.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import grpc
import numpy as np
from confluent_kafka import Producer

from benchmarks.datasets import data_folder
from benchmarks.rpc import RECOMMEND, background, row
from harness.kafka import Kafka
from harness.postgres import Postgres
from harness.processes import free_port, lensq, service, wait_until
from lensq.store import Store
from lensq.v1.sampler_pb2 import RecommendRequest, RecommendResponse

_CALLERS = 32
# A call that has no answer this long after it was due has failed, and counts as infinitely slow.
_DEADLINE_SECONDS = 2.0
_TICKS_A_SECOND = 100


def stream(address: str, topic: str, rate: int, users: Sequence[str], items: Sequence[str]) -> None:
    producer, rng = Producer({"bootstrap.servers": address}), np.random.default_rng(1)
    started, sent = time.perf_counter(), 0
    while True:
        due = int(rate * (time.perf_counter() - started)) - sent
        for user, item in rng.integers((len(users), len(items)), size=(due, 2)).tolist():
            producer.produce(topic, json.dumps({"user": users[user], "item": items[item]}), users[user])
        sent += due
        producer.poll(0)
        time.sleep(1 / _TICKS_A_SECOND)


def offer(channel: grpc.Channel, users: Sequence[str], rate: int, seconds: float) -> np.ndarray:
    """Each call's latency in seconds, and the description that answered it."""
    rng, count = np.random.default_rng(rate), int(rate * seconds)
    recommend = channel.unary_unary(RECOMMEND, None, RecommendResponse.FromString)
    asked = [users[at] for at in rng.integers(len(users), size=count)]
    bodies = [RecommendRequest(user=user, count=10).SerializeToString() for user in asked]
    times = time.perf_counter() + 0.1 + rng.exponential(1 / rate, count).cumsum()
    plan, results = iter(list(zip(times.tolist(), bodies, strict=True))), []

    def call_when_due(_: int) -> None:
        for due, body in plan:
            time.sleep(max(due - time.perf_counter(), 0))
            try:
                answer = recommend(body, timeout=due + _DEADLINE_SECONDS - time.perf_counter())
                results.append((time.perf_counter() - due, answer.description))
            except grpc.RpcError:
                results.append((np.inf, 0))

    with ThreadPoolExecutor(_CALLERS) as pool:
        list(pool.map(call_when_due, range(_CALLERS)))
    return np.array(results).T


def measure(name: str, db: str, kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    lensq("import", data_folder() / "gowalla" / "train.csv.gz", "--db", db)
    lensq("refit", "--db", db, "--seed", 0)
    topic, address = kafka.create_topic(4), f"127.0.0.1:{free_port()}"
    with Store(db) as store, ExitStack() as running:
        with store.snapshot() as snapshot:
            users, items = snapshot.user_ids(np.arange(snapshot.state.users)), snapshot.item_ids()

        def start(*command: object, ready: str) -> None:
            process = service(*command, "--db", db, log=folder / f"{command[0]}.log")
            running.enter_context(process).wait_for_output(ready)

        def report(rate: int, seconds: float) -> None:
            before, started = store.state().events, time.perf_counter()
            latencies, descriptions = offer(channel, users, rate, seconds)
            stored = (store.state().events - before) / (time.perf_counter() - started)
            tail = np.percentile(latencies, [50, 90, 99], method="higher") * 1000
            swaps, failed = len(set(descriptions) - {0}) - 1, np.isinf(latencies).sum()
            row(name, f"{rate:,}", f"{stored:,.0f}", str(swaps), *(f"{ms:.1f}" for ms in tail), str(failed))

        start("sampler", "--listen", address, ready="serving gRPC")
        channel = running.enter_context(grpc.insecure_channel(address))
        offer(channel, users, 200, 1)
        report(options.rates[0], options.seconds / 3)

        start("agent", "--kafka", kafka.address, "--topic", topic, ready="assigned partitions")
        before = store.state().events
        running.enter_context(background(stream, kafka.address, topic, options.events, users, items))
        start("refitter", "--min-events", 1, ready="")
        wait_until(lambda: store.state().events > before, "the first events")
        for rate in options.rates:
            report(rate, options.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", type=int, nargs="+", default=[200, 500, 1000], help="calls a second")
    parser.add_argument("--events", type=int, default=1000, help="events a second")
    parser.add_argument("--seconds", type=float, default=20, help="at each rate")
    options = parser.parse_args()
    row("database", "calls/s", "events stored/s", "new descriptions", "p50, ms", "p90", "p99", "failed")
    with tempfile.TemporaryDirectory() as name, Kafka() as kafka, Postgres() as postgres:
        folder = Path(name)
        for database, db in (("SQLite", str(folder / "lensq.db")), ("Postgres", postgres.create_database())):
            measure(database, db, kafka, folder, options)


if __name__ == "__main__":
    main()
