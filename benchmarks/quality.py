"""The figures of docs/background/quality.md. Public data goes into a real store and a real sampler.

Settings are the defaults unless a row says otherwise. A test file only ever measures.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.datasets import data_folder
from lensq import FitSettings, RankingSettings, Sampler, Store, refit, tune
from lensq.evaluation.replaying import replay
from lensq.events.fields import Fields
from lensq.files import ReadOptions, load, read_batches

_LOGS = {"movietweetings": "movietweetings/ratings.dat", "ml-latest-small": "ml-latest-small/ratings.csv"}
# The score of lensq 0.1, but for the terms that read times and tags.
_TASTE_ALONE = FitSettings(ranking=RankingSettings(likes="positive", neighbour_weight=0.0))
_PAPER = FitSettings(method="modfkv", linear_rank=10, rows=450, columns=4500)


class Run:
    """`users` limits how many users, or replayed events, each figure is a mean over."""

    def __init__(self, seed: int, users: int | None) -> None:
        self.seed, self.users, self.folder = seed, users, data_folder()

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def table(self, name: str) -> pd.DataFrame:
        if name not in _LOGS:
            return pd.read_csv(self.folder / f"{name}.csv.gz", dtype=str, keep_default_na=False)
        style: dict[str, Any] = (
            {"sep": "::", "engine": "python"} if name == "movietweetings" else {"header": 0}
        )
        names = ["user", "item", "value", "timestamp"]
        return pd.read_csv(self.folder / _LOGS[name], names=names, dtype={"user": str, "item": str}, **style)

    def fifths(self, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Every fifth line is for testing. Times are left out."""
        ratings = self.table(name).drop(columns="timestamp")
        return ratings[ratings.index % 5 != 4], ratings[ratings.index % 5 == 4]

    def baskets(self, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Purchases to fit to, and later ones. A basket is one user's rows with the same time."""
        if name == "tafeng":
            return self.table("tafeng/train"), self.table("tafeng/test").assign(timestamp=0)
        rows = self.table(f"{name}/purchases").astype({"timestamp": int})
        earlier = rows.timestamp < rows.timestamp.iloc[len(rows) * 9 // 10]
        return rows[earlier], rows[~earlier]

    def ask(self, store: Store, test: pd.DataFrame, count: int, **options: Any) -> dict[str, list[str]]:
        """The top items of the test's users, if the store has them."""
        sampler = Sampler(store)
        users = sorted(set(test.user) & set(sampler.users()))
        users = self.rng().permutation(users)[: self.users].tolist()
        return {
            user: [each.item for each in sampler.recommend(user, count, **options).items] for user in users
        }

    def ndcg(self, store: Store, test: pd.DataFrame, count: int, **options: Any) -> str:
        return f"{_ndcg(self.ask(store, test, count, **options), test, count):.4f}"


def _items_by_user(ratings: pd.DataFrame) -> dict[str, set[str]]:
    return dict(ratings.groupby("user").item.agg(set))


def _ndcg(tops: Mapping[str, list[str]], test: pd.DataFrame, count: int) -> float:
    wanted, worth = _items_by_user(test), 1 / np.log2(np.arange(count) + 2)
    gains = [
        sum(gain for gain, item in zip(worth, top, strict=False) if item in wanted[user])
        / worth[: len(wanted[user])].sum()
        for user, top in tops.items()
    ]
    return float(np.mean(gains))


def _hits(tops: Mapping[str, list[str]], test: pd.DataFrame) -> int:
    wanted = _items_by_user(test)
    return sum(len(wanted.get(user, set()).intersection(top)) for user, top in tops.items())


def _recall(tops: Mapping[str, list[str]], test: pd.DataFrame) -> float:
    wanted = _items_by_user(test)
    return float(np.mean([len(wanted[user] & set(top)) / len(wanted[user]) for user, top in tops.items()]))


def _favourites(events: pd.DataFrame, users: Iterable[str], count: int) -> dict[str, list[str]]:
    """A list that needs no model: the user's own items by their weight, and then everyone's."""
    sums = events.groupby(["user", "item"], as_index=False).weight.sum()
    sums["overall"] = sums.groupby("item").weight.transform("sum")
    own = sums.sort_values(["weight", "overall"], ascending=False).groupby("user").item.agg(list)
    popular = sums.groupby("item").weight.sum().nlargest(count).index.tolist()
    return {user: list(dict.fromkeys(own.get(user, []) + popular))[:count] for user in users}


@contextmanager
def loaded(source: object, **options: Any) -> Iterator[Store]:
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder, "lensq.db")) as store:
        load(store, source, **options)
        yield store


