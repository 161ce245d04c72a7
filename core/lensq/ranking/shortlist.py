"""A validation score that takes milliseconds, for every setting that one decomposition serves.

Each user gets a shortlist of plausible items. A listed item's score is stored in parts, one for each band
of neighbouring singular values, so that a change of rank or gain is only a new weighted sum of the parts.
"""

import numpy as np
from scipy import sparse

from lensq.algorithms.products import thread_pool
from lensq.arrays import Array, Floats, Indices
from lensq.jit import simd_kernel
from lensq.ranking.decomposition import Decomposition, likes_of
from lensq.ranking.fit import direction_gains, tail_gain
from lensq.ranking.metrics import find_hits, ndcg, user_groups
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import Split
from lensq.ranking.top import NO_ITEM, top_unseen

_EXTRA_ITEMS = 180


def rank_ladder(most: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, 16, ... and `most` itself. The bands end at these ranks."""
    rungs = {base << power for base in (1, 3) for power in range(most.bit_length())}
    return sorted({rung for rung in rungs if rung < most} | {most})


class Shortlists:
    """Lists of the items that `settings` score best, for some users of a split.

    They can judge the item-item term only if `settings` have it on.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        settings: RankingSettings,
        split: Split,
        users: Indices,
        count: int,
    ) -> None:
        self._values, self._count = decomposition.values, count
        vectors, scales = decomposition.vectors, decomposition.item_scales
        rank = len(self._values)
        self._edges = np.array([0, *rank_ladder(rank)] if rank else [0])

        neighbours = sparse.csr_array((len(vectors),) * 2, dtype=np.float32)
        if settings.neighbour_weight:
            neighbours = decomposition.neighbours(settings.neighbours)
        gains = direction_gains(self._values, settings).astype(np.float32)
        tail = tail_gain(self._values, settings)
        outputs = vectors[:, : len(gains)] * gains * scales[:, None]

        def make_lists(some: Indices) -> tuple[Array, Array]:
            rows = split.train[some]
            likes = likes_of(rows, settings).astype(np.float32)
            nearby = likes @ neighbours
            likes.data /= scales[likes.indices]
            tastes = likes @ vectors
            scores = tastes[:, : len(gains)] @ outputs.T
            places = np.repeat(np.arange(len(some)), np.diff(nearby.indptr)), nearby.indices
            scores[places] += tail * nearby.data
            items = top_unseen(scores, rows, min(count + _EXTRA_ITEMS, len(vectors)))
            parts = np.empty((*items.shape, len(self._edges)), np.float32)
            _band_sums(tastes, vectors, scales, items, self._edges, parts)
            parts[:, :, -1] = np.take_along_axis(nearby.toarray(out=scores), items, axis=1)
            return items, parts

        with thread_pool() as pool:
            lists = list(pool.map(make_lists, user_groups(users, len(vectors))))
        items, parts = (np.concatenate(pieces) for pieces in zip(*lists, strict=True))
        test = split.test[users]
        hits = find_hits(items, test)
        # A user whose list holds nothing relevant scores 0 whatever the settings.
        self._hopeful = np.asarray(hits.any(axis=1))
        self._items, self._parts, self._hits = items[self._hopeful], parts[self._hopeful], hits[self._hopeful]
        self._relevant = np.diff(test.indptr)[self._hopeful]

    def ndcg(self, settings: RankingSettings) -> Floats:
        """Each user's NDCG when only their list competes. The rank should be on the ladder."""
        gains = np.append(self._band_gains(settings), tail_gain(self._values, settings)).astype(np.float32)
        scores = (self._parts.reshape(-1, len(gains)) @ gains).reshape(self._items.shape)
        scores[self._items == NO_ITEM] = -np.inf
        top = np.argsort(-scores, axis=1)[:, : self._count]
        result = np.zeros(len(self._hopeful))
        result[self._hopeful] = ndcg(np.take_along_axis(self._hits, top, axis=1), self._relevant)
        return result

    def _band_gains(self, settings: RankingSettings) -> Floats:
        gains = direction_gains(self._values, settings)
        totals = np.append(0, gains.cumsum())[np.minimum(self._edges, len(gains))]
        return np.asarray(np.diff(totals) / np.diff(self._edges))


@simd_kernel
def _band_sums(tastes: Array, vectors: Array, scales: Array, items: Array, edges: Array, out: Array) -> None:
    for user in range(items.shape[0]):
        for place in range(items.shape[1]):
            item = max(items[user, place], 0)
            for band in range(len(edges) - 1):
                total = np.float32(0)
                for k in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
                    total += tastes[user, k] * vectors[item, k]
                out[user, place, band] = total * scales[item]
