"""The cost of a refit at a fixed budget, as the users grow tenfold.

A refit is timed from its snapshot to its last array, with the compiled kernels already loaded.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.synthetic import Chunk, Population
from lensq.fitting import Description, FitSettings
from lensq.fitting.refitting import fit_draft
from lensq.linalg.arrays import Sparse
from lensq.ranking import RankingFactors, Split, random_split
from lensq.ranking.metrics import measure
from lensq.ranking.scorers import factor_scorer
from lensq.store import Store

_MEASURED_USERS = 10_000
# A budget that no store reaches, so that all of it is held in memory.
IN_MEMORY = FitSettings(budget=2**62)


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    draft: Description


def as_users_grow(folder: Path, users: int, budget: int, threads: int) -> None:
    db, settings, few = folder / "generated.db", FitSettings(budget=budget), users // 10
    with Store(db) as store:
        split = add_first_users(store, few)
        small = cost_of_refit(db, settings, threads)
        add_users(store, few, users)
        large, full = (cost_of_refit(db, each, threads) for each in (settings, FitSettings(budget=None)))
        sampled, best = (ndcg(each.draft.ranking, store, split) for each in (large, full))
        ratings = store.state().ratings
    work = f"refit at a budget of {budget:,}, {users:,} users and {ratings / 1e6:.0f}M ratings"
    print(
        f"| {work}: time | {large.seconds:.2f} s | at {few:,} users: {small.seconds:.2f} s "
        f"| {large.seconds / small.seconds:.2f}× |\n"
        f"| the same: peak memory | {large.peak_bytes / 1e6:.0f} MB | {small.peak_bytes / 1e6:.0f} MB "
        f"| {large.peak_bytes / small.peak_bytes:.2f}× |\n"
        f"| the same: NDCG@20 | {sampled:.4f} | a fit to all users: {best:.4f} "
        f"| {sampled / best:.1%} |",
        flush=True,
    )


def cost_of_refit(db: Path | str, settings: FitSettings, threads: int, cluster: str | None = None) -> Cost:
    """The time and the peak resident memory of one refit in a process of its own. Nothing is published."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_refit, db, settings, threads, cluster).result()


def _refit(db: Path | str, settings: FitSettings, threads: int, cluster: str | None) -> Cost:
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder, "small.db")) as small:
        small.apply(next(Population(500, items=200).batches()))
        fit_draft(small)
    with Store(db) as store, threadpool_limits(threads):
        started = time.perf_counter()
        draft = fit_draft(store, settings, np.random.default_rng(0), checked=False, cluster=cluster)
        seconds = time.perf_counter() - started
    # getrusage would report the parent's peak, which a child inherits.
    peak_kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return Cost(seconds, int(peak_kilobytes) * 1024, draft)


def add_first_users(store: Store, users: int) -> Split:
    """A fifth of the earliest users' ratings are held out."""
    measured = Population(min(_MEASURED_USERS, users))
    split = random_split(measured.matrix(), 0.2, np.random.default_rng(0))
    store.apply(chunk_of(split.train).batch())
    add_users(store, measured.users, users)
    return split


def add_users(store: Store, first: int, last: int) -> None:
    for chunk in Population(last).chunks():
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
    return measure(factor_scorer(factors, train[:, : len(stored)]), Split(train, test)).ndcg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=2_000_000, help="the larger population")
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(arguments.threads):
        as_users_grow(Path(folder), arguments.users, arguments.budget, arguments.threads)


if __name__ == "__main__":
    main()
