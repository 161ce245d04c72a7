"""lensq through its public calls, so that a time and a score are those of one published description."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import lensq
from benchmarks.peers.tasks import Ranker, Task
from benchmarks.synthetic import Chunk
from lensq.linalg.arrays import Array


@contextmanager
def stored(log: pd.DataFrame) -> Iterator[lensq.Store]:
    with TemporaryDirectory() as folder, lensq.Store(Path(folder) / "lensq.db") as store:
        add(store, log)
        yield store


def add(store: lensq.Store, log: pd.DataFrame) -> None:
    users, items, times = (log[name].to_numpy(np.int64) for name in ("user", "item", "time"))
    store.apply(Chunk(users, items, log.value.to_numpy(np.float64), times * 10**6).batch())


def tuned(task: Task) -> lensq.FitSettings:
    with stored(task.train) as store:
        return lensq.FitSettings(ranking=lensq.tune(store, rng=np.random.default_rng(0)).settings)


def run(task: Task, settings: lensq.FitSettings, seed: int, *, usual: bool) -> tuple[float, float]:
    """The seconds from snapshot to publishing, and the NDCG. A `usual` refit follows an earlier one."""
    rng, new = np.random.default_rng(seed), task.newest() & usual
    with stored(task.train[~new]) as store:
        if usual:
            lensq.refit(store, settings, rng)
            add(store, task.train[new])
        started = time.perf_counter()
        lensq.refit(store, settings, rng, warm=usual)
        seconds = time.perf_counter() - started
        if task.in_order:
            add(store, task.later)
        return seconds, task.ndcg(ranker(store, task))


def ranker(store: lensq.Store, task: Task) -> Ranker:
    sampler, goal = lensq.Sampler(store), "next" if task.in_order else "taste"

    def rank(users: Array) -> Array:
        answers = sampler.recommend_many([f"u{user}" for user in users], task.count, goal=goal)
        return np.array([[int(each.item[1:]) for each in answer.items] for answer in answers])

    return rank
