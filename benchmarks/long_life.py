"""What expired items cost a description, a refit and a sampler, and how quick a search of the catalogue is.

The data is generated. A shop sells 1,000 items for a month, and then replaces them. A customer keeps to two
of 20 genres, and stays for four months.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.spread import spread
from benchmarks.synthetic import Chunk
from lensq import Sampler, Store, refit
from lensq.fitting.refitting import fit_draft

LIVE, _GENRES, _JOINING, _STAY, _PICKS = 1000, 20, 400, 4, 6
_MONTH = 30 * 86_400


def open_shop(store: Store, expired: int) -> dict[str, str]:
    """The last months are the same for any number of `expired` items. Returns each customer's next item."""
    now = time.time()
    for age in range(expired // LIVE, -1, -1):
        ends = {"expires": now - (age - 1) * _MONTH - 86_400} if age else {}
        items = range(age * LIVE, (age + 1) * LIVE)
        store.record({"op": "item", "item": f"i{n}", "title": f"Model {n}", **ends} for n in items)
        rng, users = np.random.default_rng(age), np.arange(age * _JOINING, (age + _STAY) * _JOINING)
        genres = np.where(
            rng.random((len(users), _PICKS + 1)) < 0.7, users[:, None], users[:, None] // _GENRES
        )
        ranks = (LIVE // _GENRES * rng.random(genres.shape) ** 2).astype(np.int64)
        picks = age * LIVE + ranks * _GENRES + genres % _GENRES
        pairs = np.unique(np.column_stack([users.repeat(_PICKS), picks[:, :-1].ravel()]), axis=0)
        times = (now - (age + rng.random(len(pairs))) * _MONTH - 86_400) * 10**6
        store.apply(Chunk(*pairs.T, np.ones(len(pairs)), times.astype(np.int64)).batch())
    return {
        f"u{user}": f"i{row[-1]}" for user, row in zip(users, picks, strict=True) if row[-1] not in row[:-1]
    }


def hits(sampler: Sampler, wanted: dict[str, str]) -> float:
    """The share of customers whose next item is in their top 10."""
    answers = sampler.recommend_many(list(wanted))
    return float(np.mean([wanted[each.user] in [item.item for item in each.items] for each in answers]))


def past(folder: Path) -> None:
    for expired in (0, 3000, 40_000):
        with Store(folder / f"{expired}.db") as store:
            wanted, seconds = open_shop(store, expired), []
            fit_draft(store)  # Loads the kernels.
            # The first refit chooses the weights for the others.
            for seed in range(6):
                started = time.process_time()
                refit(store, rng=np.random.default_rng(seed))
                seconds.append(time.process_time() - started)
            found = hits(Sampler(store), wanted)
            tracemalloc.start()
            (sampler := Sampler(store)).recommend("u0")
            memory = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
            del sampler
            size, later = store.descriptions()[0].size, spread(seconds[1:], ".2f")
            print(
                f"| {expired:,} expired | description {size / 1e6:.1f} MB | first refit {seconds[0]:.2f} s "
                f"| later {later} s | sampler {memory / 1e6:.1f} MB | hits {found:.3f} |",
                flush=True,
            )


def search(folder: Path, db: str | None, size: int = 500_000) -> None:
    """A word that no item has makes the search read them all."""
    with Store(db or folder / "search.db") as store:
        for first in range(0, size, 50_000):
            store.record(
                {
                    "op": "item",
                    "item": f"sku-{n:07}",
                    "title": f"Lightweight waterproof jacket, model {n}",
                    "tags": [f"brand:Maker {n % 2000}", f"category:Aisle {n % 300}"],
                    "texts": {"url": f"https://shop.example/products/{n}"},
                }
                for n in range(first, first + 50_000)
            )
        sampler = Sampler(store)
        sampler.names()
        calls = {
            "items, a common word": lambda: sampler.items(search="jacket"),
            "items, a word that none has": lambda: sampler.items(search="waterproof kayak"),
            "tag names": lambda: sampler.names("maker 19"),
        }
        for label, call in calls.items():
            waited, worked = [], []
            for _ in range(7):
                started, used = time.perf_counter(), time.process_time()
                call()
                waited.append(1000 * (time.perf_counter() - started))
                worked.append(1000 * (time.process_time() - used))
            times = f"{spread(waited, '.0f')} ms | this process's CPU {spread(worked, '.0f')} ms"
            print(f"| search of {size:,}: {label} | {times} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("past", "search"))
    parser.add_argument("--db", help="an empty database for the search, such as one on Postgres")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "search":
            past(Path(folder))
        if arguments.only != "past":
            search(Path(folder), arguments.db)


if __name__ == "__main__":
    main()