def replayed(run: Run, name: str) -> Iterator[str]:
    log = read_batches(run.folder / _LOGS[name], ReadOptions(Fields("1", "2", "none", "4")))
    found = replay(log, rng=run.rng(), max_events=run.users)
    yield f"{found.ndcg:.4f} | trending {found.trending.ndcg:.4f} | popular {found.popularity.ndcg:.4f}"


def next_item(run: Run, name: str) -> Iterator[str]:
    """Fit to `train`, add `valid` with no refit, and guess `test`."""
    for label, items in (("without tags", None), ("with tags", run.folder / name / "items.csv.gz")):
        with loaded(run.folder / name / "train.csv.gz", items=items) as store:
            refit(store, rng=run.rng())
            load(store, run.folder / name / "valid.csv.gz", layout="table")
            yield f"{run.ndcg(store, run.table(f'{name}/test'), 10)} | {label}"


def stars(run: Run) -> Iterator[str]:
    train, test = run.fifths("ml-latest-small")
    liked, disliked = test[test.value >= 4], test[test.value <= 2]
    with loaded(train) as store:
        for label, settings in (("defaults", FitSettings()), ("--likes positive, taste alone", _TASTE_ALONE)):
            refit(store, settings, run.rng())
            tops = run.ask(store, liked, 20)
            share = 100 * _hits(tops, disliked) / _hits(tops, liked)
            yield f"{_ndcg(tops, liked, 20):.4f} | {share:.1f} disliked for each 100 liked | {label}"


def purchases(run: Run) -> Iterator[str]:
    types = {"types": {"view": 1, "cart": 2, "buy": 4}, "seen_types": ["buy"]}
    with loaded(run.folder / "taobao" / "events.csv.gz", type_field="event", **types) as store:
        refit(store, rng=run.rng())
        events, test = run.table("taobao/events"), run.table("taobao/test")
        tops = run.ask(store, test, 10)
    # The user's own views and carts, by their weight and by how often each item is bought.
    events["weight"], events["bought"] = events.event.map(types["types"]), events.event == "buy"
    pairs = events.groupby(["user", "item"], as_index=False)[["weight", "bought"]].sum()
    rates = pairs.groupby("item").bought.transform(lambda bought: (bought.sum() + 1) / (len(bought) + 10))
    own = _favourites(pairs.assign(weight=pairs.weight * rates)[pairs.bought == 0], tops, 10)
    yield f"{_ndcg(tops, test, 10):.4f} | own favourites {_ndcg(own, test, 10):.4f}"


def visits(run: Run, name: str) -> Iterator[str]:
    """Guess the next click of anonymous visits, none of which the store has."""
    test = run.table(f"{name}/test")
    test = test.iloc[run.rng().permutation(len(test))[: run.users]]
    with loaded(run.table(f"{name}/train"), op="add") as store:
        refit(store, rng=run.rng())
        sampler, places = Sampler(store), []
        for history, target in zip(test.history, test.target, strict=True):
            answer = sampler.recommend(None, 20, history=history.split(), include_seen=True)
            top = [each.item for each in answer.items]
            places.append(top.index(target) + 1 if target in top else np.inf)
    yield f"HR@20 {100 * np.isfinite(places).mean():.2f} | MRR@20 {100 * np.reciprocal(places).mean():.2f}"


