"""Answers a request's plans in order, with no product twice. `recommend` is a page of one row."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from lensq import limits
from lensq.answers import Page, Recommendation, ScoredItem, Why
from lensq.engine.catalogue import Catalogue
from lensq.engine.draws import generator
from lensq.engine.explanations import explain
from lensq.engine.filling import Contest, Filled, Filler, Scoring
from lensq.engine.model import EVERYONE, Model
from lensq.engine.personalisation import latest_basket
from lensq.engine.selections import RowRules
from lensq.engine.why import Inquiry
from lensq.errors import InvalidInputError, NotReadyError
from lensq.events.times import DAY, now_micros
from lensq.linalg.arrays import Indices, Mask
from lensq.placements.serving import FATIGUE_SPAN
from lensq.ranking.profile import Profile
from lensq.ranking.tasks import task_of
from lensq.requests.checks import CheckedHistory
from lensq.requests.rules import Facts
from lensq.requests.values import Plan, Subject
from lensq.search.eligibility import Eligible
from lensq.search.ranker import Ranker
from lensq.search.scoring import NO_ITEMS, Query
from lensq.store import Row
from lensq.store.person import Person

# `rows_by` looks at so many of the newest likes, and then of the best items. It may pass over a few tags.
_TAGGED_LIKES, _TAGGED_ITEMS, _SPARE_TAGS = 200, 100, 8
_NO_RULES = RowRules()
_SEEN = "already bought: the user has had or seen it, or another item of its group"


class _Filtered(Struct, frozen=True):
    """What a plan's filters and rules leave. `excluded` has the ids to take from that, by their reason."""

    eligible: Eligible
    excluded: dict[str, Indices]


class _Visitor(Struct, frozen=True):
    """A subject and its person, by the catalogue's indices, and what the page has for them so far.

    Attributes:
        about: The items that the page is about, with the members of any group that it names.
        viewed: One item for each id of `about`, which stands for it in a score.
        facts: What rules can know of `about`, if any row has rules.
        taken: The products of each earlier row.
        tastes: By goal and task, since rows often share one.
        generators: By seed. Rows share one, so that their draws are independent.
    """

    subject: Subject
    person: Person
    about: Indices
    viewed: Indices
    facts: Sequence[Facts]
    taken: list[Indices]
    tastes: dict[Any, tuple[Profile, Query | None]]
    generators: dict[int | None, np.random.Generator]


