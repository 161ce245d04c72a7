"""Fills an answer's random slots: by squared score, with a share for new items, or by Algorithm 3."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lensq.algorithms.errors import CancellationError, ZeroNormError
from lensq.engine.slate import Slate, Stream
from lensq.fitting.linear import LinearFactors, algorithm3_row
from lensq.linalg.arrays import Floats, Indices
from lensq.search.eligibility import Eligible
from lensq.search.ranker import Picks, Ranker, draw_among
from lensq.search.scoring import Query
from lensq.store import Row

# Algorithm 3 knows no filter, so its draws are sifted. These bound the search for eligible ones.
_SIFTING_ROUNDS = 8
_DRAWS_PER_ROUND = 256

# Its methods hold a lock, so threads can share it.
_UNSEEDED = np.random.default_rng()


def generator(seed: int | None, user: str | None = None) -> np.random.Generator:
    """One seed gives each user a stream of their own, the same alone as among other users."""
    if seed is None:
        return _UNSEEDED
    return np.random.default_rng([zlib.crc32((user or "").encode()), seed])


class Draws(NamedTuple):
    """With the chance `new_share` a draw is of a new item, by newness. Otherwise it is of any, by score².

    When one of the two ways has no item left, the other takes its turns.
    """

    ranker: Ranker
    taste: Query
    new_share: float
    # Gives the new items among the first so many, and how new each is, up to 1.
    new_items: Callable[[int], Picks]

    def stream(self, slate: Slate, count: int, rng: np.random.Generator) -> Stream:
        def draw_new(eligible: Eligible, size: int) -> Picks:
            items, weights = self._new(eligible)
            drawn = items[draw_among(weights, size, rng)]
            order = np.sort(drawn)
            return Picks(drawn, self.ranker.score(self.taste, eligible, order)[order.searchsorted(drawn)])

        by_score = slate.stream(
            lambda eligible, size: self.ranker.draw(self.taste, eligible, size, rng), count
        )
        return (
            _mixed(slate.stream(draw_new, count), by_score, self.new_share, rng)
            if self.new_share
            else by_score
        )

    def probabilities(self, slate: Slate, first: int, eligible: Eligible) -> Floats:
        """The chance that each slot from `first` had of giving its item. `eligible` is as for that slot."""

        def shares(items: Indices, scores: Floats) -> Floats:
            return slate.shares(first, items, np.square(np.maximum(scores, 0, out=scores), out=scores))

        by_score = shares(*self.ranker.scan(self.taste, eligible))
        if not self.new_share:
            return by_score
        new = shares(*self._new(eligible))
        mixed = self.new_share * new + (1 - self.new_share) * by_score
        return np.where(np.isnan(mixed), np.fmax(new, by_score), mixed)

    def _new(self, eligible: Eligible) -> Picks:
        """Each counts as scoring the root of its newness, so that a boost acts on it as on any draw."""
        items, newness = self.new_items(len(eligible.blocked))
        kept = eligible.among(items)
        return Picks(items[kept], eligible.boosted(items[kept], np.sqrt(newness[kept])))


def _mixed(first: Stream, second: Stream, share: float, rng: np.random.Generator) -> Stream:
    while True:
        chosen, other = (first, second) if rng.random() < share else (second, first)
        if (pick := next(chosen, None) or next(other, None)) is None:
            return
        yield pick


def sift_algorithm3(
    linear: LinearFactors, row: Row, rng: np.random.Generator, eligible: Eligible, count: int
) -> Picks:
    """The first distinct, eligible items with a positive estimate in a stream of Algorithm 3's draws."""
    kept: dict[int, float] = {}
    # A row with no part in the sketch's span has nothing to draw, and the caller fills its slots.
    with suppress(ZeroNormError, CancellationError):
        estimated = algorithm3_row(linear, row.items, np.nan_to_num(row.values, nan=1.0), rng)
        for attempt in range(_SIFTING_ROUNDS):
            items = estimated.sample(min((count - len(kept)) * 2 ** (attempt + 1), _DRAWS_PER_ROUND), rng)
            scores = estimated.entries(items)
            good = eligible.among(items) & (scores > 0)
            kept.update(zip(items[good].tolist(), scores[good].tolist(), strict=True))
            if len(kept) >= count:
                break
    return Picks(np.fromiter(kept, np.int64)[:count], np.fromiter(kept.values(), np.float64)[:count])
