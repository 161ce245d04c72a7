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
    """For each row of a split, the `length` best other items under `score`, and the best of its own that
    compete. The parts are its terms, unless `parter` gives others. `hopeful` counts the lists with a hit.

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
        own = min(length // 2, int(_competing(split.rows, score).lengths.max(initial=0)))
        lists = groups.sum(_make_lists, score, split, (length, own), parter)
        self._users, self._listed, self._hits, self._parts = map(np.concatenate, zip(*lists, strict=True))
        self._relevant = np.diff(split.test.indptr)[self._users]
        self.hopeful = len(self._users)

        self._speaking = (self._parts * self._listed[:, None]).any(axis=(0, 2))

    def speaks(self, part: int) -> bool:
        """Whether the part adds anything to any listed item."""
        return bool(self._speaking[part])

    def ndcg(self, weights: Array, count: int) -> Floats:
        """Each user's NDCG when only their list competes."""
        return np.asarray(self.ndcg_of_mixes(weights[None], np.ones((1, 1)), count)[0])

    def ndcg_of_mixes(self, weights: Array, mixes: Array, count: int) -> Floats:
        """The same for each row of `mixes @ weights`, at little more than the cost of a row of `weights`."""
        worth, result = discounts(count), np.zeros((len(mixes), self.size))
        weights, mixes = (np.ascontiguousarray(each, np.float32) for each in (weights, mixes))
        gains = _gains(self._parts, weights, mixes, self._listed, self._hits, worth)
        result[:, self._users] = gains / worth.cumsum()[np.minimum(self._relevant, count) - 1]
        return result


def _competing(rows: Rows, score: Score) -> Rows:
    return rows if score.task == "repeat" else rows.select(~rows.seen)


def _best_own(scores: Array, rows: Rows, count: int) -> Indices:
    users, best = rows.users, np.full((len(scores), count), NO_ITEM)
    order = np.lexsort((-scores[users, rows.items], users))
    places = np.arange(len(users)) - rows.starts[users]
    kept = places < count
    best[users[kept], places[kept]] = rows.items[order[kept]]
    return best


def _make_lists(
    groups: Sequence[Indices], score: Score, split: Split, lengths: tuple[int, int], parter: Parter | None
) -> list[_Lists]:
    def terms(profile: Profile, items: Indices) -> Array:
        parts = [score.part(each, each.term.feed(profile), items) for each in score.summands]
        return np.stack(parts, axis=1, dtype=np.float32)

    def make(users: Indices) -> _Lists:
        rows = split.rows.take(users)
        scores = score.dense(rows)
        others = top_unseen(scores, rows.all_seen(), min(lengths[0], rows.width))
        items = np.hstack([others, _best_own(scores, _competing(rows, score), lengths[1])])
        hits = find_hits(items, split.test[users])
        # A user whose list holds nothing relevant scores 0 whatever the weights.
        hopeful = np.flatnonzero(hits.any(axis=1))
        parts = (parter or terms)(score.profile(rows.take(hopeful)), items[hopeful])
        return users[hopeful], items[hopeful] != NO_ITEM, hits[hopeful], parts

    with thread_pool() as pool:
        return list(pool.map(make, groups))


@simd_kernel
def _gains(
    parts: Floats32, weights: Floats32, mixes: Floats32, listed: Mask, hits: Mask, worth: Floats
) -> Floats:
    gains, scores = np.zeros((len(mixes), len(parts))), np.empty(parts.shape[2], np.float32)
    sums = np.empty((len(weights), len(scores)), np.float32)
    for user in range(len(parts)):
        found = np.flatnonzero(hits[user])
        sums[:] = 0
        for row in range(len(weights)):
            for part in range(weights.shape[1]):
                weight = weights[row, part]
                for place in range(len(scores) if weight else 0):
                    sums[row, place] += weight * parts[user, part, place]
        for mix in range(len(mixes)):
            for place in range(len(scores)):
                scores[place] = 0 if listed[user, place] else -np.inf
            for row in range(len(weights)):
                weight = mixes[mix, row]
                for place in range(len(scores)):
                    scores[place] += weight * sums[row, place]
            for hit in found:
                # A tie goes against the held-out item, or weights that say nothing would look good.
                ahead, score = np.int32(-1), scores[hit]
                for place in range(len(scores)):
                    ahead = np.int32(ahead + (scores[place] >= score))
                if 0 <= ahead < len(worth):
                    gains[mix, user] += worth[ahead]
    return gains
