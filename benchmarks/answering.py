"""What an answer costs in process, from a real store and a fitted description.

Our times are of `Sampler`, so they include reading the user's row and every term of the score. implicit is
handed the same item factors and each user's finished vector. Both sides use one thread. A figure is the
median of five rounds, with their range.
"""

import argparse
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from implicit.cpu.als import AlternatingLeastSquares
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.datasets import data_folder
from benchmarks.spread import spread
from benchmarks.synthetic import Chunk, Population
from lensq.engine import Sampler
from lensq.events.builder import batch_of
from lensq.events.event import ItemEvent
from lensq.files import import_file
from lensq.fitting import Description, FitSettings, load_description, refit, roll_back
from lensq.ranking import RankingSettings
from lensq.ranking.rows import Rows
from lensq.store import Store

# Each is called with a number that it has not had before, so many times in a round.
Works = dict[str, tuple[Callable[[int], object], int]]

SETTINGS = FitSettings(linear_rank=2, budget=None, ranking=RankingSettings(rank=64))
# What `lensq tune` chooses on Gowalla, as in docs/background/quality.md.
TUNED = FitSettings(linear_rank=2, ranking=RankingSettings(rank=1024, beta=0.375, gamma=0.25, taper=0.0))
SMALL_ITEMS = 10_000
ROUNDS = 5
# Ours get a new user on every call, so that no cache has seen their items. implicit scans them all anyway.
OUR_CALLS, THEIR_CALLS = 400, 20


@contextmanager
def fitted(
    path: Path | None, fill: Callable[[Store], object], settings: FitSettings
) -> Iterator[tuple[Store, Description]]:
    with tempfile.TemporaryDirectory() as folder, Store(path or Path(folder) / "lensq.db") as store:
        if (version := store.state().description) is None:
            fill(store)
            version = refit(store, settings, np.random.default_rng(0)).version
        yield store, load_description(store, version)


