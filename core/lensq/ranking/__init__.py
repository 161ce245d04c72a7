"""Ranking factors: their fit, their measurement on held-out ratings, and the search for their settings."""

from lensq.ranking.evaluation import Evaluation, evaluate
from lensq.ranking.factors import RankingFactors
from lensq.ranking.fit import fit_ranking
from lensq.ranking.metrics import Metrics
from lensq.ranking.progress import Progress
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, random_split, time_split
from lensq.ranking.tuning import Tuning, tune

__all__ = [
    "Evaluation",
    "Metrics",
    "Progress",
    "RankingFactors",
    "RankingSettings",
    "Split",
    "Tuning",
    "evaluate",
    "fit_ranking",
    "random_split",
    "time_split",
    "tune",
]
