"""The validation splits on which settings are compared."""

from typing import NamedTuple

import numpy as np

from lensq.errors import NotReadyError
from lensq.linalg.arrays import Indices, Sparse
from lensq.ranking.decomposition import Decomposition, decompose
from lensq.ranking.fit import Data, assemble
from lensq.ranking.judge import Judge, reweighed
from lensq.ranking.metrics import measurable_users, sample_users
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, random_split
from lensq.ranking.weights import starting_weights

_VALIDATION_SHARE = 0.15
_USERS = 3000
_MOST_FOLDS = 5
_FEWEST_USERS = 10


class Fold(NamedTuple):
    """A validation split, a sample of its users to search with, and another to check the winner with."""

    split: Split
    users: Indices
    judges: Indices
    # The whole, by which "auto" decides what a value is worth.
    data: Data

    def decompose(
        self, settings: RankingSettings, rng: np.random.Generator, passes: int | None = None
    ) -> Decomposition:
        return decompose(self.data.likes(settings).of(self.split.rows), settings, rng, passes)

    def assemble(self, decomposition: Decomposition, settings: RankingSettings) -> RankingFactors:
        likes, weights = self.data.likes(settings), starting_weights(settings, timed=False)
        return assemble(decomposition, settings, likes, likes.of(self.split.rows), weights)

    def judge(self, decomposition: Decomposition, settings: RankingSettings, count: int) -> float:
        """The sum of the judges' NDCG, under the weights that the other users choose."""
        ranking = self.assemble(decomposition, settings)
        content = ranking.link_content(self.data.content)
        ranking = reweighed(ranking, {"taste": self.split.take(self.users)}, content, first=True)
        return float(Judge(ranking, "taste", self.split.take(self.judges), content, count).ndcg().sum())


def make_folds(
    ratings: Data | Rows | Sparse, settings: RankingSettings, rng: np.random.Generator
) -> list[Fold]:
    """One split if there are many users. With few, one split's luck would choose the winner."""
    data = Data.of(ratings)
    # Overall taste is what is measured, and it reads no times.
    rows = Rows.of(data.sample.matrix)
    folds: list[Fold] = []
    while len(folds) < _MOST_FOLDS and sum(len(fold.users) for fold in folds) < _USERS:
        split = random_split(rows, _VALIDATION_SHARE, rng).relevant(data.likes(settings))
        users = measurable_users(split)
        if len(users) < _FEWEST_USERS:
            raise NotReadyError(
                f"too few ratings to tune: under {_FEWEST_USERS} users have a like to hold out"
            )
        folds.append(Fold(split, sample_users(users, _USERS, rng), sample_users(users, _USERS, rng), data))
    return folds
