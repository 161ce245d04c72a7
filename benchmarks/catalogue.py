"""What a live catalogue costs an answer, and what embeddings gain.

`games` uses real data and the real all-MiniLM-L6-v2. The other parts use generated ratings and vectors.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.answering import OUR_CALLS, ROUNDS, SETTINGS, answers, fitted, generate, report, round_micros
from benchmarks.datasets import data_folder
from benchmarks.spread import spread
from lensq import Sampler, Store, load, refit
from lensq.events.builder import batch_of
from lensq.events.event import ItemEvent

_EXAMPLE = Path(__file__).parents[1] / "examples" / "embed_titles.py"
_USERS = [f"u{number}" for number in range(ROUNDS * OUR_CALLS)]
_LENGTH, _AT_ONCE = 384, 20_000


def games(arguments: argparse.Namespace) -> None:
    """Fit to `train`, add `valid` with no refit, and guess `test`. `--validate` guesses `valid` instead."""
    folder, vectors = data_folder() / "games", arguments.keep / "games-vectors.parquet"
    if not vectors.exists():
        subprocess.run([sys.executable, _EXAMPLE, folder / "items.csv.gz", vectors], check=True)
    items, train, test = (
        pd.read_csv(folder / f"{name}.csv.gz", dtype=str)
        for name in ("items", "train", "valid" if arguments.validate else "test")
    )
    new = sorted(set(items.item) - set(train.item))
    for label, extra in (("titles", None), ("titles and vectors", vectors)):
        with tempfile.TemporaryDirectory() as scratch, Store(Path(scratch, "lensq.db")) as store:
            load(store, folder / "train.csv.gz", items=folder / "items.csv.gz")
            if extra:
                load(store, items=extra)
            refit(store, rng=np.random.default_rng(0))
            if not arguments.validate:
                load(store, folder / "valid.csv.gz", layout="table")
            recall = partial(_recall, Sampler(store))
            among_new, among_all = recall(test[test.item.isin(new)], allow=new), recall(test)
        print(
            f"| games, {label} | Recall@20 of new items {among_new:.4f} | of all {among_all:.4f} |",
            flush=True,
        )


def _recall(sampler: Sampler, test: pd.DataFrame, **options: list[str]) -> float:
    wanted = test[test.user.isin(set(sampler.users()))].groupby("user").item.agg(set)
    tops = ({each.item for each in sampler.recommend(user, 20, **options).items} for user in wanted.index)
    return float(np.mean([len(top & items) / len(items) for top, items in zip(tops, wanted, strict=True)]))


def _retagging(items: int) -> Iterator[dict[str, object]]:
    rng = np.random.default_rng(0)
    while True:
        tags = [f"brand:{rng.integers(5003)}", f"shelf:{rng.integers(61)}", *["on sale"] * rng.integers(2)]
        yield {"op": "item", "item": f"i{rng.integers(items)}", "tags": tags, "numbers": {"stock": 1}}


def changes(arguments: argparse.Namespace, items: int = 200_000, rate: int = 100) -> None:
    """One caller asks for 500 answers a second. Times are of its CPU, so they leave out the writes."""
    path = arguments.keep / f"{items}-tagged.db"
    with fitted(path, partial(generate, items, True), SETTINGS) as (store, _), Store(path) as writer:
        sampler, events = Sampler(store), _retagging(items)

        def timed(changing: bool) -> np.ndarray:
            times = []
            for number, user in enumerate(_USERS):
                if changing and number % (500 // rate) == 0:
                    writer.record([next(events)])
                time.sleep(0.002)
                started = time.thread_time()
                sampler.recommend(user)
                times.append(1e6 * (time.thread_time() - started))
            return np.array(times)

        sampler.recommend("u0")
        still, changing = np.array([(timed(False), timed(True)) for _ in range(ROUNDS)]).transpose(1, 0, 2)
    for label, ours, usual in (
        ("the answer after a change of tags", np.median(changing[:, :: 500 // rate], 1), np.median(still, 1)),
        (f"p99 at {rate} changes a second", np.quantile(changing, 0.99, 1), np.quantile(still, 0.99, 1)),
    ):
        times = f"{spread(ours, ',.0f')} µs | usually {spread(usual, ',.0f')} µs"
        print(f"| {label}, {items:,} items | {times} | {spread(ours / usual, '.2f')}× the time |", flush=True)


def _describe(store: Store, items: int, embedded: bool) -> None:
    """Prices for every item. Its vector is near the mean of those of the items that share a rater with it."""
    rng = np.random.default_rng(0)
    with store.snapshot() as snapshot:
        ids, ratings = snapshot.item_ids(), snapshot.ratings()
    raters = np.zeros(items, np.int64)
    raters[ratings.items] = ratings.users
    topics = rng.standard_normal((1000, _LENGTH), np.float32)
    for first in range(0, items, _AT_ONCE):
        some = np.arange(first, min(first + _AT_ONCE, items))
        vectors = topics[raters[some] % len(topics)] + rng.standard_normal((len(some), _LENGTH), np.float32)
        events = [
            ItemEvent(ids[j], vector=vector.tobytes())
            if embedded
            else ItemEvent(ids[j], numbers={"price": j % 100})
            for j, vector in zip(some.tolist(), vectors, strict=True)
        ]
        store.apply(replace(batch_of(()), catalogue=events))


def large(arguments: argparse.Namespace) -> None:
    items, keep = arguments.items, arguments.keep

    def fill(embedded: bool, store: Store) -> None:
        generate(items, False, store)
        _describe(store, items, embedded)

    with (
        fitted(keep / f"{items}-priced.db", partial(fill, False), SETTINGS) as (priced, _),
        fitted(keep / f"{items}-embedded.db", partial(fill, True), SETTINGS) as (embedded, description),
    ):
        print(f"the refit chose {description.ranking.weights['next']}")
        plain, by_vector = Sampler(priced), Sampler(embedded)
        started = time.perf_counter()
        by_vector.recommend("u0")
        print(f"| loading {items:,} vectors of {_LENGTH} numbers | {time.perf_counter() - started:.0f} s |")
        works = {
            "top 10": answers(plain, _USERS),
            "with a range that 40% pass": answers(plain, _USERS, ranges={"price": (10, 49)}),
            "with a range that 5% pass": answers(plain, _USERS, ranges={"price": (10, 14)}),
            "with a range that 1% pass": answers(plain, _USERS, 40, ranges={"price": (10, 10)}),
            "with vectors": answers(by_vector, _USERS),
        }
        with threadpool_limits(1):
            report(f"{items:,} items", round_micros(works), *((name, "top 10") for name in [*works][1:]))


def main() -> None:
    parts = {part.__name__: part for part in (games, changes, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--items", type=int, default=1_000_000)
    parser.add_argument("--validate", action="store_true")
    parser.add_argument(
        "--keep", type=Path, help="a folder in which stores and vectors stay for the next run"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        arguments.keep = arguments.keep or Path(folder)
        for name in arguments.only:
            parts[name](arguments)


if __name__ == "__main__":
    main()
