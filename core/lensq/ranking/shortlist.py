"""A validation score that takes milliseconds, for any weighted sum of the same parts.

Each user gets a shortlist of plausible items, and a listed item's score is kept in parts. To try other
weights is then only to sum the parts again, and to count the listed items that beat each held-out one.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask
from lensq.linalg.jit import simd_kernel
from lensq.linalg.parts import Parts, Whole
from lensq.linalg.threads import thread_pool
from lensq.ranking.metrics import discounts, find_hits, user_groups
from lensq.ranking.profile import Profile
from lensq.ranking.rows import Rows
from lensq.ranking.score import Score
from lensq.ranking.splits import Split
from lensq.ranking.top import NO_ITEM, top_unseen

# Gives the parts of some rows' listed items, as rows × parts × places.
Parter = Callable[[Profile, Indices], Array]
# Some users, which places of their lists hold an item and which a hit, and the parts.
_Lists = tuple[Indices, Mask, Mask, Array]


class Shortlists:
    """The `length` best unseen items under `score`, for each row of a split. The parts are its terms, unless
    `parter` gives others. `hopeful` is the number of lists that hold a held-out item.

    They are made here, or wherever the parts `beside` are.
    """

    def __init__(
        self,
        score: Score,
        split: Split,
        length: int,
        parter: Parter | None = None,
        beside: Parts[Rows] | None = None,
    ) -> None:
        self.size = split.rows.shape[0]
        groups = (beside or Whole(split.rows)).deal(user_groups(np.arange(self.size), split.rows.width))
        lists = groups.sum(_make_lists, score, split, length, parter)
        self._users, self._listed, self._hits, self._parts = map(np.concatenate, zip(*lists, strict=True))
        self._relevant = np.diff(split.test.indptr)[self._users]
        self.hopeful = len(self._users)

    def ndcg(self, weights: Array, count: int) -> Floats:
        """Each user's NDCG when only their list competes."""
        worth = discounts(count)
        gains = _gains(self._parts, weights.astype(np.float32), self._listed, self._hits, worth)
        result = np.zeros(self.size)
        result[self._users] = gains / worth.cumsum()[np.minimum(self._relevant, count) - 1]
        return result


def _make_lists(
    groups: Sequence[Indices], score: Score, split: Split, length: int, parter: Parter | None
) -> list[_Lists]:
    def terms(profile: Profile, items: Indices) -> Array:
        parts = [score.part(each, each.term.feed(profile), items) for each in score.summands]
        return np.stack(parts, axis=1, dtype=np.float32)

    def make(users: Indices) -> _Lists:
        rows = split.rows.take(users)
        items = top_unseen(score.dense(rows), rows, min(length, rows.width))
        hits = find_hits(items, split.test[users])
        # A user whose list holds nothing relevant scores 0 whatever the weights.
        hopeful = np.flatnonzero(hits.any(axis=1))
        parts = (parter or terms)(score.profile(rows.take(hopeful)), items[hopeful])
        return users[hopeful], items[hopeful] != NO_ITEM, hits[hopeful], parts

    with thread_pool() as pool:
        return list(pool.map(make, groups))


@simd_kernel
def _gains(parts: Floats32, weights: Floats32, listed: Mask, hits: Mask, worth: Floats) -> Floats:
    gains, scores = np.zeros(len(parts)), np.empty(parts.shape[2], np.float32)
    for user in range(len(parts)):
        for place in range(len(scores)):
            scores[place] = 0 if listed[user, place] else -np.inf
        for part in range(len(weights)):
            for place in range(len(scores)):
                scores[place] += weights[part] * parts[user, part, place]
        for hit in range(len(scores)):
            if hits[user, hit]:
                # A tie goes against the held-out item, or weights that say nothing would look good.
                ahead = -1
                for place in range(len(scores)):
                    ahead += scores[place] >= scores[hit]
                if 0 <= ahead < len(worth):
                    gains[user] += worth[ahead]
    return gains
