"""The cost of a refit: on Gowalla beside implicit's ALS, and at a fixed budget as the users grow tenfold.

A refit is timed from its snapshot to the commit that publishes it, with the compiled kernels already loaded.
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

from benchmarks.datasets import data_folder, gowalla
from benchmarks.synthetic import Chunk, Population
from lensq.arrays import Indices, Sparse
from lensq.fitting import FitSettings, load_description, refit
from lensq.ranking import RankingFactors, Split, fit_ranking, random_split
from lensq.ranking.evaluation import factor_scorer
from lensq.ranking.metrics import measurable_users, measure, sample_users
from lensq.store import Store

_REPEATS = 3
_MEASURED_USERS = 5000
# What benchmarks.quality chooses for Gowalla on a validation split.
_ALS_SETTINGS = {"alpha": 30, "regularization": 3}
_ALS_FACTORS = (64, 80, 96, 128, 192, 256)


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    version: int


def beside_als(folder: Path, threads: int) -> None:
    """ALS is given more factors until it passes our NDCG."""
    # Imported here to keep implicit out of the processes whose memory is measured.
    from benchmarks.quality import als

    split = gowalla(data_folder())
    users = sample_users(measurable_users(split), 2 * _MEASURED_USERS, np.random.default_rng(0))
    with Store(folder / "gowalla.db") as store:
        store.apply(_chunk_of(split.train).batch())
    cost = cost_of_refit(folder / "gowalla.db", FitSettings(), threads)
    with Store(folder / "gowalla.db") as store:
        ours = _ndcg(load_description(store, cost.version).ranking, store, split, users)

    rivals = []
    for factors in _ALS_FACTORS:
        started = time.perf_counter()
        scorer = als(split.train, seed=0, threads=threads, factors=factors, **_ALS_SETTINGS)
        seconds, ndcg = time.perf_counter() - started, measure(scorer, split, users=users).ndcg
        rivals.append((ndcg <= ours, factors, seconds, ndcg))
        if ndcg > ours:
            break
    for lower, factors, seconds, ndcg in rivals:
        goal = "5× faster" if lower else "none, as its NDCG is higher"
        print(
            f"| refit on Gowalla | {cost.seconds:.2f} s, NDCG {ours:.3f} "
            f"| tuned ALS, {factors} factors: {seconds:.2f} s, NDCG {ndcg:.3f} "
            f"| {seconds / cost.seconds:.1f}× faster | {goal} |",
            flush=True,
        )


def as_users_grow(folder: Path, users: int, budget: int, threads: int) -> None:
    """One store grows from a tenth of the users to all. Some of the first users' ratings are held out."""
    db, settings, few = folder / "generated.db", FitSettings(budget=budget), users // 10
    measured = Population(min(_MEASURED_USERS, few))
    split = random_split(measured.matrix(), 0.2, np.random.default_rng(0))
    with Store(db) as store:
        store.apply(_chunk_of(split.train).batch())
        add_users(store, measured.users, few)
        small = cost_of_refit(db, settings, threads)
        add_users(store, few, users)
        large = cost_of_refit(db, settings, threads)

        sampled = _ndcg(load_description(store, large.version).ranking, store, split)
        with store.snapshot() as snapshot:
            everything = snapshot.sparse_rows()
        full = _ndcg(fit_ranking(everything, settings.ranking, np.random.default_rng(0)), store, split)

    work = f"refit at a budget of {budget:,}, {users:,} users and {everything.nnz / 1e6:.0f}M ratings"
    print(
        f"| {work}: time | {large.seconds:.2f} s | at {few:,} users: {small.seconds:.2f} s "
        f"| {large.seconds / small.seconds:.2f}× | at most 1.5× |\n"
        f"| the same: peak memory | {large.peak_bytes / 1e6:.0f} MB | {small.peak_bytes / 1e6:.0f} MB "
        f"| {large.peak_bytes / small.peak_bytes:.2f}× | at most 1.5× |\n"
        f"| the same: NDCG@20 | {sampled:.4f} | a fit to all users: {full:.4f} "
        f"| {sampled / full:.1%} | 97% |",
        flush=True,
    )


def cost_of_refit(db: Path, settings: FitSettings, threads: int) -> Cost:
    """The median time and the peak resident memory of refits in a process of their own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_refit_repeatedly, db, settings, threads).result()


def _refit_repeatedly(db: Path, settings: FitSettings, threads: int) -> Cost:
    times = []
    with Store(db) as store, threadpool_limits(threads):
        for seed in range(_REPEATS + 1):
            started = time.perf_counter()
            version = refit(store, settings, np.random.default_rng(seed)).version
            times.append(time.perf_counter() - started)
    # getrusage would report the parent's peak, which a child inherits.
    peak_kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return Cost(float(np.median(times[1:])), int(peak_kilobytes) * 1024, version)


def add_users(store: Store, first: int, last: int) -> None:
    for chunk in Population(last).chunks():
        if (new := chunk.users >= first).any():
            store.apply(
                Chunk(chunk.users[new], chunk.items[new], chunk.values[new], chunk.times[new]).batch()
            )


def _chunk_of(ratings: Sparse) -> Chunk:
    entries = ratings.tocoo()
    users, items = (indices.astype(np.int64) for indices in entries.coords)
    return Chunk(users, items, entries.data, np.ones(entries.nnz, np.int64))


def _ndcg(factors: RankingFactors, store: Store, split: Split, users: Indices | None = None) -> float:
    """The store numbers items in its own order, so the split's columns are put in that order."""
    with store.snapshot() as snapshot:
        stored = np.array([int(item.removeprefix("i")) for item in snapshot.item_ids()])
    places = np.argsort(np.append(stored, np.setdiff1d(np.arange(split.train.shape[1]), stored)))
    train, test = (
        sparse.csr_array((part.data, places[part.indices], part.indptr), part.shape)
        for part in (split.train, split.test)
    )
    # A test item that the store has never met has no column there, and stays in the test as a sure miss.
    scorer = factor_scorer(factors, train[:, : len(stored)])
    return measure(scorer, Split(train, test), users=users).ndcg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("gowalla", "growth"))
    parser.add_argument("--users", type=int, default=2_000_000, help="the larger population")
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(arguments.threads):
        if arguments.only != "growth":
            beside_als(Path(folder), arguments.threads)
        if arguments.only != "gowalla":
            as_users_grow(Path(folder), arguments.users, arguments.budget, arguments.threads)


if __name__ == "__main__":
    main()
