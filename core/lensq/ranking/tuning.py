"""The search for ranking settings, on ratings held out of those that it is given.

α, β and the value transform need a decomposition each, so they are probed at a modest rank, one at a time.
Within a decomposition every other setting is tried on shortlists, which costs next to nothing. If the best
probe wanted all its rank, one deep decomposition follows. Full ranking then decides between the winner and
the starting settings.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.arrays import Indices, Sparse
from lensq.errors import NotReadyError
from lensq.ranking.decomposition import Decomposition, decompose
from lensq.ranking.evaluation import factor_scorer, with_relevant_test
from lensq.ranking.factors import RankingFactors
from lensq.ranking.fit import assemble, fit_ranking
from lensq.ranking.metrics import check_count, measurable_users, measure, sample_users
from lensq.ranking.progress import Progress, ignore_progress
from lensq.ranking.settings import Likes, RankingSettings
from lensq.ranking.shortlist import Shortlists, rank_ladder
from lensq.ranking.splits import Split, random_split

VALIDATION_SHARE = 0.15
_USERS = 3000
_MOST_FOLDS = 5
_FEWEST_USERS = 10

_PROBE_RANK = 128
_PROBE_PASSES, _DEEP_PASSES = 3, 2
# The default limit on rank keeps the factors under 256 MB.
_MOST_RANK, _MOST_FACTOR_ENTRIES = 1024, 2**26

_STRIDES = {"beta": 0.125, "alpha": 0.1}
_MOST_STRIDES = 3
_TRANSFORMS: tuple[Likes, ...] = ("positive", "log", "raw")
_CHOICES = {
    # Below zero, γ favours the weakest directions, which are the first to go stale as tastes drift.
    "gamma": (0.0, 0.25, 0.5, 0.75, 1.0, 1.5),
    "neighbour_weight": (0.0, 0.05, 0.1, 0.2, 0.4, 0.8),
    "taper": (0.0, 0.5, 1.0),
}
# The share of NDCG that a doubling of rank, or the item-item term, must gain to be worth its cost in serving.
_PRICE_OF_DOUBLING, _PRICE_OF_NEIGHBOURS = 0.002, 0.005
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
    start = replace(start, rank=min(start.rank, replace(start, rank=max_rank).rank))
    probe_rank = min(_PROBE_RANK, max_rank)

    progress(0, _STEPS, "trying the starting settings")
    folds = _make_folds(ratings, start, rng)
    search = _Search(folds, count, rng)
    search.attempt(start, probe_rank, _PROBE_PASSES)
    for step, (name, stride) in enumerate(_STRIDES.items(), 1):
        progress(step, _STEPS, f"searching {name}; {search}")
        if not search.walk(name, stride, probe_rank):
            search.walk(name, -stride, probe_rank)

    progress(3, _STEPS, f"searching the value transform; {search}")
    if start.likes != "threshold" and np.ptp(ratings.data[ratings.data != 0]) > 0:
        for likes in _TRANSFORMS:
            if likes != start.likes:
                search.attempt(replace(search.best.settings, likes=likes), probe_rank, _PROBE_PASSES)

    progress(4, _STEPS, f"searching ranks up to {max_rank}; {search}")
    if probe_rank < max_rank and search.best.settings.rank > probe_rank // 2:
        search.attempt(search.best.settings, max_rank, _DEEP_PASSES)

    progress(5, _STEPS, f"checking under full ranking; {search}")
    winner, users = search.best.settings, sum(len(fold.judges) for fold in folds)
    before = after = 0.0
    for fold, decomposition in zip(folds, search.best.decompositions, strict=True):
        before += fold.judge(fit_ranking(fold.split.train, start, rng), count) / users
        after += fold.judge(assemble(decomposition, winner), count) / users
    progress(_STEPS, _STEPS, "done")
    return Tuning(winner if after > before else start, max(after, before), before, users, search.trials)


class _Fold(NamedTuple):
    """A validation split, a sample of its users to search with, and another to check the winner with."""

    split: Split
    users: Indices
    judges: Indices

    def judge(self, factors: RankingFactors, count: int) -> float:
        """The sum of the judges' NDCG."""
        scorer = factor_scorer(factors, self.split.train)
        return len(self.judges) * measure(scorer, self.split, count, self.judges).ndcg


def _make_folds(ratings: Sparse, settings: RankingSettings, rng: np.random.Generator) -> list[_Fold]:
    """One split if there are many users. With few, one split's luck would choose the winner."""
    folds: list[_Fold] = []
    while len(folds) < _MOST_FOLDS and sum(len(fold.users) for fold in folds) < _USERS:
        split = with_relevant_test(random_split(ratings, VALIDATION_SHARE, rng), settings)
        users = measurable_users(split)
        if len(users) < _FEWEST_USERS:
            raise NotReadyError(
                f"too few ratings to tune: under {_FEWEST_USERS} users have a like to hold out"
            )
        folds.append(_Fold(split, sample_users(users, _USERS, rng), sample_users(users, _USERS, rng)))
    return folds


class _Candidate(NamedTuple):
    settings: RankingSettings
    worth: float
    decompositions: list[Decomposition]


class _Search:
    """Holds the best candidate so far."""

    def __init__(self, folds: list[_Fold], count: int, rng: np.random.Generator) -> None:
        self._folds, self._count = folds, count
        # Every decomposition of a fold starts from the same random directions, so they differ by less luck.
        self._seed = int(rng.integers(2**63))
        self.best = _Candidate(RankingSettings(), -math.inf, [])
        self.trials = 0

    def __str__(self) -> str:
        return f"{self.trials} tried"

    def walk(self, name: str, stride: float, rank: int) -> bool:
        """Move one setting by strides for as long as that helps. Returns whether it moved."""
        for strides in range(_MOST_STRIDES):
            value = round(getattr(self.best.settings, name) + stride, 3)
            if not (
                0 <= value <= 1 and self.attempt(_with(self.best.settings, name, value), rank, _PROBE_PASSES)
            ):
                return strides > 0
        return True

    def attempt(self, settings: RankingSettings, rank: int, passes: int) -> bool:
        """Decompose as `settings` say, and search all that this serves. True if it is the best yet."""
        whole = replace(settings, rank=rank)
        settings = replace(settings, rank=min(settings.rank, rank))
        rng = np.random.default_rng(self._seed)
        decompositions = [decompose(fold.split.train, whole, rng, passes) for fold in self._folds]
        lists = [
            Shortlists(decomposition, settings, fold.split, fold.users, self._count)
            for decomposition, fold in zip(decompositions, self._folds, strict=True)
        ]

        @cache
        def worth(trial: RankingSettings) -> float:
            self.trials += 1
            price = _PRICE_OF_DOUBLING * math.log2(trial.rank) + _PRICE_OF_NEIGHBOURS * (
                trial.neighbour_weight > 0
            )
            return (1 - price) * float(np.concatenate([each.ndcg(trial) for each in lists]).mean())

        # Coordinate ascent. A tie keeps the current value, so it ends.
        axes, previous = {"rank": rank_ladder(rank), **_CHOICES}, None
        while settings != previous:
            previous = settings
            for name, values in axes.items():
                settings = max([settings, *(_with(settings, name, value) for value in values)], key=worth)
        improved = worth(settings) > self.best.worth
        if improved:
            self.best = _Candidate(settings, worth(settings), decompositions)
        return improved


def _with(settings: RankingSettings, name: str, value: Any) -> RankingSettings:
    return replace(settings, **{name: value})
