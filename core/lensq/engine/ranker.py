"""Top items, draws and their probabilities from one set of item factors, under any filter."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lensq.arrays import Array, Floats, Indices
from lensq.engine.eligibility import Eligible
from lensq.engine.index import ItemIndex
from lensq.engine.proposal import Proposal
from lensq.engine.rejection import draw_by_rejection
from lensq.engine.scoring import NO_ITEMS, NO_VALUES, Taste, score
from lensq.engine.search import search, smallest

_LEAST_TRIALS = 1024


class Picks(NamedTuple):
    items: Indices = NO_ITEMS
    scores: Floats = NO_VALUES


class Ranker:
    def __init__(self, factors: Array) -> None:
        self.index = ItemIndex(factors)

    @cached_property
    def proposal(self) -> Proposal:
        """Built on first use, so that a one-off top N does not pay for it."""
        return Proposal(self.index)

    def top(self, taste: Taste, eligible: Eligible, count: int) -> Picks:
        """Exactly the best min(count, eligible) items. Of equal scores, the older item's comes first."""
        if count == 0:
            return Picks()
        if eligible.candidates is None:
            return Picks(*search(self.index, taste, eligible.blocked, eligible.banned, count))
        items, scores = self._scan(taste, eligible)
        best = smallest(-scores, count)
        return Picks(items[best], scores[best])

    def draw(self, taste: Taste, eligible: Eligible, count: int, rng: np.random.Generator) -> Picks:
        """Draws by score², without replacement. There are fewer only if fewer items score above zero."""
        drawn = Picks()
        if count and eligible.candidates is None:
            # A trial costs about what a scan spends on an item, so beyond this a scan is the cheaper way.
            trials = max(len(self.index), _LEAST_TRIALS)
            blocked, banned, _ = eligible
            drawn = Picks(
                *draw_by_rejection(self.index, self.proposal, taste, blocked, banned, count, trials, rng)
            )
        if len(drawn.items) == count:
            return drawn
        items, scores = self._scan(taste, eligible.without(drawn.items))
        positive = np.flatnonzero(_weights(scores))
        # Exponential clocks with these rates ring in the order of successive draws without replacement.
        clocks = np.log(rng.standard_exponential(len(positive))) - 2 * np.log(scores[positive])
        rest = positive[smallest(clocks, count - len(drawn.items))]
        return Picks(np.append(drawn.items, items[rest]), np.append(drawn.scores, scores[rest]))

    def probabilities(self, taste: Taste, eligible: Eligible, drawn: Picks) -> Floats:
        """The chance that each draw had of giving its item, given the draws before it."""
        undrawn = _weights(self._scan(taste, eligible.without(drawn.items)).scores).sum()
        weights = _weights(drawn.scores)
        # Summing from the last draw back avoids subtracting a heavy item from a total that it dominates.
        probabilities: Floats = weights / (undrawn + np.cumsum(weights[::-1])[::-1])
        return probabilities

    def _scan(self, taste: Taste, eligible: Eligible) -> Picks:
        items = eligible.items()
        return Picks(items, score(self.index, taste, items))


def _weights(scores: Floats) -> Floats:
    return np.square(np.maximum(scores, 0))
