"""A refit of every row in ranges: its memory, what it costs in quality, and its speed on Dask."""

import argparse
import tempfile
import threading
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.datasets import data_folder, gowalla
from benchmarks.refit import IN_MEMORY, add_first_users, add_users, chunk_of, cost_of_refit, ndcg
from harness.cluster import Cluster
from harness.postgres import Postgres
from lensq.fitting import Description, FitSettings, ranges
from lensq.fitting.refitting import fit_draft
from lensq.store import Store

_ALL = FitSettings(budget=None)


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


def cluster(folder: Path, users: int) -> None:
    with Postgres(durable=False) as postgres, Store(url := postgres.create_database()) as store:
        add_users(store, 0, users)
        postgres.ask("CHECKPOINT")
        local = cost_of_refit(url, _ALL, 1)
        with Cluster(folder) as dask, Store(postgres.create_database()) as warming:
            add_users(warming, 0, 2000)

            def with_another_worker() -> None:
                dask.add_workers(1)
                fit_draft(warming, _ALL, cluster=dask.address)

            with_another_worker()
            one = cost_of_refit(url, _ALL, 1, dask.address)
            with_another_worker()
            two = cost_of_refit(url, _ALL, 1, dask.address)
            threading.Timer(two.seconds / 2, dask.workers[0].kill).start()
            killed = cost_of_refit(url, _ALL, 1, dask.address)
            assert "to lose already computed task" in dask.scheduler.output, "the worker held nothing"
        ratings = store.state().ratings
    print(
        f"| a full refit of {ratings / 1e6:.0f}M ratings on two Dask workers | {two.seconds:.1f} s "
        f"| on one: {one.seconds:.1f} s; with no cluster: {local.seconds:.1f} s "
        f"| {one.seconds / two.seconds:.2f}× faster |\n"
        f"| the same: scores differ from the local fit's by | {_gap(two.draft, local.draft):.0e} "
        f"| with a worker killed: {_gap(killed.draft, local.draft):.0e}, in {killed.seconds:.1f} s "
        "| |",
        flush=True,
    )


def _gap(found: Description, expected: Description) -> float:
    """The relative difference between two fits' scores of a thousand items for each other."""
    ours, theirs = (each.ranking.factors[:1000] @ each.ranking.factors[:1000].T for each in (found, expected))
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def main() -> None:
    parts = {"memory": memory, "gowalla": real_data, "cluster": cluster}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--users", type=int, default=800_000, help="each has about 25 ratings")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments.users)


if __name__ == "__main__":
    main()
