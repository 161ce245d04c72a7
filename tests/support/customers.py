"""A generated shop that no one weighted sum serves well, so that a reranker has something to learn."""

import numpy as np

from benchmarks.synthetic import Chunk
from lensq import FitSettings, RankingSettings

SETTINGS = FitSettings(linear_rank=2, ranking=RankingSettings(rank=12))
ITEMS, NICHES, REGULARS, PASSERS = 400, 8, 400, 2500
START, SPAN = 1_600_000_000 * 10**6, 300 * 86_400 * 10**6


def purchases(seed=0):
    """Regulars buy 25 items of their own niche. Passers-by buy five of the season's best sellers."""
    rng, seasons = np.random.default_rng(seed), 3
    rows = [
        rng.choice(np.arange(user % NICHES, ITEMS, NICHES), 25, replace=False) for user in range(REGULARS)
    ]
    hits = rng.permutation(ITEMS)[: 30 * seasons].reshape(seasons, -1)
    places = np.concatenate([rng.choice(30, 5, replace=False) for _ in range(PASSERS)])
    users = np.repeat(np.arange(REGULARS + PASSERS), [25] * REGULARS + [5] * PASSERS)
    times = rng.integers(SPAN, size=len(users))
    items = np.concatenate([*rows, hits[times[-len(places) :] * seasons // SPAN, places]])
    return Chunk(users, items, np.ones(len(items)), START + times)


def stock(store, chunk=None):
    """Item j is "ij" and has index j. Users from "u0" are the regulars."""
    store.record({"op": "item", "item": f"i{item}"} for item in range(ITEMS))
    store.apply((chunk or purchases()).batch())
