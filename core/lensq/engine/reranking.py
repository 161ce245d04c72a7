"""Serves the reranker: one row's best candidates get each other's scores, in the network's order."""

from collections.abc import Callable, Mapping

import numpy as np

from lensq.linalg.arrays import Floats, Indices
from lensq.ranking.reranker import CANDIDATES
from lensq.search.eligibility import Boost, Eligible
from lensq.search.ranker import Picks, Ranker
from lensq.search.scoring import Query

# The term that a reason names.
RERANK = "rerank"


class Reranked(Ranker):
    """Searches and draws as the `plain` ranker would with the new scores, so both stay exact.

    It serves one answer. The candidates are the best of `among` before any boost, and it may be asked about
    any part of `among`. `order` is given the candidates and their scores, as one row.
    """

    def __init__(
        self, plain: Ranker, taste: Query, among: Eligible, order: Callable[[Indices, Floats], Indices]
    ) -> None:
        self.index, self._plain, self._taste = plain.index, plain, taste
        boosted = len(among.boost.gains) or len(among.boost.tired)
        self._unboosted = among._replace(boost=Boost()) if boosted else among
        items, scores = plain.top(taste, self._unboosted, CANDIDATES)
        if len(scores) and scores[-1] <= 0:
            items, scores = items[scores > 0], scores[scores > 0]
        self._order = order(items[None], scores[None])
        self._head = Picks(items[self._order], scores)
        self._moved: tuple[Query, Query] | None = None

    def shares(self, plain: Callable[[Indices], Mapping[str, Floats]], items: Indices) -> dict[str, Floats]:
        """The `plain` shares of these items' scores, and what the new order adds as one more."""
        return {**plain(items), RERANK: (items[:, None] == self._head.items) @ self._changes()}

    def top(self, taste: Query, eligible: Eligible, count: int) -> Picks:
        items, scores = self._head
        if taste is self._taste and 0 < count < len(items):
            # Most answers lie among the candidates, and need no second search.
            if eligible is self._unboosted:
                return Picks(items[:count], scores[:count])
            beyond, kept = scores[-1] * eligible.boost.most, eligible.among(items)
            items, scores = items[kept], eligible.boosted(items[kept], scores[kept])
            best = np.argsort(-scores, kind="stable")[:count]
            if len(best) == count and scores[best[-1]] > beyond:
                return Picks(items[best], scores[best])
        return self._plain.top(self._with_changes(taste), eligible, count)

    def draw(self, taste: Query, eligible: Eligible, count: int, rng: np.random.Generator) -> Picks:
        return self._plain.draw(self._with_changes(taste), eligible, count, rng)

    def score(self, taste: Query, eligible: Eligible, items: Indices) -> Floats:
        return self._plain.score(self._with_changes(taste), eligible, items)

    def _changes(self) -> Floats:
        return np.asarray(self._head.scores - self._head.scores[self._order])

    def _with_changes(self, taste: Query) -> Query:
        if self._moved is None or self._moved[0] is not taste:
            self._moved = taste, taste.plus(self._head.items, self._changes())
        return self._moved[1]
