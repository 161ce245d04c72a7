"""How long the report of an experiment takes, on durable databases and generated visits."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from harness.postgres import Postgres
from lensq import Sampler, Store, save_placement
from lensq.events.times import now_micros

_PLACEMENT = """
[experiment]
name = "launch"
outcome = ["buy"]
metric = "revenue"
variants.control.share = 0.5
variants.other.share = 0.5
"""
_ITEMS, _SHOWN, _BATCH, _LINES_OF_AN_ORDER = 10_000, 10, 10_000, 3
_DAY = 86_400


def fill(store: Store, users: int) -> None:
    """Each user is shown one answer. Half view an item, a tenth had bought before, and 5% log in and buy."""
    rng, start = np.random.default_rng(0), now_micros() // 10**6 - 15 * _DAY
    items = np.array([f"i{number}" for number in range(_ITEMS)], object)
    store.record({"op": "item", "item": item} for item in items)
    save_placement(store, "home", _PLACEMENT)
    names = {"op": "shown", "placement": "home", "experiment": "launch"}
    for first in range(0, users, _BATCH):
        events: list[dict[str, object]] = []
        pages = items[rng.integers(_ITEMS, size=(_BATCH, _SHOWN))].tolist()
        for number, page, luck in zip(range(first, users), pages, rng.random(_BATCH), strict=False):
            user, now = f"u{number}", start + 14 * _DAY * number // users
            shown = {"user": user, "answer": user, "items": page, "timestamp": now}
            events.append(names | shown | {"variant": ("control", "other")[number % 2]})
            if luck < 0.5:
                events.append({"user": user, "item": page[0], "type": "view", "timestamp": now + 1})
            if luck < 0.05:
                events.append({"op": "merge_user", "user": user, "into": f"m{number}", "timestamp": now + 2})
            for when in [now + 3] * int(luck < 0.05) + [now - 30 * _DAY] * int(0.03 < luck < 0.13):
                order = {"user": user, "type": "buy", "event_id": f"{user}-{when}", "timestamp": when}
                events += (
                    order | {"item": item, "revenue": round(rng.lognormal(3, 1), 2), "currency": "EUR"}
                    for item in page[:_LINES_OF_AN_ORDER]
                )
        store.record(events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    users = parser.parse_args().users
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        for name, db in (("SQLite", Path(folder, "lensq.db")), ("Postgres", postgres.create_database())):
            with Store(db) as store:
                fill(store, users)
                sampler, runs = Sampler(store), []
                for _ in range(5):
                    started = time.perf_counter(), time.process_time()
                    report = sampler.report("home")
                    runs.append((time.perf_counter() - started[0], time.process_time() - started[1]))
            assert sum(each.users for each in report.variants) == users and report.revenue_cap
            wall, cpu = np.median(runs, axis=0)
            print(f"| a report on {users:,} users, {name} | {wall:.1f} s, with {cpu:.1f} s of its own CPU |")


if __name__ == "__main__":
    main()
