"""A refit of every row in ranges: its memory, what it costs in quality, and its speed on Dask."""

import argparse
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.datasets import data_folder, gowalla
from benchmarks.refit import IN_MEMORY, add_first_users, add_users, chunk_of, cost_of_refit, ndcg
from benchmarks.synthetic import Population
from harness.cluster import Cluster
from harness.postgres import Postgres
from lensq.fitting import Description, FitSettings, ranges
from lensq.fitting.refitting import fit_draft
from lensq.ranking import Rows
from lensq.store import Store

_ALL = FitSettings(budget=None)
_ROUNDS = 7


def memory(folder: Path, users: int) -> None:
    db = folder / "generated.db"
    with Store(db) as store:
        split = add_first_users(store, users // 10)
        few, small = store.state().ratings, cost_of_refit(db, _ALL, 2)
        add_users(store, users // 10, users)
        many, large, whole = (
            store.state().ratings,
            cost_of_refit(db, _ALL, 2),
            cost_of_refit(db, IN_MEMORY, 2),
        )
        ours, best = (ndcg(each.draft.ranking, store, split) for each in (large, whole))
    print(
        f"| a full refit of {many / 1e6:.0f}M ratings: peak memory | {large.peak_bytes / 1e6:.0f} MB "
        f"| of {few / 1e6:.0f}M: {small.peak_bytes / 1e6:.0f} MB "
        f"| {large.peak_bytes / small.peak_bytes:.2f}× |\n"
        f"| the same: NDCG@20 | {ours:.4f} | in memory: {best:.4f} | {ours / best:.1%} |\n"
        f"| the same: time | {large.seconds:.1f} s | in memory, at {whole.peak_bytes / 1e6:.0f} MB: "
        f"{whole.seconds:.1f} s | {large.seconds / whole.seconds:.2f}× | |",
        flush=True,
    )


def long_rows(folder: Path, _users: int) -> None:
    """A default refit of 200,000 users, with as many ratings as it holds in one piece and with far more."""
    for each in (42, 140):
        with Store(db := folder / f"{each}.db") as store:
            for batch in Population(200_000, ratings_per_user=each).batches():
                store.apply(batch)
            ratings = store.state().ratings
        cost = cost_of_refit(db, FitSettings(), 2)
        print(
            f"| a default refit of 200,000 users with {ratings / 1e6:.1f}M ratings "
            f"| {cost.peak_bytes / 1e6:.0f} MB | {cost.cpu_seconds:.0f} CPU s |",
            flush=True,
        )


def real_data(folder: Path, _users: int) -> None:
    """Gowalla would fit in one piece, so it is cut into ten ranges by force."""
    split = gowalla(data_folder())
    tested = split.take(np.arange(0, split.train.shape[0], 3))
    budget = FitSettings(budget=split.train.shape[0] // 10)
    with (
        Store(folder / "gowalla.db") as store,
        patch.multiple(ranges, RANGE_RATINGS=split.train.nnz // 10, _RATINGS_PER_ITEM=0),
    ):
        store.apply(chunk_of(split.train).batch())
        for name, settings in {
            "in memory": IN_MEMORY,
            "in ranges": _ALL,
            "a budget of a tenth": budget,
        }.items():
            ranking = fit_draft(store, settings, np.random.default_rng(0)).ranking
            found, placed = ndcg(ranking, store, tested), ranking.factors.any(axis=1).mean()
            print(f"| Gowalla, {name} | NDCG@20 {found:.4f} | {placed:.1%} of the items |", flush=True)


def cluster(_folder: Path, users: int) -> None:
    """A shared machine's speed drifts, so one worker and two take turns, and each round gives a ratio."""
    with Postgres(durable=False) as postgres, Store(url := postgres.create_database()) as store:
        add_users(store, 0, users)
        postgres.ask("CHECKPOINT")
        ratings, local = store.state().ratings, cost_of_refit(url, _ALL, 1)
        seconds: dict[int, list[float]] = {1: [], 2: []}
        gap = 0.0
        for turn in range(_ROUNDS):
            for workers in (2, 1) if turn % 2 else (1, 2):
                with _warm(workers, postgres) as dask:
                    cost = cost_of_refit(url, _ALL, 1, dask.address)
                seconds[workers].append(cost.seconds)
                gap = max(gap, _gap(cost.draft, local.draft))
            print(
                f"round {turn + 1}: one worker {seconds[1][-1]:.1f} s, two {seconds[2][-1]:.1f} s", flush=True
            )
        ones, twos = seconds.values()
        with _warm(2, postgres) as dask:
            threading.Timer(min(twos) / 2, dask.workers[0].kill).start()
            killed = cost_of_refit(url, _ALL, 1, dask.address)
            assert "to lose already computed task" in dask.scheduler.output, "the worker held nothing"
    gains = np.divide(ones, twos)
    print(
        f"| a full refit of {ratings / 1e6:.0f}M ratings on two Dask workers | {np.median(twos):.1f} s "
        f"| on one: {np.median(ones):.1f} s; with no cluster: {local.seconds:.1f} s "
        f"| {np.median(gains):.2f}× faster ({gains.min():.2f} to {gains.max():.2f}) |\n"
        f"| the same: scores differ from the local fit's by | {gap:.0e} "
        f"| with a worker killed: {_gap(killed.draft, local.draft):.0e}, in {killed.seconds:.1f} s "
        "| |",
        flush=True,
    )


@contextmanager
def _warm(workers: int, postgres: Postgres) -> Iterator[Cluster]:
    """A cluster whose workers have imported lensq. Only one runs at a time, since an idle one is not free."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(Path(folder)) as dask,
        Store(postgres.create_database()) as small,
    ):
        dask.add_workers(workers)
        add_users(small, 0, 2000)
        fit_draft(small, _ALL, cluster=dask.address)
        yield dask


def _gap(found: Description, expected: Description) -> float:
    """The relative difference in the scores that every term gives a thousand users of two items each."""
    rows = Rows(
        starts=np.arange(0, 2001, 2),
        items=np.arange(2000),
        values=np.full(2000, 5.0),
        times=np.arange(2000),
        seen=np.ones(2000, np.bool_),
        width=len(found.ranking.factors),
    )
    ours, theirs = (each.ranking.scores(rows) for each in (found, expected))
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def main() -> None:
    parts = {"memory": memory, "long-rows": long_rows, "gowalla": real_data, "cluster": cluster}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--users", type=int, default=800_000, help="each has about 25 ratings")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments.users)


if __name__ == "__main__":
    main()
