"""Recommend by gRPC and HTTP beside a bare grpcio echo, and start-up times.

Every server is a process of its own on loopback, and both sides of a ratio take turns with the same client.
"""

import argparse
import itertools
import json
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

import grpc
import numpy as np
import psutil

from benchmarks.datasets import data_folder
from benchmarks.spread import spread
from benchmarks.synthetic import Population
from harness.processes import free_port, lensq, service
from lensq.client import Client
from lensq.store import Store
from lensq.v1.sampler_pb2 import RecommendManyRequest, RecommendRequest, RecommendResponse

Ask = Callable[[str], object]

RECOMMEND = "/lensq.v1.SamplerService/Recommend"
ROUNDS = 7
THREADS = 8


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


@contextmanager
def background(target: Callable[..., None], *arguments: object) -> Iterator[psutil.Process]:
    process = multiprocessing.get_context("spawn").Process(target=target, args=arguments)
    process.start()
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


def serve_echo(address: str) -> None:
    """Sends each request's bytes back, without even parsing them."""
    server = grpc.server(ThreadPoolExecutor(THREADS))
    echo = grpc.unary_unary_rpc_method_handler(lambda body, _: body)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare", {"Echo": echo})])
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


class Served(NamedTuple):
    address: str
    http: str
    process: psutil.Process


@contextmanager
def sampler(db: Path, folder: Path, workers: int = 1) -> Iterator[Served]:
    address, http = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    flags = ("--db", db, "--listen", address, "--http", http, "--workers", workers)
    with service("sampler", *flags, log=folder / "sampler.log") as process:
        process.wait_for_output("serving gRPC")
        yield Served(address, http, psutil.Process(process.pid))


def caller(channel: grpc.Channel, path: str, response: type[RecommendRequest | RecommendResponse]) -> Ask:
    grpc.channel_ready_future(channel).result(60)
    method = channel.unary_unary(path, RecommendRequest.SerializeToString, response.FromString)
    return lambda user: method(RecommendRequest(user=user, count=10))


def latencies(ask: Ask, users: Sequence[str]) -> list[float]:
    taken = []
    for user in users:
        start = time.perf_counter()
        ask(user)
        taken.append(time.perf_counter() - start)
    return taken


def throughput(ask: Ask, users: Sequence[str]) -> float:
    start = time.perf_counter()
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(lambda first: latencies(ask, users[first::THREADS]), range(THREADS)))
    return len(users) / (time.perf_counter() - start)


@contextmanager
def json_caller(address: str) -> Iterator[Ask]:
    """The standard library's client, with a kept connection for each call in progress."""
    connections = [HTTPConnection(address) for _ in range(THREADS)]

    def ask(user: str) -> object:
        connection = connections.pop()
        body = json.dumps({"user": user, "count": 10}).encode()
        connection.request("POST", RECOMMEND, body, {"Content-Type": "application/json"})
        items = json.loads(connection.getresponse().read())["items"]
        connections.append(connection)
        return items

    yield ask
    for connection in connections:
        connection.close()


def beside_echo(served: Served, users: Sequence[str]) -> None:
    bare = f"127.0.0.1:{free_port()}"
    with (
        background(serve_echo, bare) as echo,
        grpc.insecure_channel(bare) as bare_channel,
        grpc.insecure_channel(served.address) as channel,
        json_caller(served.http) as by_json,
        Client(served.address) as client,
    ):
        if client.recommend(users[0]).strategy != "top":
            raise SystemExit("the sampler is not answering from a description")
        asks = {
            "a bare grpcio echo": (caller(bare_channel, "/bare/Echo", RecommendRequest), echo),
            "`Recommend` by gRPC": (caller(channel, RECOMMEND, RecommendResponse), served.process),
            "the same by `Client`": (client.recommend, served.process),
            "the same by JSON over HTTP": (by_json, served.process),
        }
        p50, rates, cpu = (np.empty((len(asks), ROUNDS)) for _ in range(3))
        for turn, (at, (ask, server)) in itertools.product(range(ROUNDS), enumerate(asks.values())):
            some = users[turn::ROUNDS]
            p50[at, turn] = statistics.median(latencies(ask, some[::4])) * 1e6
            before = sum(server.cpu_times()[:2])
            rates[at, turn] = throughput(ask, some)
            cpu[at, turn] = (sum(server.cpu_times()[:2]) - before) / len(some) * 1e6
    row(
        "on Gowalla", "p50, µs", f"calls/s, {THREADS} callers", "server's CPU, µs a call", "that ÷ the echo's"
    )
    for name, alone, rate, used in zip(asks, p50, rates, cpu, strict=True):
        row(
            name,
            spread(alone, ".0f"),
            spread(rate, ",.0f"),
            spread(used, ".0f"),
            spread(used / cpu[0], ".2f"),
        )