class PageBuilder(Filler):
    """One call's view of the data. Every row, for every user in the call, comes from the same model.

    `at` is the time of a preview, by which more items may have expired.
    """

    def __init__(
        self, catalogue: Catalogue, model: Model | None, popular: Ranker, at: int | None = None
    ) -> None:
        super().__init__(catalogue, model, popular)
        self._expired = None if at is None else catalogue.expired_by(at)
        self._filtered: list[tuple[object, _Filtered]] = []

    def answer(self, subject: Subject, person: Person, plans: Sequence[Plan]) -> Page:
        visitor, page = self._visitor(subject, person, plans), Page([], [])
        for plan in plans:
            if plan.options["rows_by"] is None or not plan.count:
                answer, kept = self._row(visitor, plan, None, plan.options["min_count"], len(plans) > 1)
                (page.rows if kept else page.left_out).append(answer)
                continue
            wanted, least = plan.options["rows"] or 1, plan.options["min_count"] or 1
            tags = islice(self._best_tags(visitor, plan, plan.options["rows_by"]), wanted + _SPARE_TAGS)
            tried = (self._row(visitor, plan, tag, least, True) for tag in tags)
            rows = list(islice((answer for answer, kept in tried if kept), wanted))
            page.rows.extend(rows)
            if not rows:
                page.left_out.append(self._row(visitor, plan, f"{plan.options['rows_by']}…", 1, False)[0])
        return page

    def _row(
        self, visitor: _Visitor, plan: Plan, tag: str | None, least: int, followed: bool
    ) -> tuple[Recommendation, bool]:
        """The answer, and whether it has at least `least` items. If not it is empty, and takes no product."""
        options, user, catalogue = plan.options, visitor.subject.user, self.catalogue
        contest, bans = self._contest(visitor, plan, tag)
        if (seed := options["seed"] if plan.draws else None) not in visitor.generators:
            visitor.generators[seed] = generator(seed, user)
        filled = self.fill(contest, visitor.generators[seed])
        why = Inquiry(catalogue, contest, filled, bans).answers(options["why"]) if options["why"] else {}
        if not (kept := len(filled.items) >= min(least, plan.count)):
            short = Why(None, f"the row is left out, since it has fewer than its min_count of {least}")
            why = {name: each if each.place is None else short for name, each in why.items()}
            filled, tag = Filled([], []), None
        elif followed:
            known = np.array([item for item in filled.indices if item >= 0], np.int64)
            visitor.taken.append(contest.eligible.products_of(known))

        items, scoring = filled.items, contest.scoring
        if options["explain"] and scoring.shares and scoring.ratings is not None:
            items = explain(
                items, scoring.ratings, scoring.shares, catalogue, contest.eligible, options["explain"]
            )
        elif options["explain"]:
            items = [replace(item, remainder=item.score) for item in items]
        if options["fields"]:
            items = [
                item if index < 0 else replace(item, fields=catalogue.fields_of(index, options["fields"]))
                for item, index in zip(items, filled.indices, strict=True)
            ]
        version = None if self.model is None else self.model.description.version
        answer_id = _new_id() if plan.placement else _id_of(user, items, visitor.person.state.showings)
        names = plan.placement, plan.experiment, plan.variant, options["title"] or "", tag
        return Recommendation(user, items, scoring.strategy, version, answer_id, *names, why), kept

    def _contest(self, visitor: _Visitor, plan: Plan, tag: str | None) -> tuple[Contest, dict[str, Indices]]:
        """The row's candidates and scores, and by each reason the items and products that it bans."""
        options, catalogue, own, goal = plan.options, self.catalogue, visitor.person.row, plan.options["goal"]
        bans: dict[str, Indices] = {}

        # 1. The items that the row may have at all: the filters, `only` and `never`.
        rules = catalogue.selections.rules_on_page(plan.rules, visitor.facts) if plan.rules else _NO_RULES
        filtered = self._filter(plan, rules, tag)
        pinnable = filtered.eligible
        if options["probabilities"]:
            pinnable = pinnable.frozen()
        if goal == "again":
            pinnable = pinnable.only(own.items[own.seen & ~(own.values <= 0)])
        if self._expired is not None:
            pinnable = pinnable.without(self._expired)
            bans["it is expired by then"] = self._expired
        if len(visitor.about):
            bans["the page is about it, or about another item of its group"] = about = pinnable.products_of(
                visitor.about
            )
            pinnable = pinnable.without(about)
        ratings, repeats = self._ratings(visitor, goal), options["include_seen"] or goal == "again"
        seen = NO_ITEMS if repeats else own.items[own.seen]
        if goal == "together":
            seen = np.append(seen, ratings.items)
        seen = NO_ITEMS if options["reorder"] is not None else pinnable.products_of(seen)
        eligible = pinnable.without(seen)

        # 2. Their scores. What reorders the best candidates belongs here, before anything of step 3.
        scoring = self._scoring(visitor, ratings, plan, eligible)
        if (lent := catalogue.groups.lend(scoring.ranker, scoring.taste, eligible)) is not scoring.taste:
            scoring = replace(scoring, taste=lent)

        # 3. Exclusions, earlier rows and fatigue. The search applies these, and the boosts.
        gone = filtered.excluded.copy()
        if visitor.taken:
            gone["an earlier row has it, or another item of its group"] = np.concatenate(visitor.taken)
        if options["fatigue"] not in (None, 1):
            pinnable = _with_fatigue(pinnable, visitor.person, options["fatigue"])
        for banned in gone.values():
            pinnable = pinnable.without(banned)
        if gone or pinnable.boost is not eligible.boost:
            eligible = pinnable.without(seen)
        return Contest(plan, rules, eligible, pinnable, scoring, own, tag), {**bans, _SEEN: seen, **gone}

    def _filter(self, plan: Plan, rules: RowRules, tag: str | None) -> _Filtered:
        """The users of one call share a few plans, whose lists of ids may be long."""
        catalogue, options = self.catalogue, plan.options
        key = catalogue.selections.changes, tag, plan.placement, plan
        for known, found in self._filtered:
            if known == key:
                return found
        found = _Filtered(catalogue.selections.eligible(options, rules, tag), {})
        if options["exclude"]:
            items = catalogue.indices(options["exclude"])
            found.excluded["the filter exclude leaves it out"] = items[items >= 0]
        if options["exclude_products"]:
            items = np.concatenate([catalogue.named(name) for name in options["exclude_products"]])
            found.excluded["the filter exclude_products leaves it out"] = found.eligible.products_of(items)
        self._filtered = [(key, found), *self._filtered[: limits.VARIANTS]]
        return found

    def _ratings(self, visitor: _Visitor, goal: str) -> Row:
        """The ratings that the score reads. The whole row still says what has been seen."""
        subject, own, viewed = visitor.subject, visitor.person.row, visitor.viewed
        if goal == "together" and not subject.about:
            return own if subject.user is None else latest_basket(own)
        if not subject.about or goal not in ("together", "next"):
            return own
        # A history's times may be only an order, so a view just follows the newest.
        time = max(int(own.times.max(initial=0)) + 1, 0 if subject.user is None else now_micros())
        views = Row(
            viewed, np.full(len(viewed), np.nan), np.full(len(viewed), time), np.ones(len(viewed), np.bool_)
        )
        if goal == "together":
            return views
        earlier = np.isin(own.items, viewed, invert=True)
        return Row._make(np.append(column[earlier], new) for column, new in zip(own, views, strict=True))

    def _scoring(self, visitor: _Visitor, ratings: Row, plan: Plan, candidates: Eligible) -> Scoring:
        """`candidates` are what step 1 leaves. Their `boost` is not to be applied yet."""
        model, content, options = self.model, self.catalogue.content, plan.options
        goal = options["goal"]
        if goal == "similar" and not visitor.subject.about:
            raise InvalidInputError('goal "similar" needs about, the items to find alternatives to')
        if options["mode"] == "algorithm3" and model and model.description.linear.sketch is None:
            raise NotReadyError('mode "algorithm3" needs a description from refit --method modfkv')
        if model and goal == "similar":
            if alike := _likeness(model, visitor.viewed, self.catalogue):
                return Scoring(model.directions, alike, "similar")
        elif model and goal != "trending":
            task = task_of(goal, options["include_seen"] or options["reorder"] is not None)
            if (goal, task) not in visitor.tastes:
                profile = model.profile(ratings, task)
                visitor.tastes[goal, task] = profile, model.taste(profile, task, content)
            profile, taste = visitor.tastes[goal, task]
            if taste is not None:
                ranker, shares = model.plain, partial(model.contributions, profile, task, content)
                if options["rerank"] is not False and (
                    reranked := model.reranked(profile, ratings.times, task, taste, candidates)
                ):
                    ranker, shares = reranked, partial(reranked.shares, shares)
                return Scoring(ranker, taste, _strategy(plan), ratings, shares)
        return Scoring(
            self.popular, model.trend_in(sorted(visitor.subject.context)) if model else EVERYONE, "popular"
        )

    def _best_tags(self, visitor: _Visitor, plan: Plan, prefix: str) -> Iterator[str]:
        """The tags that the user has liked most often of late, and then those of the best items."""
        own, tags_of = visitor.person.row, self.catalogue.tags_of
        liked = np.flatnonzero(self._likes(own))
        newest = own.items[liked[np.argsort(-own.times[liked], kind="stable")[:_TAGGED_LIKES]]]
        likes = Counter(tag for item in newest.tolist() for tag in tags_of(item) if tag.startswith(prefix))
        yield from (tag for tag, _ in likes.most_common())
        contest, _ = self._contest(visitor, plan, None)
        best = contest.scoring.ranker.top(contest.scoring.taste, contest.eligible, _TAGGED_ITEMS)
        sums: dict[str, float] = {}
        for item, score in zip(best.items.tolist(), best.scores.tolist(), strict=True):
            for tag in tags_of(item):
                if tag.startswith(prefix) and tag not in likes:
                    sums[tag] = sums.get(tag, 0) + max(score, 0)
        yield from sorted(sums, key=lambda tag: -sums[tag])

    def _likes(self, row: Row) -> Mask:
        return self.model.description.ranking.likes(row.values) > 0 if self.model else ~(row.values <= 0)

    def _visitor(self, subject: Subject, person: Person, plans: Sequence[Plan]) -> _Visitor:
        """The one place where a person's ratings and showings enter the engine."""
        catalogue = self.catalogue
        if subject.visit is not None:
            person = person._replace(row=self._row_of(subject.visit))
        else:
            row, shown = (
                catalogue.numbering.translate(person.row),
                catalogue.numbering.translate(person.shown),
            )
            person = person if row is person.row else person._replace(row=row, shown=shown)
        if not subject.about:
            return _Visitor(subject, person, NO_ITEMS, NO_ITEMS, (), [], {}, {})
        about = np.concatenate([catalogue.named(name) for name in subject.about])
        viewed = np.array(sorted({self._standing_for(name) for name in subject.about} - {-1}), np.int64)
        ruled = subject.about if any(plan.rules for plan in plans) else ()
        facts = [each for name in ruled for each in catalogue.facts_of(name)]
        return _Visitor(subject, person, about, viewed, facts, [], {}, {})

    def _standing_for(self, name: str) -> int:
        """The item with this id, or else the one of this group that most is known of. -1 if there is none."""
        if (own := self.catalogue.item(name)) is not None:
            return own
        evidence = self.model.evidence if self.model else NO_ITEMS
        named = sorted(self.catalogue.named(name).tolist())
        return int(max(named, key=lambda item: evidence[item] if item < len(evidence) else 0, default=-1))

    def _row_of(self, visit: CheckedHistory) -> Row:
        """A history as the row that it would be, without the items that the store has never met."""
        items, values = self.catalogue.indices(visit.items), np.array(visit.values, np.float64)
        for at in np.flatnonzero(items < 0).tolist() if len(self.catalogue.visible.products) else ():
            if (member := self._standing_for(visit.items[at])) >= 0 and member not in items:
                items[at] = member
        if self.model and max(visit.counts, default=1) > 1:
            values = self.model.repeated(values, np.array(visit.counts))
        met = items >= 0
        return Row(items[met], values[met], np.array(visit.times, np.int64)[met], met[met])


