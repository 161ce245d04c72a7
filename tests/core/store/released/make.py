"""Stores a small database of this release, on SQLite and on Postgres, with the answers that it gave.

Run `python -m tests.core.store.released.make` once for each new schema version.
"""

import gzip
import subprocess
import tempfile
from pathlib import Path

import msgspec
import numpy as np

from harness.postgres import Postgres
from lensq import FitSettings, RankingSettings, Sampler, Store, refit, save_placement
from lensq.decoding.decoder import Decoder
from lensq.fitting import roll_back, save_settings, saved_settings
from lensq.store import event_log
from lensq.store.migrations import REVISIONS
from tests.support.oracle import contents, seen

HERE = Path(__file__).parent
REQUEST = [{"op": "add", "user": "007", "item": "i1", "value": 2, "timestamp": 1_700_000_050}]
PLACEMENT = """
ranges.price.max = 25
[experiment]
name = "launch"
outcome = ["buy"]
variants.control = {share = 0.5, goal = "trending"}
variants.personal = {share = 0.5}
"""


def fill(store):
    """Every kind of cell, page and table gets something."""
    rng = np.random.default_rng(0)
    events = [
        {"user": f"u{user}", "item": f"i{item}", "value": int(rng.integers(0, 6))}
        for user in range(20)
        for item in rng.choice(30, 6, replace=False)
    ]
    events += [{"user": "heavy 😀", "item": f"i{item}", "value": 0.1} for item in range(140)]
    events += [
        {"user": "007", "item": "i1", "value": -1.5},
        {"op": "delete", "user": "007", "item": "i2"},
        {"op": "delete_user", "user": "u19"},
        {"op": "item", "item": "i3", "title": 'A "title"', "tags": ["a", "b"]},
        {"op": "item", "item": "i4", "hidden": True},
    ]
    store.record([{**event, "timestamp": 1_700_000_000} for event in events])
    store.record(REQUEST, "request-1")
    store.set_types({"view": 0.5, "buy": 4}, seen=["buy"])
    visit = [("view", "i5"), ("view", "i6"), ("buy", "i6"), ("scroll", "i7")]
    events = [{"user": "visitor", "type": kind, "item": item} for kind, item in visit]
    events += [{"op": "merge_user", "user": "visitor", "into": "007"}]
    events += [{"user": "u3", "type": "view", "item": f"i{item}"} for item in range(100, 104)]
    events += [{"op": "item", "item": "unrated", "tags": ["a"]}]
    store.record([{**event, "timestamp": 1_700_000_100 + at} for at, event in enumerate(events)])
    store.record([{"user": "007", "item": "i1", "timestamp": 1}])
    batch = Decoder().decode("ratings", [(1, 41, 1_700_000_000_000, b"\xff")])
    with store.write([batch]) as transaction:
        transaction.apply(batch)
        transaction.set_offsets("ratings", {0: 7, 1: 42})
    fill_shop(store)
    refit(store, FitSettings(method="modfkv", linear_rank=3, rows=30, columns=40), rng)
    save_settings(
        store, FitSettings(linear_rank=4, ranking=RankingSettings(rank=4, neighbour_weight=0.2, neighbours=5))
    )
    refit(store, None, rng)


def fill_shop(store):
    store.record(
        {
            "op": "item",
            "item": f"i{j}",
            "numbers": {"price": j},
            "group": f"g{j // 2}",
            "vector": [1, j % 3, j % 5],
        }
        for j in range(10, 30)
    )
    store.record([{"op": "item", "item": "i11", "expires": 1_700_000_000}])
    save_placement(store, "home", PLACEMENT)
    answers = Sampler(store).recommend_many([f"u{user}" for user in range(8)], 3, placement="home")
    store.record(answer.shown() | {"timestamp": 1_700_000_200} for answer in answers)
    store.record([{"user": "u1", "type": "buy", "item": "i12", "timestamp": 1_700_000_300}])


def observe_shop(store):
    """What the first two versions did not store."""
    with store.snapshot() as snapshot:
        vectors = [part.tolist() for _, part in snapshot.vectors_since(0)]
        logged = event_log.length(snapshot.session)
    return {
        "items": [item[6:9] for item in store.catalogue_since(0) if item.numbers],
        "vectors": vectors,
        "logged": logged,
        "report": [
            (each.name, each.users, each.conversion) for each in Sampler(store).report("home").variants
        ],
    }


def observe(store):
    """What a user of the store would see."""
    sampler, status = Sampler(store), store.status()
    with store.snapshot() as snapshot:
        links = snapshot.links()
    exact = {
        "ratings": sorted([*key, float(value), int(at)] for key, (value, at) in contents(store).items()),
        "counts": [
            status.users,
            status.items,
            status.ratings,
            status.rejected,
            status.events,
            status.description,
        ],
        "catalogue": [item[:5] for item in store.catalogue_since(0) if item.title or item.hidden],
        "offsets": sorted(store.offsets("ratings").items()),
        "dead letters": [
            [number, letter.origin.offset, letter.payload] for number, letter in store.dead_letters(9)
        ],
        "unseen": sorted(contents(store).keys() - seen(store)),
        "links": links,
        "types": str(store.types()),
        "ignored": [status.late, status.skipped],
        "saved rank": saved_settings(store).ranking.rank,
    }
    if store.state().placements:
        exact["shop"] = observe_shop(store)
    scores = {}
    for version in (1, 2):
        roll_back(store, version)
        scores |= {f"{version} top {each.item}": each.score for each in sampler.recommend("u3", 5).items}
        weights = sampler.solve({f"u{user}": user for user in range(10)}, top=3).weights
        scores |= {f"{version} weight {item}": weight for item, weight in weights.items()}
    return msgspec.json.decode(msgspec.json.encode({"exact": exact, "scores": scores}))


def main():
    name = f"v{REVISIONS[-1]}"
    with tempfile.TemporaryDirectory() as folder, Postgres() as postgres:
        path, url = Path(folder, "lensq.db"), postgres.create_database()
        for db in (path, url):
            with Store(db) as store:
                fill(store)
        dump = ["pg_dump", "--inserts", "--no-owner", "--no-privileges", url]
        stored = {
            "db": path.read_bytes(),
            "sql": subprocess.run(dump, capture_output=True, check=True).stdout,
        }
        for suffix, content in stored.items():
            with (HERE / f"{name}.{suffix}.gz").open("xb") as file:
                file.write(gzip.compress(content, mtime=0))
        with Store(path) as store:
            (HERE / f"{name}.json").write_bytes(msgspec.json.encode(observe(store)) + b"\n")


if __name__ == "__main__":
    main()
