"""A fit on one side of a split, measured on the other beside the popularity baseline."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lensq.evaluation import Progress, ignore_progress
from lensq.ranking.decomposition import popularity_of
from lensq.ranking.fit import Data, fit_ranking
from lensq.ranking.judge import Judge
from lensq.ranking.metrics import Metrics, check_count, measurable_users, sample_users
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split
from lensq.ranking.tasks import Task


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
    data: Data | None = None,
    goal: Task = "taste",
    count: int = 20,
    max_users: int | None = None,
    fit: Callable[[Data, RankingSettings, np.random.Generator], RankingFactors] = fit_ranking,
    progress: Progress = ignore_progress,
) -> Evaluation:
    """Fit to the training ratings, and see how high the held-out likes rank among all unseen items.

    `data` is what to fit to, if there is more than the split's training ratings.
    Each user costs a scan of the catalogue, so `max_users` can limit them to a random sample.
    """
    check_count(count)
    data = data or Data(split.rows)
    likes = data.likes(settings)
    split = split.relevant(likes)
    users = sample_users(measurable_users(split), max_users, rng)
    progress(0, 3, "Fitting")
    started = time.perf_counter()
    factors = fit(data, settings, rng)
    seconds = time.perf_counter() - started
    progress(1, 3, f"Ranking for {len(users):,} users")
    judge = Judge(factors, goal, split.take(users), factors.link_content(data.content), count)
    ranking = judge.metrics()
    progress(2, 3, "Ranking by popularity")
    popularity = judge.metrics(instead=popularity_of(likes.of(split.rows)))
    progress(3, 3, "Done")
    return Evaluation(count, len(users), ranking, popularity, seconds)
