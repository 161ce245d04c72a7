"""What a request at ten times a limit costs a sampler, and how single calls fare beside bulk ones.

It needs Linux. The ratings are generated. Each refusal has a new sampler, whose peak memory is its own.
"""

import json
import re
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import grpc
import numpy as np
import psutil

from harness.processes import free_port, service
from lensq import Client, Store, limits, refit
from lensq.v1 import sampler_pb2 as wire

_USERS = [f"u{number}" for number in range(limits.USERS_PER_CALL)]


def oversized() -> Iterator[tuple[str, str, bytes, bytes]]:
    """What is too large, the method, and the request in binary and as JSON."""
    entries = 10 * limits.LIST_LENGTH
    history = wire.RecommendRequest(history={"entries": [{"item": "i1"}]}).SerializeToString() * entries
    yield "history", "Recommend", history, _json({"history": {"entries": [{"item": "i1"}] * entries}})
    for name, events in (
        ("events", [{"user": "ada", "item": "i1", "value": 5}] * 10 * limits.EVENTS_PER_RECORD),
        ("ids", [{"user": "a" * 10 * limits.ID_BYTES, "item": "i1"}] * 10_000),
    ):
        binary = wire.RecordRequest(events=events[:1]).SerializeToString() * len(events)
        yield name, "Record", binary, _json({"events": events})
    labels = 10 * limits.LABELS
    # Written out, since only repeated keys leave this within the limit on bytes.
    yield "labels", "Solve", b"\x0a\x03\x0a\x01u" * labels, b'{"labels": {%s"u":1}}' % (b'"u":1,' * labels)
    yield "bytes", "Status", (spaces := b" " * 10 * limits.REQUEST_BYTES), spaces


def _json(fields: object) -> bytes:
    return json.dumps(fields).encode()


@contextmanager
def sampler(db: Path) -> Iterator[tuple[psutil.Process, str, str]]:
    address, http = (f"127.0.0.1:{free_port()}" for _ in range(2))
    with service("sampler", "--db", db, "--listen", address, "--http", http, log=db.with_name("log")) as run:
        run.wait_for_output("serving gRPC", 600)
        yield psutil.Process(run.pid), address, http


def _memory(process: psutil.Process, name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0])


def refusal(db: Path, method: str, body: bytes, protocol: str) -> str:
    path = f"/lensq.v1.SamplerService/{method}"
    with sampler(db) as (process, address, http), grpc.insecure_channel(address) as channel:
        # This starts the peak anew.
        Path(f"/proc/{process.pid}/clear_refs").write_text("5")
        memory, cpu = _memory(process, "VmRSS"), sum(process.cpu_times()[:2])
        if protocol == "JSON":
            connection = HTTPConnection(http, timeout=600)
            # The server may hang up before it has all been sent.
            with suppress(ConnectionError):
                connection.request("POST", path, body, {"Content-Type": "application/json"})
                connection.getresponse().read()
        else:
            with suppress(grpc.RpcError):
                channel.unary_unary(path)(body)
        cpu, grown = sum(process.cpu_times()[:2]) - cpu, _memory(process, "VmHWM") - memory
    return f"{len(body) / 1e6:.0f} MB | {cpu:.2f} s of CPU | {grown / len(body):.1f}× its size"


def beside_bulk(db: Path) -> str:
    with (
        sampler(db) as (_, address, _),
        Client(address, timeout=600) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        client.recommend("u1")
        began = time.perf_counter()
        bulk = [pool.submit(client.recommend_many, _USERS, 1) for _ in range(8)]
        times = []
        while not all(call.done() for call in bulk):
            started = time.perf_counter()
            client.recommend("u1")
            times.append(1000 * (time.perf_counter() - started))
            time.sleep(0.02)
        for call in bulk:
            call.result()
    whole = time.perf_counter() - began
    return f"median {np.median(times):.1f} ms | slowest {max(times):.0f} ms | the eight took {whole:.0f} s"


def main() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        db = Path(folder, "shop.db")
        with Store(db) as store:
            store.record({"user": user, "item": f"i{item}"} for user in _USERS for item in rng.choice(500, 5))
            refit(store, rng=rng)
        print(f"| Recommend beside eight RecommendMany | {beside_bulk(db)} |", flush=True)
        for name, method, *bodies in oversized():
            for protocol, body in zip(("gRPC", "JSON"), bodies, strict=True):
                print(f"| {name}, {protocol} | {refusal(db, method, body, protocol)} |", flush=True)


if __name__ == "__main__":
    main()