def generate(items: int, tagged: bool, store: Store) -> None:
    """One more rating for each item puts the whole catalogue in the fit. Half of the items share a tag."""
    rng, users = np.random.default_rng(0), max(items // 10, 10_000)
    raters = np.sort(rng.integers(users, size=items))
    store.apply(Chunk(raters, np.arange(items), np.ones(items), np.zeros(items, np.int64)).batch())
    for batch in Population(users, items).batches():
        store.apply(batch)
    if tagged:
        tags = ((f"brand:{j % 5003}", f"shelf:{j % 61}", *["on sale"] * (j % 2)) for j in range(items))
        events = [ItemEvent(f"i{j}", tags=each) for j, each in enumerate(tags)]
        store.apply(replace(batch_of(()), catalogue=events))


@contextmanager
def fitted_store(items: int, keep: Path | None = None) -> Iterator[tuple[Store, Description]]:
    with fitted(keep and keep / f"{items}.db", partial(generate, items, False), SETTINGS) as found:
        yield found


def implicit_model(
    store: Store, description: Description, users: Sequence[str] = ()
) -> tuple[AlternatingLeastSquares, sparse.csr_matrix]:
    ranking = description.ranking
    with store.snapshot() as snapshot:
        users = users or [f"u{number}" for number in range(ROUNDS * THEIR_CALLS)]
        rows = snapshot.sparse_rows(snapshot.user_indices(users))
    model, score = AlternatingLeastSquares(factors=ranking.rank, num_threads=1), ranking.score("next")
    model.item_factors = ranking.factors
    model.user_factors = score.vectors(score.profile(Rows.of(rows))).astype(np.float32)
    return model, sparse.csr_matrix(rows)


def round_micros(works: Works) -> dict[str, list[float]]:
    """Each round's median. The works take turns, so that a slow spell of the machine falls on all of them."""
    for work, _ in works.values():
        work(0)
    medians: dict[str, list[float]] = {name: [] for name in works}
    for turn, (name, (work, calls)) in itertools.product(range(ROUNDS), works.items()):
        times = []
        for number in range(turn * calls, (turn + 1) * calls):
            started = time.thread_time()
            work(number)
            times.append(time.thread_time() - started)
        medians[name].append(1e6 * statistics.median(times))
    return medians


def report(setting: str, micros: dict[str, list[float]], *pairs: tuple[str, str]) -> None:
    for ours, theirs in pairs:
        ratios = np.divide(micros[theirs], micros[ours])
        faster = np.median(ratios) > 1
        verdict = f"{spread(ratios, '.1f')}× faster" if faster else f"{spread(1 / ratios, '.2f')}× the time"
        times = f"{spread(micros[ours], ',.0f')} µs | {theirs}: {spread(micros[theirs], ',.0f')} µs"
        print(f"| {ours}, {setting} | {times} | {verdict} |", flush=True)


def answers(sampler: Sampler, users: Sequence[str], calls: int = OUR_CALLS, **options: object) -> tuple:
    return lambda number: sampler.recommend(users[number], **options), calls


@contextmanager
def _gowalla(
    keep: Path | None,
) -> Iterator[tuple[Sampler, list[str], AlternatingLeastSquares, sparse.csr_matrix]]:
    fill = partial(import_file, path=data_folder() / "gowalla" / "train.csv.gz")
    with fitted(keep and keep / "gowalla.db", fill, TUNED) as (store, description), threadpool_limits(1):
        sampler = Sampler(store)
        users = np.random.default_rng(0).permutation(list(sampler.users())).tolist()
        model, rows = implicit_model(store, description, users)
        scanned = description.ranking.scores(sparse.csr_array(rows[:50]))
        scanned[rows[:50].nonzero()] = -np.inf
        found = [[item.score for item in answer.items] for answer in sampler.recommend_many(users[:50])]
        np.testing.assert_allclose(found, -np.sort(-scanned)[:, :10], rtol=1e-4)
        yield sampler, users, model, rows


def tuned(_: int, keep: Path | None) -> None:
    with _gowalla(keep) as (sampler, users, model, rows):
        own_rows = [rows[number] for number in range(ROUNDS * THEIR_CALLS)]
        works: Works = {
            "exact top 10": answers(sampler, users),
            "10 draws": answers(sampler, users, mode="draw"),
            "implicit's top 10": (lambda number: model.recommend(number, own_rows[number]), THEIR_CALLS),
        }
        pairs = ("exact top 10", "implicit's top 10"), ("10 draws", "exact top 10")
        report("Gowalla, tuned", round_micros(works), *pairs)


def everyone(_: int, keep: Path | None) -> None:
    """Each round takes a fifth of the users."""
    with _gowalla(keep) as (sampler, users, model, rows):
        size = len(users) // ROUNDS
        parts = [np.arange(first, first + size) for first in range(0, ROUNDS * size, size)]
        works: Works = {
            "every user's top 10": (
                lambda part: sampler.recommend_many([users[at] for at in parts[part]]),
                1,
            ),
            "implicit's batch": (lambda part: model.recommend(parts[part], rows[parts[part]]), 1),
        }
        micros = {name: [each / size for each in rounds] for name, rounds in round_micros(works).items()}
        report("Gowalla, tuned, for each user", micros, ("every user's top 10", "implicit's batch"))


def large(items: int, keep: Path | None) -> None:
    users = [f"u{number}" for number in range(ROUNDS * OUR_CALLS)]
    few = f"from {SMALL_ITEMS:,} items"
    with (
        fitted_store(items, keep) as (store, description),
        fitted_store(SMALL_ITEMS, keep) as (small_store, _),
        threadpool_limits(1),
    ):
        sampler, small = Sampler(store), Sampler(small_store)
        model, rows = implicit_model(store, description)
        own_rows = [rows[number] for number in range(rows.shape[0])]
        # As often as they are rated, like product pages. Most other items have one rating, and cost less.
        pages = [sampler.ratings(user, 1)[0].item for user in users[: len(own_rows)]]
        works: Works = {
            "exact top 10": answers(sampler, users),
            "10 draws": answers(sampler, users, mode="draw"),
            f"top 10 {few}": answers(small, users),
            f"10 draws {few}": answers(small, users, mode="draw"),
            "10 draws with probabilities": answers(
                sampler, users, THEIR_CALLS, mode="draw", probabilities=True
            ),
            "10 similar": (lambda number: sampler.similar(pages[number]), THEIR_CALLS),
            "implicit's top 10": (lambda number: model.recommend(number, own_rows[number]), THEIR_CALLS),
        }
        ours = ("exact top 10", "10 draws", "10 draws with probabilities", "10 similar")
        report(
            f"{items:,} generated items, rank 64",
            round_micros(works),
            *((name, "implicit's top 10") for name in ours),
            ("exact top 10", f"top 10 {few}"),
            ("10 draws", f"10 draws {few}"),
        )


def tags(items: int, keep: Path | None) -> None:
    """The same ratings, fitted once with tags and once without."""
    users = [f"u{number}" for number in range(ROUNDS * OUR_CALLS)]
    with (
        fitted_store(items, keep) as (bare, _),
        fitted(keep and keep / f"{items}-tagged.db", partial(generate, items, True), SETTINGS) as (
            store,
            _,
        ),
        threadpool_limits(1),
    ):
        sampler = Sampler(store)
        rules = {"boost": {"on sale": 1.5}, "max_per_tag": {"shelf:": 1}}
        works: Works = {
            "plain top 10": answers(sampler, users),
            "without tags": answers(Sampler(bare), users),
            "top 10 with a boost and a limit for each tag": answers(sampler, users, **rules),
        }
        pairs = (
            ("plain top 10", "without tags"),
            ("top 10 with a boost and a limit for each tag", "plain top 10"),
        )
        report(f"{items:,} generated items with tags", round_micros(works), *pairs)


def memory(_: int, keep: Path | None, swaps: int = 200) -> None:
    """Each swap loads one of two descriptions anew, while requests go on."""
    resident = []
    with fitted_store(SMALL_ITEMS) as (store, first), Sampler(store, background=True) as sampler:
        for version in [first.version, refit(store, SETTINGS).version] * (swaps // 2):
            roll_back(store, version)
            while sampler.recommend("u0", draws=5).description != version:
                time.sleep(0.001)
            resident.append(psutil.Process().memory_info().rss / 2**20)
    tenth = swaps // 10
    early, late = max(resident[:tenth]), max(resident[-tenth:])
    print(
        f"| resident memory after {swaps} swaps, {SMALL_ITEMS:,} items | {late:.0f} MB "
        f"| after {tenth}: {early:.0f} MB | {late / early:.2f}× |"
    )


def main() -> None:
    parts = {part.__name__: part for part in (memory, tuned, everyone, large, tags)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--items", type=int, default=1_000_000)
    parser.add_argument("--keep", type=Path, help="a folder in which fitted stores stay for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only:
            parts[name](arguments.items, arguments.keep or Path(folder))


if __name__ == "__main__":
    main()
