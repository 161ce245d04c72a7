"""From a row and a plan to a recommendation."""

import zlib
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.algorithms.errors import CancellationError, ZeroNormError
from lensq.algorithms.factors import LinearFactors, algorithm3_row
from lensq.answers import Reason, Recommendation, ScoredItem
from lensq.arrays import Floats, Indices
from lensq.engine.catalogue import Catalogue
from lensq.engine.eligibility import Eligible
from lensq.engine.model import EVERYONE, Model
from lensq.engine.ranker import Picks, Ranker
from lensq.engine.scoring import Taste
from lensq.engine.search import smallest
from lensq.errors import NotReadyError
from lensq.requests import Plan

# Algorithm 3 knows no filter, so its draws are sifted. These bound the search for eligible ones.
_SIFTING_ROUNDS = 8
_DRAWS_PER_ROUND = 256
_CONTRIBUTIONS_AT_ONCE = 2**20

# Its methods hold a lock, so threads can share it.
_UNSEEDED = np.random.default_rng()


class Visitor(NamedTuple):
    """The ratings of a stored user, or of an anonymous history."""

    user: str | None
    items: Indices
    values: Floats


class SlateMaker(NamedTuple):
    """One call's view of the data. Every user in the call gets the same model and the same filters."""

    catalogue: Catalogue
    model: Model | None
    popular: Ranker
    eligible: Eligible

    def recommend(self, visitor: Visitor, plan: Plan) -> Recommendation:
        model = self.model
        eligible = self.eligible if plan.include_seen else self.eligible.without(visitor.items)
        if plan.mode == "algorithm3" and model is not None and model.description.linear.sketch is None:
            raise NotReadyError('mode "algorithm3" needs a description from refit --method modfkv')
        taste = None if model is None else model.personal.taste(visitor.items, visitor.values)
        if model is None or taste is None:
            strategy, items = "popular", self._fill(self.popular, EVERYONE, eligible, visitor, plan)
            if plan.explain:
                items = [replace(item, remainder=item.score) for item in items]
        else:
            strategy = "mixed" if 0 < plan.draws < plan.count else "draw" if plan.draws else "top"
            if plan.mode == "algorithm3":
                strategy = plan.mode
            items = self._fill(model.personal.ranker, taste, eligible, visitor, plan)
            if plan.explain:
                items = self._explain(model, visitor, items, plan.explain)
        return Recommendation(visitor.user, items, strategy, self._version())

    def similar(self, item: int, count: int) -> Recommendation:
        """`item` is -1 if the store has never met it."""
        ranker, taste, strategy, eligible = self.popular, EVERYONE, "popular", self.eligible
        if item >= 0:
            eligible = eligible.without(np.array([item]))
            if self.model and (direction := self.model.personal.ranker.index.direction(item)) is not None:
                ranker, taste, strategy = self.model.personal.ranker, Taste(direction, cosine=True), "similar"
        items = self.catalogue.scored(*ranker.top(taste, eligible, count))
        return Recommendation(None, items, strategy, self._version())

    def _version(self) -> int | None:
        return None if self.model is None else self.model.description.version

    def _fill(
        self, ranker: Ranker, taste: Taste, eligible: Eligible, visitor: Visitor, plan: Plan
    ) -> list[ScoredItem]:
        """Top items, then draws, then the best of the rest if too few could be drawn."""
        scored = self.catalogue.scored
        top = ranker.top(taste, eligible, plan.count - plan.draws)
        if not plan.draws:
            return scored(*top)
        if len(top.items):
            eligible = eligible.without(top.items)
        rng = generator(plan.seed, visitor.user)
        if plan.mode == "algorithm3" and self.model is not None and ranker is not self.popular:
            drawn = _sift_algorithm3(self.model.description.linear, visitor, eligible, plan.draws, rng)
        else:
            drawn = ranker.draw(taste, eligible, plan.draws, rng)
        items = scored(*top) + scored(*drawn, drawn=True)
        if plan.probabilities:
            for at, chance in enumerate(ranker.probabilities(taste, eligible, drawn), len(top.items)):
                items[at] = replace(items[at], probability=float(chance))
        if len(items) < plan.count:
            items += scored(*ranker.top(taste, eligible.without(drawn.items), plan.count - len(items)))
        return items

    def _explain(
        self, model: Model, visitor: Visitor, items: list[ScoredItem], most: int
    ) -> list[ScoredItem]:
        ids, titles = self.catalogue.ids, self.catalogue.titles
        # A hidden item still counts towards a score, but is never named.
        shown = ~self.catalogue.visible.blocked[visitor.items]
        own, values = visitor.items[shown], visitor.values[shown]
        explained = []
        step = _CONTRIBUTIONS_AT_ONCE // (len(own) + 1) + 1
        for start in range(0, len(items), step):
            part = items[start : start + step]
            targets = self.catalogue.indices(item.item for item in part)
            for item, shares in zip(part, model.personal.contributions(own, values, targets), strict=True):
                counted = np.flatnonzero(shares)
                best = counted[smallest(-shares[counted], most)]
                reasons = tuple(Reason(ids[own[at]], float(shares[at]), titles[own[at]]) for at in best)
                remainder = item.score - float(shares[best].sum())
                explained.append(replace(item, reasons=reasons, remainder=remainder))
        return explained


def generator(seed: int | None, user: str | None = None) -> np.random.Generator:
    """One seed gives each user a stream of their own, the same alone as among other users."""
    if seed is None:
        return _UNSEEDED
    return np.random.default_rng([zlib.crc32((user or "").encode()), seed])


def _sift_algorithm3(
    linear: LinearFactors, visitor: Visitor, eligible: Eligible, count: int, rng: np.random.Generator
) -> Picks:
    """The first distinct, eligible items with a positive estimate in a stream of Algorithm 3's draws."""
    kept: dict[int, float] = {}
    # A row with no part in the sketch's span has nothing to draw, and the caller fills its slots.
    with suppress(ZeroNormError, CancellationError):
        row = algorithm3_row(linear, visitor.items, visitor.values, rng)
        for attempt in range(_SIFTING_ROUNDS):
            items = row.sample(min((count - len(kept)) * 2 ** (attempt + 1), _DRAWS_PER_ROUND), rng)
            scores = row.entries(items)
            good = eligible.among(items) & (scores > 0)
            kept.update(zip(items[good].tolist(), scores[good].tolist(), strict=True))
            if len(kept) >= count:
                break
    return Picks(np.fromiter(kept, np.int64)[:count], np.fromiter(kept.values(), np.float64)[:count])