def next_basket(run: Run, name: str) -> Iterator[str]:
    """Guess each known user's first basket after the fit. Every item competes."""
    train, later = run.baskets(name)
    test = later[later.timestamp == later.groupby("user").timestamp.transform("min")]
    for op in ("add", "set"):
        with loaded(train, op=op) as store:
            refit(store, rng=run.rng())
            tops = run.ask(store, test, 10, include_seen=True)
        own = _favourites(train.assign(weight=1), tops, 10)
        yield f"Recall@10 {_recall(tops, test):.4f} | own favourites {_recall(own, test):.4f} | --op {op}"


def rest_of_basket(run: Run, name: str) -> Iterator[str]:
    """From three random items of each later basket that has more, guess the others."""
    train, later = run.baskets(name)
    later = later.assign(user=later.user + " " + later.timestamp.astype(str)).drop_duplicates()
    later = later.iloc[run.rng().permutation(len(later))]
    given = later.groupby("user").cumcount() < 3
    histories, test = later[given].groupby("user").item.agg(list), later[~given]
    with loaded(train, op="add") as store:
        refit(store, rng=run.rng())
        sampler = Sampler(store)
        for goal in ("together", "next"):
            answers = {
                basket: sampler.recommend(history=histories[basket], goal=goal)
                for basket in test.user.unique()[: run.users]
            }
            tops = {basket: [each.item for each in answer.items] for basket, answer in answers.items()}
            yield f"NDCG@10 {_ndcg(tops, test, 10):.4f} | goal {goal}"


def new_items(run: Run) -> Iterator[str]:
    """All the tags arrive after the refit, and only the items with no rating compete."""
    unrated = sorted(set(run.table("citeulike/items").item) - set(run.table("citeulike/train").item))
    with loaded(run.folder / "citeulike" / "train.csv.gz") as store:
        refit(store, rng=run.rng())
        load(store, items=run.folder / "citeulike" / "items.csv.gz")
        yield run.ndcg(store, run.table("citeulike/test"), 20, allow=unrated)


def taste(run: Run, name: str) -> Iterator[str]:
    """A random split with no times and no values: every test item is relevant."""
    train, test = (
        (run.table(f"{name}/train"), run.table(f"{name}/test")) if name == "gowalla" else run.fifths(name)
    )
    with loaded(train[["user", "item"]]) as store:
        yield f"{run.ndcg(store, test, 20)} | popular"
        for label, settings in (
            ("modfkv", _PAPER),
            ("taste alone", _TASTE_ALONE),
            ("defaults", FitSettings()),
        ):
            refit(store, settings, run.rng())
            yield f"{run.ndcg(store, test, 20)} | {label}"
        chosen = tune(store, rng=run.rng()).settings
        refit(store, rng=run.rng())
        yield f"{run.ndcg(store, test, 20)} | tuned: {chosen}"


FIGURES: dict[str, Callable[[Run], Iterable[str]]] = {
    **{f"replay:{name}": partial(replayed, name=name) for name in _LOGS},
    **{f"next:{name}": partial(next_item, name=name) for name in ("beauty", "lastfm-tagging")},
    "stars:ml-latest-small": stars,
    "purchases:taobao": purchases,
    **{f"visits:{name}": partial(visits, name=name) for name in ("diginetica", "yoochoose")},
    **{f"basket:{name}": partial(next_basket, name=name) for name in ("tafeng", "online-retail")},
    "together:online-retail": partial(rest_of_basket, name="online-retail"),
    "new:citeulike": new_items,
    **{f"taste:{name}": partial(taste, name=name) for name in (*_LOGS, "gowalla")},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"parts of these names; all by default: {', '.join(FIGURES)}"
    )
    parser.add_argument("--users", type=int, help="measure on a sample of this many users or events")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := [part for part in arguments.names if not any(part in name for name in FIGURES)]:
        parser.error(f"no figure is named {unknown[0]}")
    run = Run(arguments.seed, arguments.users)
    for name, figures in FIGURES.items():
        if any(part in name for part in arguments.names or [""]):
            started = time.perf_counter()
            for line in figures(run):
                print(f"| {name} | {line} | {time.perf_counter() - started:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
