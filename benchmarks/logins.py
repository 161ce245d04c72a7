"""What a login costs after few and after many others, on 20 shared tills and along a chain of visits.

Each login has a commit of its own, and is followed by a view. The stores take turns. A time is the CPU time
of this process, and on Postgres of the server too.
"""

import argparse
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.ingest import cpu_seconds
from harness.postgres import Postgres
from lensq import Store

_TILLS, _MEMBERS, _CHAIN, _LOGINS_AT_ONCE = 20, 5000, 5000, 5000
_Events = list[dict[str, object]]


def visit(guest: str, member: str, second: float, item: int) -> _Events:
    return [
        {"op": "merge_user", "user": guest, "into": member, "timestamp": 1e9 + second},
        {"op": "add", "user": guest, "item": f"i{item}", "timestamp": 1e9 + second + 0.1},
    ]


def at_a_till(second: float, rng: random.Random) -> _Events:
    return visit(
        f"till{rng.randrange(_TILLS)}", f"member{rng.randrange(_MEMBERS)}", second, rng.randrange(1000)
    )


def logins(store: Store, past: int, rounds: int) -> Iterator[tuple[str, _Events]]:
    rng = random.Random(0)
    for start in range(0, past, _LOGINS_AT_ONCE):
        seconds = range(start, min(start + _LOGINS_AT_ONCE, past))
        store.record(event for second in seconds for event in at_a_till(second, rng))
    for now in range(past, past + rounds):
        yield "on a till", at_a_till(now, rng)
        yield "on a member's phone", visit(f"phone{now}", f"member{rng.randrange(_MEMBERS)}", now, 0)
        login, view = at_a_till(now - 50.5, rng)
        store.record([view])
        yield "on a till, 50 logins late and after its view", [login]


def chain(store: Store, past: int, rounds: int) -> Iterator[tuple[str, _Events]]:
    def link(number: int) -> _Events:
        return visit(f"visit{number}", f"visit{number + 1}", number, number % 50)

    store.record(event for number in range(past) for event in link(number))
    for number in range(past, past + rounds):
        yield "at the end of a chain", link(number)


def compare(
    database: str,
    new: Callable[[], str | Path],
    work: Callable[[Store, int], Iterator[tuple[str, _Events]]],
    pasts: Sequence[int],
    server: int,
) -> None:
    used: dict[str, list[list[float]]] = defaultdict(lambda: [[] for _ in pasts])
    with ExitStack() as stack:
        stores = [stack.enter_context(Store(new())) for _ in pasts]
        for turn in zip(*map(work, stores, pasts), strict=True):
            for at, (name, events) in enumerate(turn):
                started = cpu_seconds(server) + time.process_time()
                stores[at].record(events)
                used[name][at].append(time.process_time() + cpu_seconds(server) - started)
    for name, times in used.items():
        # The server's clock ticks too slowly for a median.
        means = 1000 * np.mean(np.array(times)[:, 1:], axis=1)
        figures = ", ".join(f"{mean:.1f} ms after {past:,}" for mean, past in zip(means, pasts, strict=True))
        print(f"| {database}, {name} | {figures} | {means[-1] / means[0]:.2f}× |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=100)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        files = (Path(folder, f"{number}.db") for number in range(100))
        for database, new in (("SQLite", partial(next, files)), ("Postgres", postgres.create_database)):
            compare(database, new, partial(logins, rounds=rounds), (100, 100_000), postgres.pid)
            compare(database, new, partial(chain, rounds=rounds), (100, _CHAIN), postgres.pid)


if __name__ == "__main__":
    main()