def _likeness(model: Model, items: Indices, catalogue: Catalogue) -> Query | None:
    """The mean of the items' likenesses, or None if nothing is known of any."""
    found = [alike for item in items.tolist() if (alike := model.likeness(item, catalogue.content))]
    if len(found) < 2:
        return next(iter(found), None)
    vectors, near, bonus = zip(*found, strict=True)
    items, which = np.unique(np.concatenate(near), return_inverse=True)
    return Query(np.mean(vectors, axis=0), items, np.bincount(which, np.concatenate(bonus)) / len(found))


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
    # A showing counts in full for a day, and then less and less until it is two weeks old.
    counts = np.bincount(which, np.interp(now - times, (DAY, FATIGUE_SPAN), (1, 0)) * (times > latest[which]))
    fatigue = np.power(factor, counts, dtype=np.float64)
    return eligible._replace(boost=eligible.boost._replace(tired=tired, fatigue=fatigue))


def _new_id() -> str:
    """It begins with the answer's time, which a showing with no time of its own takes."""
    return f"{now_micros():014x}{os.urandom(8).hex()}"


def _id_of(user: str | None, items: Sequence[ScoredItem], showings: int) -> str:
    """For an answer with no placement, where the same request on the same data gives the same bytes.

    Once a showing has been counted the data is no longer the same, so the same list gets a new id.
    """
    content = f"{showings} {user} " + "\0".join([each.item for each in items])
    return hashlib.blake2b(content.encode(), digest_size=12).hexdigest()
