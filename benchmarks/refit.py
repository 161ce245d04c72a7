"""The cost of a refit: at a fixed budget as the users grow tenfold, and on Gowalla beside warm ALS.

A usual refit is the refitter's, which starts from the active description. Kernels are loaded beforehand.
"""

import argparse
import multiprocessing
import shutil
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.datasets import data_folder
from benchmarks.spread import spread
from benchmarks.synthetic import Chunk, Population
from lensq.fitting import Description, FitSettings, refit
from lensq.fitting.description import publish
from lensq.fitting.refitting import fit_draft
from lensq.linalg.arrays import Floats, Sparse
from lensq.ranking import RankingFactors, Split, random_split
from lensq.ranking.content import NO_LINKS
from lensq.ranking.judge import Judge
from lensq.ranking.metrics import measurable_users
from lensq.store import Store

_MEASURED_USERS, _NEW_USERS, _LONG_TAIL, _ROUNDS = 10_000, 1000, 200_000, 3
# A budget that no store reaches, so that all of it is held in memory.
IN_MEMORY = FitSettings(budget=2**62)


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    draft: Description


def as_users_grow(folder: Path, users: int, budget: int, threads: int, plot: Path | None) -> None:
    """Each store gets a first refit and the same number of new users. Then their usual refits take turns."""
    sizes, settings = (users // 10, users // 3, users), FitSettings(budget=budget)
    dbs, firsts = [folder / f"{size}.db" for size in sizes], []
    with Store(dbs[0]) as store:
        split = add_first_users(store, _MEASURED_USERS, _LONG_TAIL)
    for at, (size, db) in enumerate(zip(sizes, dbs, strict=True)):
        if at:
            shutil.copy(dbs[at - 1], db)
        with Store(db) as store:
            add_users(store, store.state().users, size, _LONG_TAIL)
            firsts.append(cost_of_refit(db, settings, threads))
            publish(store, replace(firsts[-1].draft, era=None))
            add_users(store, size, size + _NEW_USERS, _LONG_TAIL)
    rounds = [[cost_of_refit(db, settings, threads, warm=True) for db in dbs] for _ in range(_ROUNDS)]
    usual = np.array([[cost.cpu_seconds for cost in costs] for costs in rounds])
    for at, (size, first, last) in enumerate(zip(sizes, firsts, rounds[-1], strict=True)):
        with Store(dbs[at]) as store:
            before, after = (ndcg(cost.draft.ranking, store, split) for cost in (first, last))
        placed = last.draft.ranking.factors.any(axis=1).mean()
        print(
            f"| {size:,} users | usual refit {spread(usual[:, at], '.1f')} CPU s, NDCG@20 {after:.4f} "
            f"| first refit {first.cpu_seconds:.1f} CPU s, NDCG@20 {before:.4f} "
            f"| {last.peak_bytes / 1e6:.0f} and {first.peak_bytes / 1e6:.0f} MB "
            f"| {last.draft.summary.items_share:.0%} of the items sampled, {placed:.0%} placed |"
        )
    print(
        f"| a usual refit with ten times the users | {spread(usual[:, -1] / usual[:, 0], '.2f')}× |",
        flush=True,
    )
    if plot:
        lines = {
            "first refit": [cost.cpu_seconds for cost in firsts],
            "usual refit": np.median(usual, axis=0),
        }
        _draw(sizes, lines, f"A refit at a budget of {budget:,} users, on generated ratings", plot)


def _draw(sizes: Sequence[int], lines: Mapping[str, ArrayLike], title: str, path: Path) -> None:
    from matplotlib import pyplot

    figure, panel = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
    for label, seconds in lines.items():
        panel.plot(sizes, seconds, "o-", label=label)
    panel.set(title=title, xscale="log", xlabel="users in the store", ylabel="CPU seconds", ylim=(0, None))
    panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
    panel.minorticks_off()
    panel.grid(alpha=0.3)
    panel.legend(frameon=False)
    figure.savefig(path, dpi=100)


def beside_als(folder: Path, threads: int) -> None:
    """Both have been fitted to 95% of Gowalla, and take turns to catch up with the rest."""
    from benchmarks.peers import ours, rivals, tasks

    task, fitted, db = tasks.load(data_folder(), "gowalla"), folder / "fitted.db", folder / "gowalla.db"
    with Store(fitted) as store:
        ours.add(store, task.train[~task.newest()])
        refit(store, rng=np.random.default_rng(0))
        ours.add(store, task.train[task.newest()])
    size = {"factors": 256, "iterations": 3, "num_threads": threads, **rivals.RIVALS["ALS"].start}
    iterate, ratings, clocks = rivals.warm_als(task, power=0, decay=0, **size), task.matrix(task.train), []

    def clock() -> Floats:
        return np.array([time.process_time(), time.perf_counter()])

    for turn in range(2 * _ROUNDS + 1):
        with Store(shutil.copy(fitted, db)) as store:
            started = clock()
            refit(store, rng=np.random.default_rng(turn), warm=True)
            between = clock()
            als = iterate(task, ratings)
            clocks.append([between - started, clock() - between])
            if not turn:
                found = task.ndcg(ours.ranker(store, task)), task.ndcg(als(task))
    for name, (we, they) in zip(("CPU time", "elapsed"), np.transpose(clocks[1:]), strict=True):
        print(
            f"| a usual refit on Gowalla, {name} | {spread(we, '.2f')} s, NDCG@20 {found[0]:.4f} "
            f"| warm ALS {spread(they, '.2f')} s, {found[1]:.4f} | {spread(we / they, '.2f')}× |",
            flush=True,
        )


def cost_of_refit(
    db: Path | str, settings: FitSettings, threads: int, cluster: str | None = None, *, warm: bool = False
) -> Cost:
    """The time and the peak resident memory of one refit in a process of its own. Nothing is published."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_refit, db, settings, threads, cluster, warm).result()


def _refit(db: Path | str, settings: FitSettings, threads: int, cluster: str | None, warm: bool) -> Cost:
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder, "small.db")) as small:
        small.apply(next(Population(500, items=200).batches()))
        fit_draft(small)
    with Store(db) as store, threadpool_limits(threads):
        started, cpu = time.perf_counter(), time.process_time()
        draft = fit_draft(
            store, settings, np.random.default_rng(int(warm)), warm=warm, checked=False, cluster=cluster
        )
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    # getrusage would report the parent's peak, which a child inherits.
    peak_kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return Cost(seconds, cpu, int(peak_kilobytes) * 1024, draft)


def add_first_users(store: Store, users: int, items: int = Population.items) -> Split:
    """A fifth of the earliest users' ratings are held out."""
    measured = Population(min(_MEASURED_USERS, users), items)
    split = random_split(measured.matrix(), 0.2, np.random.default_rng(0))
    store.apply(chunk_of(split.train).batch())
    add_users(store, measured.users, users, items)
    return split


def add_users(store: Store, first: int, last: int, items: int = Population.items) -> None:
    for chunk in Population(last, items).chunks(first):
        if (new := chunk.users >= first).any():
            store.apply(
                Chunk(chunk.users[new], chunk.items[new], chunk.values[new], chunk.times[new]).batch()
            )


def chunk_of(ratings: Sparse) -> Chunk:
    entries = ratings.tocoo()
    users, items = (indices.astype(np.int64) for indices in entries.coords)
    return Chunk(users, items, entries.data, np.ones(entries.nnz, np.int64))


def ndcg(factors: RankingFactors, store: Store, split: Split) -> float:
    """The store numbers items in its own order, so the split's columns are put in that order."""
    with store.snapshot() as snapshot:
        stored = np.array([int(item.removeprefix("i")) for item in snapshot.item_ids()])
    places = np.argsort(np.append(stored, np.setdiff1d(np.arange(split.train.shape[1]), stored)))
    train, test = (
        sparse.csr_array((part.data, places[part.indices], part.indptr), part.shape).sorted_indices()
        for part in (split.train, split.test)
    )
    # A test item that the store has never met has no column there, and stays in the test as a sure miss.
    cases = Split(train, test)
    return Judge(factors, "taste", cases.take(measurable_users(cases)), NO_LINKS, 20).metrics().ndcg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("growth", "als"))
    parser.add_argument("--users", type=int, default=1_000_000, help="the largest population")
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(arguments.threads):
        if arguments.only != "als":
            as_users_grow(Path(folder), arguments.users, arguments.budget, arguments.threads, arguments.plot)
        if arguments.only != "growth":
            beside_als(Path(folder), arguments.threads)


if __name__ == "__main__":
    main()
