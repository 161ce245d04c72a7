"""Lists each user's candidate items once, so that tuning can score many ranks from one decomposition.

The taste term is kept in parts, one for each band of neighbouring singular values, so that a change of rank
or gain is only a new weighted sum of the parts.
"""

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.linalg.jit import simd_kernel
from lensq.ranking.decomposition import Decomposition
from lensq.ranking.profile import Profile
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings
from lensq.ranking.shortlist import Shortlists
from lensq.ranking.splits import Split
from lensq.ranking.terms.neighbours import Neighbours

_EXTRA_ITEMS = 180


def rank_ladder(most: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, 16, ... and `most` itself. The bands end at these ranks."""
    rungs = {base << power for base in (1, 3) for power in range(most.bit_length())}
    return sorted({rung for rung in rungs if rung < most} | {most})


class RankShortlists:
    """Lists of the items that `ranking` scores best. They can judge the item-item term only if it has one."""

    def __init__(
        self, decomposition: Decomposition, ranking: RankingFactors, split: Split, count: int
    ) -> None:
        self._decomposition, self._count = decomposition, count
        vectors, scales = decomposition.vectors, decomposition.item_scales
        self._edges = np.array([0, *rank_ladder(vectors.shape[1])] if vectors.shape[1] else [0])
        score, tail = ranking.score("taste"), decomposition.tail_gain(ranking.settings)

        def parts(profile: Profile, items: Indices) -> Array:
            inputs = (profile.likes / scales[profile.items]).astype(np.float32)
            tastes = (
                sparse.csr_array((inputs, profile.items, profile.starts), (len(items), len(vectors)))
                @ vectors
            )
            found = np.zeros((len(items), len(self._edges), items.shape[1]), np.float32)
            _band_sums(tastes, vectors, scales, items, self._edges, found)
            for each in score.summands:
                if isinstance(each.term, Neighbours) and tail:
                    found[:, -1] = score.part(each, each.term.feed(profile), items) / tail
            return found

        self._lists = Shortlists(score, split, count + _EXTRA_ITEMS, parts)

    def ndcg(self, settings: RankingSettings) -> Floats:
        """Each user's NDCG when only their list competes. The rank should be on the ladder."""
        gains = self._decomposition.gains(settings)
        totals = np.append(0, gains.cumsum())[np.minimum(self._edges, len(gains))]
        weights = np.append(np.diff(totals) / np.diff(self._edges), self._decomposition.tail_gain(settings))
        return self._lists.ndcg(weights, self._count)


@simd_kernel
def _band_sums(tastes: Array, vectors: Array, scales: Array, items: Array, edges: Array, out: Array) -> None:
    for user in range(items.shape[0]):
        for place in range(items.shape[1]):
            item = max(items[user, place], 0)
            for band in range(len(edges) - 1):
                total = np.float32(0)
                for k in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
                    total += tastes[user, k] * vectors[item, k]
                out[user, band, place] = total * scales[item]
