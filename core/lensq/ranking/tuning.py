"""The search for ranking settings, on ratings held out of those that it is given.

1. β, α and the value transform need a decomposition each, so they are probed at a modest rank, one at a time.
   The item-item term is off meanwhile: it would hide whether the factors want a higher rank.
2. One last decomposition, a deep one if the best probe used all its rank, settles every other setting.
3. Full ranking decides between the winner and the starting settings.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from lensq.arrays import Sparse
from lensq.ranking.fit import assemble, fit_ranking
from lensq.ranking.folds import make_folds
from lensq.ranking.metrics import check_count
from lensq.ranking.progress import Progress, ignore_progress
from lensq.ranking.search import Search
from lensq.ranking.settings import Likes, RankingSettings

_PROBE_RANK = 128
# The default limit on rank keeps the factors to about 256 MB.
_MOST_RANK, _MOST_FACTOR_ENTRIES = 1024, 2**26
_STRIDES = {"beta": 0.125, "alpha": 0.1}
_TRANSFORMS: tuple[Likes, ...] = ("positive", "log", "raw")
_STEPS = 6


@dataclass(frozen=True, slots=True)
class Tuning:
    """The winner, and its NDCG beside that of the starting settings, on `users` validation users.

    Held-out ratings are few, so these figures are lower than those of `evaluate`.
    """

    settings: RankingSettings
    ndcg: float
    starting_ndcg: float
    users: int
    trials: int


def tune(
    ratings: Sparse,
    start: RankingSettings,
    rng: np.random.Generator,
    *,
    count: int = 20,
    max_rank: int | None = None,
    progress: Progress = ignore_progress,
) -> Tuning:
    """Search for the settings with the best NDCG at `count`. `start` wins if nothing beats it.

    A threshold in `start` is kept, since it says what counts as a like, and so what is being measured.
    """
    check_count(count)
    if max_rank is None:
        max_rank = min(_MOST_RANK, max(_PROBE_RANK, _MOST_FACTOR_ENTRIES // max(ratings.shape[1], 1)))
    # The limit is checked as a rank would be.
    limit = RankingSettings(rank=max_rank).rank
    start = replace(start, rank=min(start.rank, limit))
    probe_rank = min(_PROBE_RANK, limit)

    progress(0, _STEPS, "Trying the starting settings")
    folds = make_folds(ratings, start, rng)
    search = Search(folds, count, rng)
    search.probe(replace(start, neighbour_weight=0.0), probe_rank)
    for step, (name, stride) in enumerate(_STRIDES.items(), 1):
        progress(step, _STEPS, f"Searching {name} ({search.trials} tried)")
        if not search.walk(name, stride, probe_rank):
            search.walk(name, -stride, probe_rank)

    progress(3, _STEPS, f"Searching the value transform ({search.trials} tried)")
    if start.likes != "threshold" and np.ptp(ratings.data[ratings.data != 0]) > 0:
        for likes in _TRANSFORMS:
            if likes != start.likes:
                search.probe(replace(search.best, likes=likes), probe_rank)

    rank = limit if search.best.rank == probe_rank else probe_rank
    progress(4, _STEPS, f"Searching ranks up to {rank}, and the item-item term ({search.trials} tried)")
    winner, decompositions = search.finish(rank)

    progress(5, _STEPS, f"Checking the best of {search.trials} under full ranking")
    users = sum(len(fold.judges) for fold in folds)
    before = after = 0.0
    for fold, decomposition in zip(folds, decompositions, strict=True):
        before += fold.judge(fit_ranking(fold.split.train, start, rng), count) / users
        after += fold.judge(assemble(decomposition, winner), count) / users
    progress(_STEPS, _STEPS, "Done")
    return Tuning(winner if after > before else start, max(after, before), before, users, search.trials)
