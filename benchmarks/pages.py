"""What rules cost an answer, and what a page saves a server, on 200,000 generated items.

Times are of the CPU. The two sides of a ratio take turns, and each figure is a median of five rounds.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from benchmarks.answering import ROUNDS, SETTINGS, fitted, generate
from benchmarks.rpc import THREADS, row, sampler
from benchmarks.spread import spread
from lensq import Client, Sampler, Store, save_placement
from lensq.events.builder import batch_of
from lensq.events.event import ItemEvent

_ITEMS, _BRANDS, _CATEGORIES, _COUNTRIES = 200_000, 300, 60, 10
_CALLS = 200
_PAGE = {
    "again": 'goal = "again"',
    "for-you": "",
    "together": 'goal = "together"',
    "on-sale": 'tags = ["on sale"]',
    "trending": 'goal = "trending"',
}


def generated_item(number: int, rng: np.random.Generator) -> dict[str, Any]:
    """A tenth are sold out, and a fifth are on sale. A quarter are sizes, five to a group."""
    tags = f"brand:{rng.integers(_BRANDS)}", f"category:{rng.integers(_CATEGORIES)}"
    numbers = {"price": rng.uniform(1, 200), "stock": float(rng.integers(10)), "margin": rng.uniform(0, 50)}
    group = f"g{number // 20}" * (number % 4 == 0)
    return {
        "item": f"i{number}",
        "tags": tags + ("on sale",) * (number % 5 == 0),
        "numbers": numbers,
        "group": group,
    }


def _fill(store: Store) -> None:
    generate(_ITEMS, False, store)
    rng = np.random.default_rng(0)
    store.apply(replace(batch_of(()), catalogue=[ItemEvent(**generated_item(j, rng)) for j in range(_ITEMS)]))


def fifty_rules() -> list[dict[str, Any]]:
    """Every kind, and all within their hours. Each request meets the 30 that have no condition."""
    rules: list[dict[str, Any]] = [
        {"never": {"ranges": {"stock": {"max": 0}}}},
        {"only": {"ranges": {"price": {"min": 5}}}},
        {"never": {"items": [f"i{j}" for j in range(0, _ITEMS, 400)]}},
        {"boost": {"number": "margin", "between": [0, 50], "factor": 1.2}},
        {"boost": {"tags": ["on sale"], "factor": 1.3}},
        {"max_per_tag": {"brand:": 2}},
        {"pin": {"item": "i7", "place": 1}},
        {"pin": {"item": "g3", "place": 5}},
    ]
    rules += [{"never": {"tags": [f"brand:{n}"]}} for n in range(11)]
    rules += [{"boost": {"tags": [f"brand:{20 + n}"], "factor": (0.5, 1.5)[n % 2]}} for n in range(11)]
    for n in range(_COUNTRIES):
        rules.append({"when": {"context": [f"country:{n}"]}, "never": {"tags": [f"category:{n}"]}})
        rules.append(
            {"when": {"about": {"tags": [f"category:{n}"]}}, "never": {"tags": [f"category:{n + 10}"]}}
        )
    return rules


def rules(store: Store, writer: Store) -> None:
    save_placement(store, "none", "")
    save_placement(store, "fifty", tomlkit.dumps({"rules": fifty_rules()}))
    answerer, rng, users = Sampler(store), np.random.default_rng(1), itertools.count()

    def micros(placement: str, changing: bool, about: bool, **options: Any) -> float:
        if changing:
            writer.record([{"op": "item"} | generated_item(int(rng.integers(_ITEMS)), rng)])
        options |= {
            "context": [f"country:{rng.integers(_COUNTRIES)}"],
            "about": [f"i{rng.integers(_ITEMS)}"] * about,
        }
        user, started = f"u{next(users) % 20_000}", time.thread_time()
        answerer.recommend(user, placement=placement, **options)
        return 1e6 * (time.thread_time() - started)

    row("a top 10", "50 rules, µs", "none, µs", "ratio")
    for label, changing, about, options in (
        ("as it is", False, False, {}),
        ("with `rerank=False`", False, False, {"rerank": False}),
        ("about an item", False, True, {}),
        ("just after an item has changed", True, False, {}),
    ):
        calls = _CALLS // (3 if changing else 1)
        times = [
            [micros(name, changing, about, **options) for name in ("fifty", "none")]
            for _ in range(ROUNDS * calls)
        ]
        ours, plain = np.median(np.reshape(times, (ROUNDS, calls, 2)), axis=1).T
        row(label, spread(ours, ",.0f"), spread(plain, ",.0f"), spread(ours / plain, ".2f"))


def page(store: Store, db: Path, folder: Path) -> None:
    """The five calls name the same placements, and do not even keep their products apart."""
    for name, text in _PAGE.items():
        save_placement(store, name, text)
    with sampler(db, folder) as served, Client(served.address) as client:

        def cpu(ask: Callable[[str], object], callers: int, first: int) -> float:
            before = sum(served.process.cpu_times()[:2])
            with ThreadPoolExecutor(callers) as pool:
                list(pool.map(ask, (f"u{number}" for number in range(first, first + _CALLS))))
            return 1e6 * (sum(served.process.cpu_times()[:2]) - before) / (_CALLS)

        asks = (
            partial(client.page, placements=list(_PAGE)),
            lambda user, rerank: [client.recommend(user, placement=name, rerank=rerank) for name in _PAGE],
        )
        asks[0]("u0")
        row("the server's CPU", "a page of five rows, µs", "five calls, µs", "ratio")
        for callers, rerank in ((1, True), (THREADS, True), (1, False)):
            times = [
                [cpu(partial(ask, rerank=rerank), callers, _CALLS * turn) for ask in asks]
                for turn in range(ROUNDS)
            ]
            ours, apart = np.array(times).T
            row(
                f"callers: {callers}, rerank={rerank}",
                spread(ours, ",.0f"),
                spread(apart, ",.0f"),
                spread(ours / apart, ".2f"),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("rules", "page"), default=("rules", "page"))
    parser.add_argument("--keep", type=Path, help="a folder in which the store stays for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        db = (arguments.keep or Path(folder)) / "pages.db"
        with fitted(db, _fill, SETTINGS) as (store, _), Store(db) as writer:
            if "rules" in arguments.only:
                rules(store, writer)
            if "page" in arguments.only:
                page(store, db, Path(folder))


if __name__ == "__main__":
    main()
