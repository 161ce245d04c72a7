"""The score: its terms, their fit, and the choice of their weights on held-out ratings."""

from lensq.ranking.fit import Data, fit_ranking
from lensq.ranking.metrics import Metrics
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, last_split, random_split, time_split

__all__ = [
    "Data",
    "Metrics",
    "RankingFactors",
    "RankingSettings",
    "Rows",
    "Split",
    "fit_ranking",
    "last_split",
    "random_split",
    "time_split",
]
