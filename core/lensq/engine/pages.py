"""Answers a request's plans, one row for each. `recommend` and `similar` are pages of one row."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lensq.answers import Recommendation, ScoredItem
from lensq.engine.catalogue import Catalogue
from lensq.engine.draws import Draws, generator, sift_algorithm3
from lensq.engine.explanations import explain
from lensq.engine.model import EVERYONE, Model
from lensq.engine.personalisation import latest_basket
from lensq.engine.slate import Slate
from lensq.errors import NotReadyError
from lensq.events.times import now_micros
from lensq.linalg.arrays import Floats, Indices
from lensq.placements.serving import FATIGUE_SPAN
from lensq.ranking.tasks import task_of
from lensq.requests.checks import Visit
from lensq.requests.values import Plan, Subject
from lensq.search.eligibility import Boost, Eligible
from lensq.search.ranker import Picks, Ranker
from lensq.search.scoring import Taste, score
from lensq.store import Row, State
from lensq.store.person import Person

# Under a boost, a new item with no score counts as having this share of the best score.
_LIFT = 0.01
# A showing counts in full for a day, and then less and less until it is two weeks old.
_DAY = 86_400 * 10**6


class Scoring(NamedTuple):
    """How a row scores items. `shares` gives each term's part in some items' scores, by the `ratings`."""

    ranker: Ranker
    taste: Taste
    strategy: str
    ratings: Row | None = None
    shares: Callable[[Indices], Mapping[str, Floats]] | None = None


class PageBuilder:
    """One call's view of the data. Every row, for every user in the call, comes from the same model."""

    def __init__(self, catalogue: Catalogue, model: Model | None, popular: Ranker) -> None:
        self.catalogue, self.model, self.popular = catalogue, model, popular
        self._filtered: list[tuple[Plan, Eligible]] = []

    def answer(self, subject: Subject, person: Person, plans: Sequence[Plan]) -> list[Recommendation]:
        if subject.visit is not None:
            person = person._replace(row=self._row_of(subject.visit))
        return [self._answer(subject, person, plan) for plan in plans]

    def _answer(self, subject: Subject, person: Person, plan: Plan) -> Recommendation:
        model, options, row = self.model, plan.options, person.row
        if options["mode"] == "algorithm3" and model and model.description.linear.sketch is None:
            raise NotReadyError('mode "algorithm3" needs a description from refit --method modfkv')
        # The ratings that the score reads. The whole row still says what has been seen.
        ratings = latest_basket(row) if options["goal"] == "together" and subject.user is not None else row

        # 1. The items that the row may have at all.
        eligible = self._filter(plan)
        if options["probabilities"]:
            eligible = eligible.frozen()
        if not options["include_seen"]:
            eligible = eligible.without_groups(row.items[row.seen])
        if options["goal"] == "together":
            eligible = eligible.without_groups(ratings.items)
        if subject.about:
            about = self.catalogue.indices(subject.about)
            eligible = eligible.without_groups(about[about >= 0])

        # 2. Their scores. What reorders the best candidates belongs here, before anything of step 3.
        scoring = self._scoring(subject, ratings, plan, eligible._replace(boost=Boost()))

        # 3. Exclusions, boosts and fatigue.
        if options["exclude"]:
            excluded = self.catalogue.indices(options["exclude"])
            eligible = eligible.without(excluded[excluded >= 0])
        if options["fatigue"] not in (None, 1):
            eligible = _with_fatigue(eligible, person, options["fatigue"])

        # 4. The top items and the draws.
        items = self._fill(scoring, eligible, subject.user, row, plan)
        if options["explain"] and scoring.shares and scoring.ratings is not None:
            items = explain(items, ratings, scoring.shares, self.catalogue, eligible, options["explain"])
        elif options["explain"]:
            items = [replace(item, remainder=item.score) for item in items]
        version = None if model is None else model.description.version
        names = plan.placement, plan.experiment, plan.variant
        answer_id = _new_id() if plan.placement else _id_of(subject.user, items, person.state)
        return Recommendation(subject.user, items, scoring.strategy, version, answer_id, *names)

    def _filter(self, plan: Plan) -> Eligible:
        """The users of one call share a few plans, whose lists of ids may be long."""
        for known, eligible in self._filtered:
            if known == plan:
                return eligible
        self._filtered.append((plan, eligible := self.catalogue.eligible({**plan.options, "exclude": ()})))
        return eligible

    def _scoring(self, subject: Subject, ratings: Row, plan: Plan, candidates: Eligible) -> Scoring:
        """`candidates` are what the filters leave, with no boost."""
        model, content, goal = self.model, self.catalogue.content, plan.options["goal"]
        if model and subject.about:
            item = int(self.catalogue.indices(subject.about)[0])
            if item >= 0 and (alike := model.likeness(item, content)):
                return Scoring(model.directions, alike, "similar")
        elif model and goal != "trending":
            task = task_of(goal, plan.options["include_seen"])
            if found := model.taste(ratings, task, content):
                shares = partial(model.contributions, ratings, task, content)
                return Scoring(*found, _strategy(plan), ratings, shares)
        return Scoring(self.popular, EVERYONE, "popular")

    def _row_of(self, visit: Visit) -> Row:
        """A history as the row that it would be, without the items that the store has never met."""
        items, values = self.catalogue.indices(visit.items), np.array(visit.values, np.float64)
        if self.model and max(visit.counts, default=1) > 1:
            values = self.model.repeated(values, np.array(visit.counts))
        met = items >= 0
        return Row(items[met], values[met], np.array(visit.times, np.int64)[met], met[met])

    def _top(
        self, ranker: Ranker, taste: Taste, eligible: Eligible, count: int, limits: Mapping[str, int]
    ) -> list[ScoredItem]:
        if not (limits or len(eligible.products)):
            items, scores = ranker.top(taste, eligible, count)
            return self.catalogue.scored(zip(items.tolist(), scores.tolist(), strict=True))
        slate = Slate(self.catalogue, eligible, limits)
        slate.fill(slate.stream(partial(ranker.top, taste), count), count)
        return self.catalogue.scored(slate.scores.items())

    def _fill(
        self, scoring: Scoring, eligible: Eligible, user: str | None, row: Row, plan: Plan
    ) -> list[ScoredItem]:
        """Top items, then draws, then the best of the rest if too few could be drawn."""
        options, ranker, taste = plan.options, scoring.ranker, scoring.taste
        if eligible.boost.most > 1 and scoring.strategy != "similar":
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


