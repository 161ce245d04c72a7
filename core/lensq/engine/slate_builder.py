"""Builds one recommendation from a user's ratings and the request's checked options."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.answers import Recommendation, ScoredItem
from lensq.engine.catalogue import Catalogue
from lensq.engine.draws import Draws, generator, sift_algorithm3
from lensq.engine.explanations import explain
from lensq.engine.fatigue import with_fatigue
from lensq.engine.model import EVERYONE, Model
from lensq.engine.personalisation import latest_basket
from lensq.engine.slate import Slate
from lensq.errors import NotReadyError
from lensq.linalg.arrays import Indices
from lensq.ranking.tasks import task_of
from lensq.requests import Plan, Visit
from lensq.search.eligibility import Eligible
from lensq.search.ranker import Picks, Ranker
from lensq.search.scoring import Taste, score
from lensq.store import Row, Store

# Under a boost, a new item with no score counts as having this share of the best score.
_LIFT = 0.01


class SlateBuilder(NamedTuple):
    """One call's view of the data. Every user in the call gets the same model and the same filters."""

    store: Store
    catalogue: Catalogue
    model: Model | None
    popular: Ranker
    eligible: Eligible

    def row_of(self, visit: Visit) -> Row:
        """A history as the row that it would be, without the items that the store has never met."""
        items, values = self.catalogue.indices(visit.items), np.array(visit.values, np.float64)
        if self.model and max(visit.counts, default=1) > 1:
            values = self.model.repeated(values, np.array(visit.counts))
        met = items >= 0
        return Row(items[met], values[met], np.array(visit.times, np.int64)[met], met[met])

    def recommend(self, user: str | None, row: Row, plan: Plan) -> Recommendation:
        model, options, eligible = self.model, plan.options, self.eligible
        if options["mode"] == "algorithm3" and model and model.description.linear.sketch is None:
            raise NotReadyError('mode "algorithm3" needs a description from refit --method modfkv')
        if options["probabilities"]:
            eligible = eligible.frozen()
        if user is not None and options["fatigue"] not in (None, 1):
            eligible = with_fatigue(eligible, self.store, user, row, options["fatigue"])
        if not options["include_seen"]:
            eligible = eligible.without_groups(row.items[row.seen])
        # The ratings that the score reads. The whole row still says what has been seen.
        scored, goal = row, options["goal"]
        if goal == "together":
            scored = row if user is None else latest_basket(row)
            eligible = eligible.without_groups(scored.items)
        if model and goal != "trending":
            content, task = self.catalogue.content, task_of(goal, options["include_seen"])
            if found := model.taste(scored, task, content):
                items = self._fill(*found, eligible, user, row, plan)
                if options["explain"]:
                    shares = partial(model.contributions, scored, task, content)
                    items = explain(items, scored, shares, self.catalogue, eligible, options["explain"])
                return Recommendation(user, items, _strategy(plan), self._version())
        items = self._fill(self.popular, EVERYONE, eligible, user, row, plan)
        if options["explain"]:
            items = [replace(item, remainder=item.score) for item in items]
        return Recommendation(user, items, "popular", self._version())

    def similar(self, item: int, count: int, limits: Mapping[str, int]) -> Recommendation:
        """`item` is -1 if the store has never met it."""
        ranker, taste, strategy = self.popular, EVERYONE, "popular"
        if item >= 0 and self.model and (alike := self.model.likeness(item, self.catalogue.content)):
            ranker, taste, strategy = self.model.directions, alike, "similar"
        eligible = self.eligible.without_groups(np.array([item])) if item >= 0 else self.eligible
        return Recommendation(
            None, self._top(ranker, taste, eligible, count, limits), strategy, self._version()
        )

    def _top(
        self, ranker: Ranker, taste: Taste, eligible: Eligible, count: int, limits: Mapping[str, int]
    ) -> list[ScoredItem]:
        if not (limits or len(eligible.products)):
            items, scores = ranker.top(taste, eligible, count)
            return self.catalogue.scored(zip(items.tolist(), scores.tolist(), strict=True))
        slate = Slate(self.catalogue, eligible, limits)
        slate.fill(slate.stream(partial(ranker.top, taste), count), count)
        return self.catalogue.scored(slate.scores.items())

    def _version(self) -> int | None:
        return None if self.model is None else self.model.description.version

    def _fill(
        self, ranker: Ranker, taste: Taste, eligible: Eligible, user: str | None, row: Row, plan: Plan
    ) -> list[ScoredItem]:
        """Top items, then draws, then the best of the rest if too few could be drawn."""
        options = plan.options
        if eligible.boost.most > 1:
            taste = self._lift_new_items(ranker, taste, eligible, row.items[row.seen])
        if not plan.draws:
            return self._top(ranker, taste, eligible, plan.count, options["max_per_tag"])

        slate, top = Slate(self.catalogue, eligible, options["max_per_tag"]), partial(ranker.top, taste)
        slate.fill(slate.stream(top, plan.count - plan.draws), plan.count - plan.draws)
        first, eligible, rng = len(slate), slate.eligible(), generator(options["seed"], user)
        draws = Draws(ranker, taste, options["new_share"], self._new_items)
        if options["mode"] == "algorithm3" and self.model and ranker is not self.popular:
            stream = slate.stream(
                partial(sift_algorithm3, self.model.description.linear, row, rng), plan.draws
            )
        else:
            stream = draws.stream(slate, plan.draws, rng)
        slate.fill(stream, plan.draws)
        chances: list[float | None] = [None] * (len(slate) - first)
        if options["probabilities"]:
            chances = draws.probabilities(slate, first, eligible).tolist()
        slate.fill(slate.stream(top, plan.count - len(slate)), plan.count - len(slate))
        items = self.catalogue.scored(slate.scores.items())
        for at, chance in enumerate(chances, first):
            items[at] = replace(items[at], drawn=True, probability=chance)
        return items

    def _lift_new_items(self, ranker: Ranker, taste: Taste, eligible: Eligible, seen: Indices) -> Taste:
        """Give a boost something to multiply in the new items that would score 0."""
        items = self._new_items(len(eligible.blocked)).items
        items = items[eligible.boost.gains[items] > 1]
        items = items[score(ranker.index, taste, items) == 0]
        if not len(items):
            return taste
        best = ranker.top(taste, self.catalogue.visible.without(seen), 1).scores.max(initial=0)
        return taste.plus(items, np.full(len(items), _LIFT * best))

    def _new_items(self, size: int) -> Picks:
        """Each with its newness. Before the first refit they are the items that nobody likes."""
        if self.model:
            (items, newness), fitted = self.model.new_items, len(self.model.evidence)
        else:
            likes = self.popular.index.factors[:, 0]
            items, newness, fitted = np.flatnonzero(likes == 0), np.ones(np.sum(likes == 0)), len(likes)
        later = np.arange(fitted, size)
        return Picks(np.append(items, later), np.append(newness, np.ones(len(later))))


def _strategy(plan: Plan) -> str:
    if plan.options["mode"] == "algorithm3":
        return "algorithm3"
    return "mixed" if 0 < plan.draws < plan.count else "draw" if plan.draws else "top"
