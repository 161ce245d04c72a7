"""The reranker's figures in docs/background/quality.md, through a real store and sampler.

Each case is asked twice of one description: as by default, and with `rerank=False`. `--without` trains the
networks with one group of their inputs held at zero.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.quality import Run, loaded
from lensq import Sampler, Store, refit
from lensq.evaluation import replaying
from lensq.events.fields import Fields
from lensq.files import ReadOptions, load, read_batches
from lensq.ranking.reranker import inputs, learning, network

_GROUPS = {
    "terms": slice(0, inputs.SUM),
    "user": slice(inputs.USER, inputs.ITEM),
    "item": slice(inputs.ITEM, inputs.OWN),
    "own": slice(inputs.OWN, inputs.INPUTS),
}
_LOGS = {
    "online-retail": ("online-retail/purchases.csv.gz", ReadOptions(Fields("1", "2", "none", "3"), op="add")),
    "movietweetings": ("movietweetings/ratings.dat", ReadOptions(Fields("1", "2", "none", "4"))),
    "ml-latest-small": ("ml-latest-small/ratings.csv", ReadOptions(Fields("1", "2", "none", "4"))),
}


class Case(NamedTuple):
    """`tops` has the list without the reranker, or the context, and then the one with it."""

    wanted: set[str]
    tops: list[list[str]]


def ask(sampler: Sampler, user: str | None, count: int = 10, **options: Any) -> list[list[str]]:
    answers = (sampler.recommend(user, count, rerank=each, **options) for each in (False, True))
    return [[each.item for each in answer.items] for answer in answers]


def ndcg(wanted: set[str], top: list[str]) -> float:
    worth = 1 / np.log2(np.arange(10) + 2)
    return (
        sum(gain for gain, item in zip(worth, top, strict=False) if item in wanted)
        / worth[: len(wanted)].sum()
    )


def compared(cases: list[Case], name: str = "NDCG@10", metric: Callable[..., float] = ndcg) -> str:
    before, after = np.array([[metric(case.wanted, top) for top in case.tops] for case in cases]).T
    error, gain_error = (each.std() / np.sqrt(len(cases)) for each in (after, after - before))
    return (
        f"{name} {before.mean():.4f} → {after.mean():.4f} ± {error:.4f} "
        f"({after.mean() / before.mean() - 1:+.1%} ± {gain_error / before.mean():.1%}, {len(cases):,} cases)"
    )


def shown(cases: list[Case], catalogue: int) -> str:
    counts = (len({item for case in cases for item in case.tops[side][:10]}) for side in range(2))
    return "in some top 10: " + " → ".join(f"{count / catalogue:.1%}" for count in counts)


def summary(cases: list[Case], store: Store) -> Iterator[str]:
    yield shown(cases, store.status().items)
    yield str(store.status().reranker)


def replayed(run: Run, name: str, include_seen: bool = False) -> Iterator[str]:
    cases, sizes, last = [], [], []

    class Player(replaying._Player):
        def lists(self, at: int) -> list[list[str]]:
            lists, events = super().lists(at), self._events
            user = events.user_ids[events.users[at]]
            basket = (events.users == events.users[at]) & (events.times == events.times[at])
            wanted = {events.item_ids[item] for item in events.items[basket]}
            cases.append(Case(wanted, ask(self._sampler, user, include_seen=include_seen)))
            sizes.append(len(self._store.read_row(user)[1].items))
            last[:] = [self._store.status()]
            return lists

    path, options = _LOGS[name]
    with mock.patch.object(replaying, "_Player", Player):
        log = read_batches(run.folder / path, options)
        found = replaying.replay(log, rng=run.rng(), max_events=run.users, include_seen=include_seen)
    yield f"{compared(cases)} | `replay` says {found.ndcg:.4f} | trending {found.trending.ndcg:.4f}"
    least = np.quantile(sizes, 0.9)
    heavy = [case for case, size in zip(cases, sizes, strict=True) if size >= least]
    yield f"{compared(heavy)} | the heaviest tenth, with {least:.0f} items or more"
    yield shown(cases, last[0].items)
    yield str(last[0].reranker)


def visits(run: Run, name: str) -> Iterator[str]:
    test = run.table(f"{name}/test")
    test = test.iloc[run.rng().permutation(len(test))[: run.users]]
    with loaded(run.table(f"{name}/train"), op="add") as store:
        refit(store, rng=run.rng())
        sampler = Sampler(store)
        cases = [
            Case({target}, ask(sampler, None, 20, history=history.split(), include_seen=True))
            for history, target in zip(test.history, test.target, strict=True)
        ]
        yield compared(cases, "HR@20", lambda wanted, top: len(wanted.intersection(top)))
        yield compared(
            cases, "MRR@20", lambda wanted, top: sum(1 / (top.index(each) + 1) for each in wanted & set(top))
        )
        yield from summary(cases, store)


def _guessed(run: Run, store: Store, test: pd.DataFrame, **options: Any) -> Iterator[str]:
    sampler, wanted = Sampler(store), test.groupby("user").item.agg(set)
    users = run.rng().permutation(sorted(set(wanted.index) & set(sampler.users())))[: run.users]
    cases = [Case(wanted[user], ask(sampler, user, **options)) for user in users.tolist()]
    yield compared(cases)
    yield compared(cases, "Recall@10", lambda wanted, top: len(wanted.intersection(top)) / len(wanted))
    yield from summary(cases, store)


def next_item(run: Run, name: str) -> Iterator[str]:
    with loaded(run.folder / name / "train.csv.gz", items=run.folder / name / "items.csv.gz") as store:
        refit(store, rng=run.rng())
        load(store, run.folder / name / "valid.csv.gz", layout="table")
        yield from _guessed(run, store, run.table(f"{name}/test"))


def next_basket(run: Run) -> Iterator[str]:
    with loaded(run.table("tafeng/train"), op="add") as store:
        refit(store, rng=run.rng())
        yield from _guessed(run, store, run.table("tafeng/test"), include_seen=True)


def strangers(run: Run) -> Iterator[str]:
    """Every event has its country and a random tag. A test basket is asked for with one of the two."""
    train, test = (run.table(f"online-retail-countries/{part}") for part in ("train", "test"))
    for table in (train, test):
        table["country"], table["noise20"] = "country:" + table.country, "noise:" + table.noise20
    train["context"] = train.country + "|" + train.noise20
    baskets = test.groupby(["user", "timestamp"]).agg({"item": set, "country": "first", "noise20": "first"})
    home = baskets.country == "country:United Kingdom"
    with loaded(train[["user", "item", "timestamp", "context"]], op="add") as store:
        refit(store, rng=run.rng())
        sampler = Sampler(store)
        plain = ask(sampler, "stranger")[1]
        for label, some, column in (
            ("abroad", ~home, "country"),
            ("at home", home, "country"),
            ("a random tag", home | ~home, "noise20"),
        ):
            pairs = zip(baskets.item[some], baskets[column][some], strict=True)
            cases = [
                Case(wanted, [plain, ask(sampler, "stranger", context=[tag])[1]]) for wanted, tag in pairs
            ]
            yield f"{compared(cases)} | {label}"


FIGURES: dict[str, Callable[[Run], Iterator[str]]] = {
    **{f"replay:{name}": partial(replayed, name=name) for name in _LOGS},
    "seen:online-retail": partial(replayed, name="online-retail", include_seen=True),
    **{f"visits:{name}": partial(visits, name=name) for name in ("diginetica", "yoochoose")},
    **{f"next:{name}": partial(next_item, name=name) for name in ("beauty", "lastfm-tagging")},
    "basket:tafeng": next_basket,
    "strangers:countries": strangers,
}


def _train_without(group: slice, lessons: np.ndarray, *rest: Any) -> network.Network:
    """A network clips each input to the range that it saw, so one that was always zero stays so."""
    lessons[..., group] = 0
    return network.train(lessons, *rest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all by default: {', '.join(FIGURES)}")
    parser.add_argument("--users", type=int, help="measure on a sample of this many cases")
    parser.add_argument("--without", choices=_GROUPS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(FIGURES):
        parser.error(f"no figure is named {unknown.pop()}")
    with ExitStack() as stack:
        if arguments.without:
            stack.enter_context(
                mock.patch.object(learning, "train", partial(_train_without, _GROUPS[arguments.without]))
            )
        for name in arguments.names or FIGURES:
            started = time.process_time()
            for line in FIGURES[name](Run(arguments.seed, arguments.users)):
                print(f"| {name} | {line} | {time.process_time() - started:.0f} s of CPU |", flush=True)


if __name__ == "__main__":
    main()
