"""The score: its terms, their fit, its measurement on held-out ratings, and the search for its settings."""

from lensq.ranking.evaluation import Evaluation, evaluate
from lensq.ranking.fit import Data, fit_ranking
from lensq.ranking.metrics import Metrics
from lensq.ranking.progress import Progress
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, last_split, random_split, time_split
from lensq.ranking.tuning import Tuning, tune

__all__ = [
    "Data",
    "Evaluation",
    "Metrics",
    "Progress",
    "RankingFactors",
    "RankingSettings",
    "Rows",
    "Split",
    "Tuning",
    "evaluate",
    "fit_ranking",
    "last_split",
    "random_split",
    "time_split",
    "tune",
]
