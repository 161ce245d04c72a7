"""Top items and draws from one set of item factors, under any filter."""

import math
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats, Indices
from lensq.search.eligibility import Eligible
from lensq.search.index import NORM, ItemIndex
from lensq.search.kernels import NO_DRAWS, search, smallest
from lensq.search.scoring import NO_ITEMS, NO_VALUES, Query, score


class Picks(NamedTuple):
    items: Indices = NO_ITEMS
    scores: Floats = NO_VALUES


class Ranker:
    """With `scales`, item j has the factors scales[j] · factors[j]. Rankers may so share one array."""

    def __init__(self, factors: Array, scales: Array | None = None) -> None:
        self.index = ItemIndex(factors, scales)

    def top(self, taste: Query, eligible: Eligible, count: int) -> Picks:
        """Exactly the best min(count, eligible) items. Of equal scores, the older item's comes first."""
        if count == 0:
            return Picks()
        if eligible.candidates is None:
            return Picks(*search(self.index, taste, eligible, count, NO_DRAWS))
        items, scores = self.scan(taste, eligible)
        best = smallest(-scores, count)
        return Picks(items[best], scores[best])

    def draw(self, taste: Query, eligible: Eligible, count: int, rng: np.random.Generator) -> Picks:
        """Draws by score², without replacement. There are fewer only if fewer items score above zero."""
        if count and eligible.candidates is None:
            return Picks(
                *search(self.index, taste, eligible, count, int(rng.bit_generator.random_raw()) >> 2)
            )
        items, scores = self.scan(taste, eligible)
        drawn = draw_among(scores, count, rng)
        return Picks(items[drawn], scores[drawn])

    def ceiling(self, taste: Query) -> float:
        """No item scores more than this before any boost."""
        longest = self.index.sizes[NORM, 0] if len(self.index) else 0.0
        return float(longest * math.sqrt(taste.vector @ taste.vector) + taste.bonus.max(initial=0))

    def scan(self, taste: Query, eligible: Eligible) -> Picks:
        """Every eligible item, in order of index."""
        items = eligible.items()
        return Picks(items, self.score(taste, eligible, items))

    def score(self, taste: Query, eligible: Eligible, items: Indices) -> Floats:
        """The boosted scores of distinct `items`, which are in order."""
        return eligible.boosted(items, score(self.index, taste, items))


def warm_search() -> None:
    """Compile the search, which is the largest kernel, or load it from the disk cache."""
    Ranker(np.ones((1, 1))).top(Query(np.ones(1)), Eligible(np.zeros(1, np.bool_)), 1)


def draw_among(scores: Floats, count: int, rng: np.random.Generator) -> Indices:
    """The places of draws by score² from the positive `scores`, by the same clocks as in the search."""
    positive = np.flatnonzero(scores > 0)
    return positive[smallest(np.sqrt(rng.standard_exponential(len(positive))) / scores[positive], count)]