def _with_fatigue(eligible: Eligible, person: Person, factor: float) -> Eligible:
    """A showing is ignored unless the user has rated the item, or another of its group, at or after it."""
    now, row, (items, times) = now_micros(), person.row, person.shown
    known = items < len(eligible.blocked)
    tired, which = np.unique(eligible.products_of(items[known]), return_inverse=True)
    if not len(tired):
        return eligible
    rated, times = eligible.products_of(row.items), times[known]
    places = tired.searchsorted(rated).clip(max=len(tired) - 1)
    # An impression is stored as a rating of 0, and is no answer to a showing.
    answered = (tired[places] == rated) & (row.values != 0)
    latest = np.full(len(tired), np.iinfo(np.int64).min)
    np.maximum.at(latest, places[answered], row.times[answered])
    counts = np.bincount(
        which, np.interp(now - times, (_DAY, FATIGUE_SPAN), (1, 0)) * (times > latest[which])
    )
    fatigue = np.power(factor, counts, dtype=np.float64)
    return eligible._replace(boost=eligible.boost._replace(tired=tired, fatigue=fatigue))


def _new_id() -> str:
    """It begins with the answer's time, which a showing with no time of its own takes."""
    return f"{now_micros():014x}{os.urandom(8).hex()}"


def _id_of(user: str | None, items: Sequence[ScoredItem], state: State) -> str:
    """For an answer with no placement, where the same request on the same data gives the same bytes.

    Once a showing has been counted the data is no longer the same, so the same list gets a new id.
    """
    content = f"{state.showings} {user} " + "\0".join([each.item for each in items])
    return hashlib.blake2b(content.encode(), digest_size=12).hexdigest()
