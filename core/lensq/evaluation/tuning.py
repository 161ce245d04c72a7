"""The search for ranking settings, on ratings held out of those that it is given.

1. β, α and the value transform need a decomposition each, so they are probed at a modest rank, one at a time.
   The item-item term is off meanwhile: it would hide whether the factors want a higher rank.
2. One last decomposition, a deep one if the best probe used all its rank, settles every other setting.
3. Full ranking decides between the winner and the starting settings.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from lensq.evaluation import Progress, ignore_progress
from lensq.evaluation.folds import make_folds
from lensq.evaluation.settings_search import SettingsSearch
from lensq.linalg.arrays import Sparse
from lensq.ranking.fit import Data
from lensq.ranking.likes import Transform
from lensq.ranking.metrics import check_count
from lensq.ranking.rows import Rows
from lensq.ranking.settings import RankingSettings

_PROBE_RANK = 128
# The default limit on rank keeps the factors to about 256 MB.
_MOST_RANK, _MOST_FACTOR_ENTRIES = 1024, 2**26
_STRIDES = {"beta": 0.125, "alpha": 0.1}
_TRANSFORMS: tuple[Transform, ...] = ("positive", "log", "raw")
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
    ratings: Data | Rows | Sparse,
    start: RankingSettings,
    rng: np.random.Generator,
    *,
    count: int = 20,
    max_rank: int | None = None,
    progress: Progress = ignore_progress,
) -> Tuning:
    """Search for the settings with the best NDCG at `count`. `start` wins if nothing beats it.

    What counts as a like is kept, since it says what is being measured.
    """
    check_count(count)
    data = Data.of(ratings)
    if max_rank is None:
        max_rank = min(_MOST_RANK, max(_PROBE_RANK, _MOST_FACTOR_ENTRIES // max(data.sample.width, 1)))
    # The limit is checked as a rank would be.
    limit = RankingSettings(rank=max_rank).rank
    start = replace(start, rank=min(start.rank, limit))
    probe_rank = min(_PROBE_RANK, limit)

    progress(0, _STEPS, "Trying the starting settings")
    folds = make_folds(data, start, rng)
    search = SettingsSearch(folds, count, rng)
    search.probe(replace(start, neighbour_weight=0.0), probe_rank)
    for step, (name, stride) in enumerate(_STRIDES.items(), 1):
        progress(step, _STEPS, f"Searching {name} ({search.trials} tried)")
        if not search.walk(name, stride, probe_rank):
            search.walk(name, -stride, probe_rank)

    progress(3, _STEPS, f"Searching the value transform ({search.trials} tried)")
    for likes in _other_transforms(data, start):
        search.probe(replace(search.best, likes=likes), probe_rank)

    rank = limit if search.best.rank == probe_rank else probe_rank
    progress(4, _STEPS, f"Searching ranks up to {rank}, and the item-item term ({search.trials} tried)")
    winner, decompositions = search.finish(rank)
    if start.neighbour_weight is None:
        # The search needed a weight to choose the rank by, but each refit goes on choosing its own.
        winner = replace(winner, neighbour_weight=None)

    progress(5, _STEPS, f"Checking the best of {search.trials} under full ranking")
    users = sum(len(fold.judges) for fold in folds)
    before = after = 0.0
    for fold, decomposition in zip(folds, decompositions, strict=True):
        before += fold.judge(fold.decompose(start, rng), start, count) / users
        after += fold.judge(decomposition, winner, count) / users
    progress(_STEPS, _STEPS, "Done")
    return Tuning(winner if after > before else start, max(after, before), before, users, search.trials)


def _other_transforms(data: Data, start: RankingSettings) -> list[Transform]:
    values, kind = data.sample.values, data.likes(start).kind
    # Under "auto" low stars and negative values repel, which a measure of hits alone cannot value.
    repels = kind in ("stars", "marks") or (kind == "amounts" and values.min() < 0)
    if kind == "threshold" or repels or np.ptp(values[values != 0]) == 0:
        return []
    return [likes for likes in _TRANSFORMS if likes != start.likes]
