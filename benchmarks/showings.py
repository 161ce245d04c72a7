"""What showings and placements cost, on durable databases and generated visits."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from harness.postgres import Postgres
from lensq import Sampler, Store, limits, refit, save_placement
from lensq.events.builder import batch_of
from lensq.placements.definition import parse
from lensq.store import schema

_PLACEMENT = """
[experiment]
name = "launch"
outcome = ["buy"]
variants.control.share = 0.5
variants.other.share = 0.5
"""
_ITEMS, _SHOWN, _BATCH, _REQUESTS = 10_000, 10, 10_000, 2000


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def table_bytes(store: Store, name: str) -> int:
    """With its indexes."""
    sql = (
        "SELECT pg_total_relation_size(CAST(? AS regclass))"
        if store.database.parallel
        else "SELECT sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) WHERE tbl_name = ?"
    )
    return int(store.database.fetch(sql, name)[0][0])


def measure(store: Store, users: int, showings: int) -> dict[str, str]:
    """For each batch of showings, a tenth as many purchases of shown items arrive."""
    rng, experiment = np.random.default_rng(0), parse(_PLACEMENT).experiment
    assert experiment
    items = np.array([f"i{number}" for number in range(_ITEMS)], object)
    store.record({"op": "item", "item": item} for item in items)
    save_placement(store, "home", _PLACEMENT)
    names, writes = {"op": "shown", "placement": "home", "experiment": "launch"}, []
    for _ in range(showings // _BATCH):
        who = [f"u{user}" for user in rng.integers(users, size=_BATCH)]
        pages = items[rng.integers(_ITEMS, size=(_BATCH, _SHOWN))].tolist()
        events = [
            names
            | {"user": user, "answer": rng.bytes(12).hex(), "items": page}
            | {"variant": experiment.variant_of(user).name}
            for user, page in zip(who, pages, strict=True)
        ]
        started = time.perf_counter()
        store.apply(batch_of(events))
        writes.append(time.perf_counter() - started)
        store.record({"user": e["user"], "item": e["items"][0], "type": "buy"} for e in events[::10])

    refit(store, rng=rng)
    sampler = Sampler(store)
    counted = sampler.report("home").variants
    assert sum(each.answers for each in counted) == showings
    asked = [{}, {"placement": "home"}, {"placement": "home", "fatigue": 0.7}]
    requests = [
        [seconds(partial(sampler.recommend, f"u{rng.integers(users)}", **options)) for options in asked]
        for _ in range(_REQUESTS)
    ]
    shown, *sums = (table_bytes(store, t.name) for t in (schema.showings, schema.exposures, schema.outcomes))
    return {
        "showings checked and written a second, at the end": f"{_BATCH / np.median(writes[-10:]):,.0f}",
        "bytes for each showing that is kept": f"{shown / min(showings, limits.SHOWINGS):.0f}",
        "bytes for each user": f"{sum(sums) / sum(each.users for each in counted):.0f}",
        "ms for a request: plain, placement, with fatigue": ", ".join(
            f"{1000 * each:.2f}" for each in np.median(requests, axis=0)
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=200_000)
    parser.add_argument("--batches", type=int, default=220, help=f"of {_BATCH} showings each")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        for name, db in (("SQLite", Path(folder, "lensq.db")), ("Postgres", postgres.create_database())):
            with Store(db) as store:
                for figure, value in measure(store, given.users, given.batches * _BATCH).items():
                    print(f"| {figure}, {name} | {value} |", flush=True)


if __name__ == "__main__":
    main()
