"""The validation splits on which settings are compared."""

from typing import NamedTuple

import numpy as np

from lensq.arrays import Indices, Sparse
from lensq.errors import NotReadyError
from lensq.ranking.evaluation import factor_scorer, with_relevant_test
from lensq.ranking.factors import RankingFactors
from lensq.ranking.metrics import measurable_users, measure, sample_users
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, random_split

_VALIDATION_SHARE = 0.15
_USERS = 3000
_MOST_FOLDS = 5
_FEWEST_USERS = 10


class Fold(NamedTuple):
    """A validation split, a sample of its users to search with, and another to check the winner with."""

    split: Split
    users: Indices
    judges: Indices

    def judge(self, factors: RankingFactors, count: int) -> float:
        """The sum of the judges' NDCG."""
        scorer = factor_scorer(factors, self.split.train)
        return len(self.judges) * measure(scorer, self.split, count, self.judges).ndcg


def make_folds(ratings: Sparse, settings: RankingSettings, rng: np.random.Generator) -> list[Fold]:
    """One split if there are many users. With few, one split's luck would choose the winner."""
    folds: list[Fold] = []
    while len(folds) < _MOST_FOLDS and sum(len(fold.users) for fold in folds) < _USERS:
        split = with_relevant_test(random_split(ratings, _VALIDATION_SHARE, rng), settings)
        users = measurable_users(split)
        if len(users) < _FEWEST_USERS:
            raise NotReadyError(
                f"too few ratings to tune: under {_FEWEST_USERS} users have a like to hold out"
            )
        folds.append(Fold(split, sample_users(users, _USERS, rng), sample_users(users, _USERS, rng)))
    return folds
