"""Fills one row of a page from its scored candidates: pins, then top items, then draws."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from lensq.answers import ScoredItem
from lensq.engine.catalogue import Catalogue
from lensq.engine.draws import Draws, sift_algorithm3
from lensq.engine.model import Model
from lensq.engine.selections import RowRules, filter_test
from lensq.engine.slate import Slate
from lensq.linalg.arrays import Floats, Indices
from lensq.requests.rules import Facts
from lensq.requests.values import Plan
from lensq.search.eligibility import Eligible
from lensq.search.ranker import Picks, Ranker
from lensq.search.scoring import Query, score
from lensq.store import Row

Entry = TypeVar("Entry")

# Under a boost, a new item with no score counts as having this share of the best score.
_LIFT = 0.01


class Scoring(Struct, frozen=True):
    """How a row scores items. `shares` gives each term's part in some items' scores, by the `ratings`."""

    ranker: Ranker
    taste: Query
    strategy: str
    ratings: Row | None = None
    shares: Callable[[Indices], Mapping[str, Floats]] | None = None


class Contest(Struct, frozen=True):
    """The items that compete for one row, and their scores.

    Attributes:
        pinnable: `eligible`, with the items that the user has seen.
        own: The user's whole row of ratings.
        tag: The one that every item must have, in a placement with `rows_by`.
    """

    plan: Plan
    rules: RowRules
    eligible: Eligible
    pinnable: Eligible
    scoring: Scoring
    own: Row
    tag: str | None


class Filled(Struct, frozen=True):
    """`indices` has -1 for an item that is unknown. `slate` can go on, by `taste`, to further items."""

    items: list[ScoredItem]
    indices: list[int]
    slate: Slate | None = None
    taste: Query | None = None


class Filler:
    """Fills rows from one model, or before the first refit from what is `popular`."""

    def __init__(self, catalogue: Catalogue, model: Model | None, popular: Ranker) -> None:
        self.catalogue, self.model, self.popular = catalogue, model, popular

    def fill(self, contest: Contest, rng: np.random.Generator) -> Filled:
        plan, taste = contest.plan, contest.scoring.taste
        if plan.options["reorder"] is not None:
            return self._reorder(contest, plan.options["reorder"])
        if contest.eligible.boost.most == 1 or plan.options["goal"] == "similar":
            return self._fill(contest, taste, rng)
        if not (plan.draws or plan.options["why"]):
            # Lifting costs a second search, and seldom lifts anything as high as the row's last item.
            filled = self._fill(contest, taste, rng)
            highest = _LIFT * contest.eligible.boost.most * contest.scoring.ranker.ceiling(taste)
            if len(filled.items) == plan.count and all(
                each.score > highest for each in filled.items if not each.pinned
            ):
                return filled
        return self._fill(contest, self._lift_new_items(contest), rng)

    def _fill(self, contest: Contest, taste: Query, rng: np.random.Generator) -> Filled:
        plan, rules, eligible, ranker = contest.plan, contest.rules, contest.eligible, contest.scoring.ranker
        options, caps = plan.options, [*rules.caps, *plan.options["max_per_tag"].items()]
        if not (plan.draws or caps or rules.pins or len(eligible.products) or options["why"]):
            found, scores = ranker.top(taste, eligible, plan.count)
            indices = found.tolist()
            return Filled(self.catalogue.scored(zip(indices, scores.tolist(), strict=True)), indices)

        # Pins go first, wherever their places are, so that the chances of draws are exact given them.
        slate, top = Slate(self.catalogue, eligible, caps), partial(ranker.top, taste)
        places = self._pin(contest, slate) if rules.pins else []
        draws = min(plan.draws, plan.count - len(slate))
        slate.extend(top, plan.count - draws)
        first = len(slate)
        chances = self._draw(contest, taste, slate, draws, rng) if draws else []
        # The best of the rest, if too few could be drawn.
        slate.extend(top, plan.count if draws else 0)
        items = self.catalogue.scored(slate.scores.items())
        for at, chance in enumerate(chances, first):
            items[at] = replace(items[at], drawn=True, probability=chance)
        for at in range(len(places)):
            items[at] = replace(items[at], pinned=True)
        return Filled(_in_place(items, places), _in_place(list(slate.scores), places), slate, taste)

    def _pin(self, contest: Contest, slate: Slate) -> list[int]:
        """Add the pinned items to an empty slate, and return their places from 0."""
        pinnable, ranker, taste = contest.pinnable, contest.scoring.ranker, contest.scoring.taste
        choices = [
            sorted(filter(pinnable.has, self.catalogue.named(pin.item).tolist()))
            for _, pin in contest.rules.pins
        ]
        items = sorted({item for each in choices for item in each})
        scores = dict(
            zip(items, ranker.score(taste, pinnable, np.array(items, np.int64)).tolist(), strict=True)
        )
        places: list[int] = []
        for (_, pin), members in zip(contest.rules.pins, choices, strict=True):
            place = _free_place(pin.place - 1, places)
            best = max(filter(slate.admits, members), key=scores.__getitem__, default=None)
            if best is not None and place < contest.plan.count:
                slate.add(best, scores[best])
                places.append(place)
        return places

    def _draw(
        self, contest: Contest, taste: Query, slate: Slate, count: int, rng: np.random.Generator
    ) -> Sequence[float | None]:
        """Add up to `count` draws to the slate, and return their chances if those are wanted."""
        options, ranker = contest.plan.options, contest.scoring.ranker
        first, eligible = len(slate), slate.eligible() if options["probabilities"] else None
        draws = Draws(ranker, taste, options["new_share"], self._new_items)
        if self.model and contest.scoring.strategy == "algorithm3":
            stream = slate.stream(
                partial(sift_algorithm3, self.model.description.linear, contest.own, rng), count
            )
        else:
            stream = draws.stream(slate, count, rng)
        slate.fill(stream, count)
        if eligible is not None:
            return list(draws.probabilities(slate, first, eligible).tolist())
        return [None] * (len(slate) - first)

    def _reorder(self, contest: Contest, hits: Sequence[str]) -> Filled:
        """Every hit that no rule or filter forbids, under its own id. A cap only moves a hit to the end."""
        catalogue, plan, rules = self.catalogue, contest.plan, contest.rules
        members = {hit: catalogue.described(hit).tolist() for hit in hits}
        for hit in catalogue.numbering.retired([hit for hit, own in members.items() if not own]):
            del members[hit]
        known = np.array([item for each in members.values() for item in each], np.int64)
        picks = contest.scoring.ranker.scan(contest.scoring.taste, contest.pinnable.only(known))
        scores = dict(zip(picks.items.tolist(), picks.scores.tolist(), strict=True))
        best: dict[str, int] = {}
        failed_filter = filter_test(plan.options)
        for hit, own in members.items():
            if eligible := [item for item in own if item in scores]:
                best[hit] = max(eligible, key=scores.__getitem__)
            elif not (own or failed_filter(Facts([hit])) or rules.forbidding(Facts([hit]))):
                best[hit] = -1
        ranked = sorted(best, key=lambda hit: -scores.get(best[hit], 0.0))

        pinned: list[str] = []
        places: list[int] = []
        for _, pin in rules.pins:
            named = set(catalogue.named(pin.item).tolist())
            found = next((hit for hit in ranked if hit == pin.item or best[hit] in named), None)
            if found is not None and found not in pinned:
                pinned.append(found)
                places.append(_free_place(pin.place - 1, places))
        slate = Slate(
            catalogue, Eligible(contest.eligible.blocked), [*rules.caps, *plan.options["max_per_tag"].items()]
        )
        within, beyond = list(pinned), list[str]()
        for hit in dict.fromkeys([*pinned, *ranked]):
            capped = best[hit] >= 0 and slate.full_tag(best[hit]) is not None
            if best[hit] >= 0 and not capped:
                slate.add(best[hit], 0.0)
            if hit not in pinned:
                (beyond if capped else within).append(hit)
        order = _in_place(within + beyond, places)[: plan.count]
        items = [
            ScoredItem(
                hit,
                scores.get(best[hit], 0.0),
                catalogue.titles[best[hit]] if best[hit] >= 0 else "",
                pinned=hit in pinned,
            )
            for hit in order
        ]
        return Filled(items, [best[hit] for hit in order])

    def _lift_new_items(self, contest: Contest) -> Query:
        """Give a boost something to multiply in the new items that would score 0."""
        ranker, taste = contest.scoring.ranker, contest.scoring.taste
        eligible, own = contest.eligible, contest.own
        items = self._new_items(len(eligible.blocked)).items
        items = items[eligible.boost.gains[items] > 1]
        items = items[score(ranker.index, taste, items) == 0]
        if not len(items):
            return taste
        best = ranker.top(taste, self.catalogue.visible.without(own.items[own.seen]), 1).scores.max(initial=0)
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


def _free_place(place: int, taken: Sequence[int]) -> int:
    while place in taken:
        place += 1
    return place


def _in_place(entries: list[Entry], places: Sequence[int]) -> list[Entry]:
    """Move the first entries to these places. In a list that is too short for that, they come last."""
    placed = entries[len(places) :]
    for at in sorted(range(len(places)), key=places.__getitem__):
        placed.insert(places[at], entries[at])
    return placed
