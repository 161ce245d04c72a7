"""Scores every item for held-out users, as a sampler would."""

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices, Sparse
from lensq.options import Goal
from lensq.ranking.metrics import (
    Scorer,
    find_hits,
    ndcg,
    top_items,
)
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.splits import Split
from lensq.ranking.tags import NO_TAGS, TagTable


def factor_scorer(
    factors: RankingFactors, train: Rows | Sparse, goal: Goal = "taste", tags: TagTable = NO_TAGS
) -> Scorer:
    """Scores as they are served: a user about whom the description says nothing gets popular items."""
    rows, score = Rows.of(train), factors.score(goal, factors.link_tags(tags))
    popular = factors.trending if goal == "next" else factors.popularity

    def scores(users: Indices) -> Array:
        result = score.dense(rows.take(users))
        result[~result.any(axis=1), : len(popular)] = popular
        return result

    return scores


def each_ndcg(factors: RankingFactors, split: Split, goal: Goal, tags: TagTable, count: int) -> Floats:
    """The NDCG of every row of a split. Each must have a test item."""
    scorer, users = factor_scorer(factors, split.rows, goal, tags), np.arange(split.rows.shape[0])
    return ndcg(
        find_hits(top_items(scorer, split.rows, users, count), split.test), np.diff(split.test.indptr)
    )