def bulk_rate(db: Path, users: Sequence[str], workers: int, folder: Path) -> float:
    """Users answered per second, 100 to a call. Replies go unparsed, so the client needs little CPU."""
    bodies = [
        RecommendManyRequest(users=users[at : at + 100]).SerializeToString()
        for at in range(0, len(users), 100)
    ]
    with sampler(db, folder, workers) as (address, *_), ThreadPoolExecutor(THREADS) as pool:

        def ask(body: bytes) -> None:
            # A new connection for each call, since the kernel deals connections to workers.
            with grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
                channel.unary_unary("/lensq.v1.SamplerService/RecommendMany")(body)

        start = time.perf_counter()
        list(pool.map(ask, bodies * 2))
        return 2 * len(users) / (time.perf_counter() - start)


def several_cores(db: Path, users: Sequence[str], folder: Path) -> None:
    one, two = (bulk_rate(db, users, workers, folder) for workers in (1, 2))
    row(
        "`RecommendMany`, 2 workers",
        f"{two:,.0f} users/s",
        f"1 worker: {one:,.0f}/s",
        f"{two / one:.2f}×",
    )


def help_time() -> None:
    taken = latencies(lensq, ["--help"] * 11)
    row("`lensq --help`", f"{statistics.median(taken):.2f} s", "", "")


def start_up(db: Path, folder: Path) -> tuple[float, int]:
    """Seconds from launch to the first answer, and the bytes read by then, Python's own modules included."""
    with Store(db, create=False) as store, store.snapshot() as snapshot:
        (user,) = snapshot.user_ids(np.array([0]))
    start = time.perf_counter()
    with sampler(db, folder) as (address, _, process), Client(address) as client:
        client.recommend(user)
        return time.perf_counter() - start, process.io_counters().read_chars


def large_start_up(large: Path, small: Path, folder: Path) -> None:
    (ours, read), (beside, read_beside) = start_up(large, folder), start_up(small, folder)
    with Store(large) as store:
        ratings = store.status().ratings
    row(
        f"a sampler's start on {ratings / 1e6:.1f}M ratings ({large.stat().st_size / 1e6:,.0f} MB)",
        f"{ours:.1f} s, {read / 1e6:.0f} MB read",
        f"on Gowalla: {beside:.1f} s, {read_beside / 1e6:.0f} MB",
        f"{ours / beside:.2f}×",
    )


def generate(db: Path, users: int) -> Path:
    with Store(db) as store:
        for batch in Population(users).batches():
            store.apply(batch)
    lensq("refit", "--db", db)
    return db


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the figures beside the echo")
    parser.add_argument("--calls", type=int, default=14_000, help="calls for each figure beside the echo")
    parser.add_argument(
        "--users", type=int, default=2_100_000, help="users of the large store, 24 ratings each"
    )
    parser.add_argument("--db", type=Path, help="a fitted SQLite store to use as the large one")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        gowalla = folder / "gowalla.db"
        lensq("import", data_folder() / "gowalla" / "train.csv.gz", "--db", gowalla)
        lensq("refit", "--db", gowalla, "--seed", 0)
        with Store(gowalla) as store, store.snapshot() as snapshot:
            rows = np.random.default_rng(0).integers(snapshot.state.users, size=arguments.calls)
            users = snapshot.user_ids(rows)

        with sampler(gowalla, folder) as served:
            beside_echo(served, users)
        if arguments.quick:
            return
        several_cores(gowalla, users, folder)
        help_time()
        large_start_up(arguments.db or generate(folder / "large.db", arguments.users), gowalla, folder)


if __name__ == "__main__":
    main()
