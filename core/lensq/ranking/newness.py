"""How new each item is. `new_share` draws items in proportion to this."""

from dataclasses import replace

import numpy as np

from lensq.linalg.arrays import Floats32
from lensq.ranking.score import RankingFactors

# An item stops being new over its first likes. One that stays short of them fades with time instead.
_LIKES, _HALF_LIFE_SECONDS, _LEAST = 5, 7 * 86_400, 0.01


def newness_of(ranking: RankingFactors) -> Floats32:
    return (ranking.popularity == 0).astype(np.float32) if ranking.newness is None else ranking.newness


def with_newness(ranking: RankingFactors, earlier: RankingFactors, seconds: float) -> RankingFactors:
    """`earlier` was fitted `seconds` ago. Items that have come since were wholly new."""
    likes = ranking.popularity
    before = newness_of(earlier)[: len(likes)] * 0.5 ** (max(seconds, 0) / _HALF_LIFE_SECONDS)
    newness = np.minimum(np.pad(before, (0, len(likes) - len(before)), constant_values=1), 1 - likes / _LIKES)
    newness[newness < _LEAST], newness[likes == 0] = 0, 1
    return replace(ranking, newness=newness.astype(np.float32))
