"""A fit on one side of a split, measured on the other beside the popularity baseline."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensq.arrays import Array, Indices, Sparse
from lensq.ranking.decomposition import likes_of, popularity_of
from lensq.ranking.factors import RankingFactors
from lensq.ranking.fit import fit_ranking
from lensq.ranking.metrics import Metrics, Scorer, check_count, measurable_users, measure, sample_users
from lensq.ranking.progress import Progress, ignore_progress
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, entry_keys, select


@dataclass(frozen=True, slots=True)
class Evaluation:
    """Metrics of the top `count`, averaged over `users` users."""

    count: int
    users: int
    ranking: Metrics
    popularity: Metrics
    fit_seconds: float


def evaluate(
    split: Split,
    settings: RankingSettings,
    rng: np.random.Generator,
    *,
    count: int = 20,
    max_users: int | None = None,
    fit: Callable[[Sparse, RankingSettings, np.random.Generator], RankingFactors] = fit_ranking,
    progress: Progress = ignore_progress,
) -> Evaluation:
    """Fit to the training ratings, and see how high the held-out likes rank among all unseen items.

    Each user costs a scan of the catalogue, so `max_users` can limit them to a random sample.
    """
    check_count(count)
    split = with_relevant_test(split, settings)
    users = sample_users(measurable_users(split), max_users, rng)
    progress(0, 3, "Fitting")
    started = time.perf_counter()
    factors = fit(split.train, settings, rng)
    seconds = time.perf_counter() - started
    progress(1, 3, f"Ranking for {len(users):,} users")
    ranking = measure(factor_scorer(factors, split.train), split, count, users)
    progress(2, 3, "Ranking by popularity")
    popularity = measure(popularity_scorer(split.train, settings), split, count, users)
    progress(3, 3, "Done")
    return Evaluation(count, len(users), ranking, popularity, seconds)


def with_relevant_test(split: Split, settings: RankingSettings) -> Split:
    """Keep only the test ratings that are likes, of items that the user has not rated in training."""
    train, test = split.train, split.test
    repeated = np.isin(entry_keys(test), entry_keys(train))
    return Split(train, select(test, (settings.like(test.data) > 0) & ~repeated))


def factor_scorer(factors: RankingFactors, train: Sparse) -> Scorer:
    """Scores as they are served: a user about whom the factors say nothing gets popular items."""

    def scores(users: Indices) -> Array:
        result = factors.scores(train[users])
        result[~result.any(axis=1)] = factors.popularity
        return result

    return scores


def popularity_scorer(train: Sparse, settings: RankingSettings) -> Scorer:
    popularity = popularity_of(likes_of(train, settings)).astype(np.float32)
    return lambda users: np.tile(popularity, (len(users), 1))
