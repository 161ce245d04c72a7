"""The terms that are the same for everyone: each item's recent likes."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.linalg.jit import kernel
from lensq.linalg.parts import Parts
from lensq.ranking.decomposition import popularity_of
from lensq.ranking.links import Feed, Links
from lensq.ranking.profile import Profile
from lensq.ranking.rows import Rows
from lensq.ranking.terms.term import Evidence, Term

_ITEMS = 128
_ONE_ROW = np.arange(2), np.zeros(1, np.int64)
# A like loses half its weight over this share of all likes. A lesser part of it fades ten times more slowly.
_HALF_LIFE, _SHORTEST_HALF_LIFE, _SLOW_PART = 0.004, 100, 0.03
# A user's first like counts this much, and one after so many other ratings counts in full.
_FIRST_LIKE, _RATINGS_TO_TRUST = 0.05, 3
# New accounts may have this many times their usual share of an item's likes.
_CROWD = 3.0
# One user's likes of one day count as this many at most.
_LIKES_A_DAY, _DAY = 20, 86_400 * 10**6


class Trend(Term):
    """It raises the most liked items only, by their lead over the rest, and so stays a short bonus."""

    name, prefix, personal = "trend", "trend", False
    reads = "mass"
    start = {"next": 0.1, "together": 0.02}  # noqa: RUF012

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        recent = evidence.recent
        rest = np.partition(recent, -_ITEMS - 1)[-_ITEMS - 1] if len(recent) > _ITEMS else 0
        items = np.flatnonzero(recent > rest)
        if len(items) == 0:
            return None
        leads = ((recent[items] - rest) / (recent.max() - rest)).astype(np.float32)
        return cls(Links(np.array([0, len(items)]), items.astype(np.int32), leads, len(recent)))

    def feed(self, profile: Profile) -> Feed:
        rows = len(profile.mass)
        starts, sources = _ONE_ROW if rows == 1 else (np.arange(rows + 1), np.zeros(rows, np.int64))
        return Feed(starts, sources, self.amounts(profile))


class Popular(Trend):
    """For a row of nothing but dislikes. They say what to leave out, and this says what is left."""

    name = prefix = "popular"
    reads = "dislikes"
    start = {"next": 0.05, "taste": 0.05, "together": 0.05}  # noqa: RUF012
    least = None

    @classmethod
    def fit(cls, evidence: Evidence) -> Self | None:
        return super().fit(evidence) if evidence.settings.likes in ("auto", "amounts") else None

    def applies(self, profile: Profile) -> bool:
        return any(profile.dislikes.tolist())


def recent_likes(sample: Rows, likes: Parts[Rows]) -> Floats:
    """Each item's likes, faded by how many of the sample's are newer. With no times these are the counts."""
    ages = Ages.of(sample)
    if len(ages.moments) < 2:
        return likes.sum(popularity_of).astype(np.float64)
    half_life = max(_HALF_LIFE * ages.counts.sum(), _SHORTEST_HALF_LIFE)
    weights = ages.faded(half_life) + _SLOW_PART * ages.faded(10 * half_life)
    return np.asarray(ages.likes(likes, [weights / weights[-1]])[0])


class Ages(NamedTuple):
    """A clock that ticks with each like, so that a half-life means the same in a busy shop and a quiet one.

    Attributes:
        counts: The likes of each of the `moments`.
        odds: How much of all credit comes from users with too few ratings to trust, over the rest.
    """

    moments: Indices
    counts: Floats
    odds: float

    @classmethod
    def of(cls, sample: Rows) -> Self:
        liked = sample.values > 0
        moments, which = np.unique(sample.times[liked], return_inverse=True)
        credits, untried = credits_of(sample)[liked], _untried(sample)[liked]
        odds = credits[untried].sum() / max(credits[~untried].sum(), _FIRST_LIKE)
        # A like that counts for little also ages the others little, or a crawler would wipe out the trend.
        counts = np.bincount(which, credits * (len(credits) / (credits.sum() or 1)))
        return cls(moments, counts.astype(np.float64), odds)

    def faded(self, half_life: float) -> Floats:
        """The weight of each moment. Its likes share the weight of their places."""
        counts, newer = self.counts, self.counts.sum() - self.counts.cumsum()
        return np.asarray(0.5 ** (newer / half_life) * (1 - 0.5 ** (counts / half_life)) * half_life / counts)

    def likes(self, likes: Parts[Rows], weights: Sequence[Floats]) -> Floats:
        """For each way to weigh the moments, each item's likes.

        A real trend draws known users too. So the new accounts that like one item count in full only up to a
        few times their usual share, and beyond that by their logarithm.
        """
        known, untried = likes.sum(_count, self.moments, weights)
        usual = np.maximum(_CROWD * self.odds * (known + 1), 1e-12)
        return np.asarray(known + np.minimum(untried, usual) + usual * np.log(np.maximum(untried / usual, 1)))


def _count(likes: Rows, moments: Indices, weights: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The sums for the users who have enough ratings to trust, and for the others."""
    # In order of time, each search starts where the last one ended.
    order = np.argsort(likes.times)
    times, credits = likes.times[order], (credits_of(likes) * (likes.values > 0))[order]
    bins, size = (likes.items + likes.width * _untried(likes))[order], 2 * likes.width
    sums = np.array([np.bincount(bins, np.interp(times, moments, each) * credits, size) for each in weights])
    return sums[:, : likes.width].astype(np.float64), sums[:, likes.width :].astype(np.float64)


def _untried(likes: Rows) -> Mask:
    return np.repeat(likes.lengths <= _RATINGS_TO_TRUST, likes.lengths)


def credits_of(likes: Rows) -> Floats:
    """What each like counts for. Neither a crowd of new accounts nor one crawler should make a trend."""
    order, credits = likes.order_by_time(), np.empty(len(likes.times))
    credits[order] = _credits_in_order(likes.starts.astype(np.int64), likes.times[order])
    return credits


@kernel
def _credits_in_order(starts: Indices, times: Indices) -> Floats:
    credits = np.empty(len(times))
    for row in range(len(starts) - 1):
        first, end = starts[row], starts[row + 1]
        # The ends of the ratings that are no later, and of those within half a day on either side.
        known = low = high = first
        for at in range(first, end):
            while known < end and times[known] <= times[at]:
                known += 1
            while times[low] < times[at] - _DAY // 2:
                low += 1
            while high < end and times[high] <= times[at] + _DAY // 2:
                high += 1
            trust = _FIRST_LIKE + (1 - _FIRST_LIKE) * min((known - first - 1) / _RATINGS_TO_TRUST, 1.0)
            credits[at] = trust * min(_LIKES_A_DAY / (high - low), 1.0)
    return credits
