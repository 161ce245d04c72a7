"""One large store of generated ratings: its load, steady ingest, a budget refit, a full refit and answers."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from benchmarks.refit import cost_of_refit
from benchmarks.synthetic import Chunk, Population
from harness.postgres import Postgres
from harness.processes import lensq
from lensq.engine import Sampler
from lensq.fitting import FitSettings
from lensq.fitting.description import publish
from lensq.linalg.arrays import Indices
from lensq.store import Store

_RATINGS_PER_FILE = 25_000_000
_BATCHES, _BATCH_EVENTS, _ANSWERS = 20, 10_000, 3000


def load(db: str, folder: Path, population: Population, ratings: int) -> float:
    """The seconds that `lensq import` takes over Parquet files in order of user."""
    seconds, loaded, chunks, path = 0.0, 0, population.chunks(), folder / "ratings.parquet"
    while loaded < ratings:
        goal, tables = min(loaded + _RATINGS_PER_FILE, ratings), []
        while loaded < goal:
            chunk = next(chunks)
            columns = _ids("u", chunk.users), _ids("i", chunk.items), chunk.values, chunk.times // 10**6
            tables.append(pa.table(list(columns), names=["user", "item", "value", "timestamp"]))
            loaded += len(chunk.users)
        parquet.write_table(pa.concat_tables(tables), path, compression="none")
        started = time.perf_counter()
        lensq("import", path, "--db", db, timeout=3600)
        seconds += time.perf_counter() - started
        path.unlink()
    return seconds


def _ids(prefix: str, numbers: Indices) -> pa.Array:
    return compute.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def ingest(store: Store, users: int, items: int, rng: np.random.Generator) -> float:
    """Events a second, in durable batches from random users. This is the agent's write, without Kafka."""
    seconds = 0.0
    for _ in range(_BATCHES):
        who, what = rng.integers([users, items], size=(_BATCH_EVENTS, 2)).T
        now = np.full(_BATCH_EVENTS, time.time_ns() // 1000)
        batch = Chunk(who, what, np.full(_BATCH_EVENTS, 4.0), now).batch()
        started = time.perf_counter()
        store.apply(batch)
        seconds += time.perf_counter() - started
    return _BATCHES * _BATCH_EVENTS / seconds


def answer_millis(store: Store, users: int, rng: np.random.Generator) -> list[float]:
    sampler, times = Sampler(store), []
    for user in rng.integers(users, size=_ANSWERS + 100):
        started = time.perf_counter()
        answer = sampler.recommend(f"u{user}")
        times.append(1000 * (time.perf_counter() - started))
    assert answer.strategy != "popular"
    return list(np.quantile(times[100:], [0.5, 0.99]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratings", type=int, default=200_000_000)
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--postgres", action="store_true", help="and not SQLite")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(Postgres()) if arguments.postgres else None
        db = server.create_database() if server else str(folder / "lensq.db")
        seconds = load(db, folder, Population(arguments.ratings, arguments.items), arguments.ratings)
        store = stack.enter_context(Store(db))
        state = store.state()
        size = (
            server.ask("SELECT max(pg_database_size(oid)) FROM pg_database")
            if server
            else Path(db).stat().st_size
        )
        _print(
            f"import of {state.ratings:,} ratings, {state.users:,} users and {state.items:,} items",
            f"{seconds:.0f} s, {state.ratings / seconds:,.0f}/s; {size / state.ratings:.0f} bytes each",
        )
        _print("steady ingest", f"{ingest(store, state.users, arguments.items, rng):,.0f} events a second")
        for name, settings in {
            "the default budget": FitSettings(),
            "every row": FitSettings(budget=None),
        }.items():
            cost = cost_of_refit(db, settings, 2)
            _print(f"a refit of {name}", f"{cost.seconds:.0f} s, {cost.peak_bytes / 1e6:,.0f} MB")
        publish(store, cost.draft)
        median, slow = answer_millis(store, state.users, rng)
        _print("the top 10 for a random user, in process", f"{median:.2f} ms, and {slow:.2f} ms at p99")


def _print(what: str, figures: str) -> None:
    print(f"| {what} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
