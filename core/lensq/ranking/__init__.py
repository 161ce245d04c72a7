"""Ranking factors: their fit, their measurement on held-out ratings, and the search for their settings."""

from lensq.ranking.factors import RankingFactors
from lensq.ranking.fit import fit_ranking
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split, random_split, time_split

__all__ = ["RankingFactors", "RankingSettings", "Split", "fit_ranking", "random_split", "time_split"]
