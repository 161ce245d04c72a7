"""Scores every item for held-out users, as a sampler would."""

from lensq.linalg.arrays import Array, Indices, Sparse
from lensq.ranking.content import NO_CONTENT, Content
from lensq.ranking.metrics import Scorer
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.tasks import Task


def factor_scorer(
    factors: RankingFactors, train: Rows | Sparse, goal: Task = "taste", content: Content = NO_CONTENT
) -> Scorer:
    """Scores as they are served: a user about whom the description says nothing gets popular items."""
    rows, score = Rows.of(train), factors.score(goal, factors.link_content(content))
    popular = factors.trending if goal == "next" else factors.popularity

    def scores(users: Indices) -> Array:
        result = score.dense(rows.take(users))
        result[~result.any(axis=1), : len(popular)] = popular
        return result

    return scores
