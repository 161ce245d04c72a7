"""Turns a user's stored ratings into what the search needs, and finds each rating's share of a score."""

import threading
from typing import NamedTuple

import numpy as np

from lensq.engine.reranking import Reranked
from lensq.linalg.arrays import Floats, Floats32, Indices
from lensq.ranking import RankingFactors
from lensq.ranking.content import NO_CONTENT, NO_LINKS, Content, ContentLinks
from lensq.ranking.links import Tally
from lensq.ranking.profile import PER_RATING, PER_ROW, Profile, profile_of
from lensq.ranking.reranker.inputs import Inputs
from lensq.ranking.row_score import RowScore, RowSum
from lensq.ranking.rows import basket_numbers
from lensq.ranking.score import Score, Summand
from lensq.ranking.tasks import Task
from lensq.ranking.terms.content_match import New, NewVector, Tags, Vector
from lensq.ranking.terms.neighbours import Neighbours
from lensq.search.eligibility import Eligible
from lensq.search.ranker import Ranker
from lensq.search.scoring import Query
from lensq.store import Row

# With this many likes, an item's likeness to another counts half.
_THIN_LIKES = 4
# A profile's arrays, before and after its items, for a row of one like.
_ONE_ROW = np.arange(2)
_ONE_LIKE = np.ones(1, np.bool_), np.ones((len(PER_RATING), 1)), np.zeros((len(PER_ROW), 1))


class _Linked(NamedTuple):
    """One state of the catalogue. `scores` is filled on demand, and has that of `related` under None."""

    content: Content
    links: ContentLinks
    scores: dict[Task | None, RowScore]


def latest_basket(row: Row) -> Row:
    """The ratings in the user's newest basket. With no seen rating, the unseen ones stand in."""
    held = np.flatnonzero((row.seen | (not row.seen.any())) & (row.values != 0))
    held = held[np.argsort(row.times[held], kind="stable")]
    baskets = basket_numbers(np.zeros_like(held), row.times[held])
    return Row._make(column[np.sort(held[baskets == baskets.max(initial=0)])] for column in row)


class Personaliser:
    """Turns a row into the form that the search and the draws take. Threads may share one.

    Attributes:
        plain: Searches the factors.
        evidence: What each fitted item's cosine is multiplied by, in `similar`.
    """

    def __init__(self, ranking: RankingFactors) -> None:
        self.plain = Ranker(ranking.factors)
        self._ranking = ranking
        likes = ranking.popularity.astype(np.float32)
        self.evidence: Floats32 = likes / (likes + _THIN_LIKES) if ranking.weights else np.ones_like(likes)
        # With the item-item term as the refit chooses it, a row that its links leave nowhere is on its own.
        self._links_tell = ranking.weights is not None and ranking.settings.neighbour_weight is None
        self._linked = _Linked(NO_CONTENT, NO_LINKS, {})
        self._linking = threading.Lock()
        self._tallies: list[Tally] = []
        networks, _, traits = ranking.reranker
        self._networks = {
            task: (each, Inputs(ranking.score(task), traits)) for task, each in networks.items() if traits
        }
        for network in networks.values():
            # Compile now, and not in a request.
            network.order(np.zeros((0, len(network.least)), np.float32))

    def prepare(self, content: Content) -> _Linked:
        """Link the items through their content, which the first request would otherwise wait for."""
        if self._linked.content is not content:
            with self._linking:
                known, links, _ = self._linked
                # A slow request may come with older content than another has linked already.
                if content is not known and content.revision >= known.revision:
                    self._linked = _Linked(content, self._ranking.link_content(content, links), {})
        return self._linked

    def profile(self, row: Row, task: Task) -> Profile:
        return profile_of(np.array((0, len(row.items))), *row, self._ranking.likes, task)

    def taste(self, profile: Profile, task: Task, content: Content) -> Query | None:
        """For the `plain` ranker. None if these ratings say nothing about any other item."""
        found = self._sum(self._score(task, content), profile)
        informed = found.leads_on
        if not informed and found.placed:
            informed = not (self._links_tell and (found.linked or self._is_lone(profile.items)))
        return Query(found.vector, found.near, found.bonus) if informed else None

    def reranked(
        self, profile: Profile, times: Indices, task: Task, taste: Query, among: Eligible
    ) -> Reranked | None:
        """The ranker that reorders the best of `among` for this row's taste, if the task has a network."""
        if task not in self._networks:
            return None
        network, inputs = self._networks[task]
        return Reranked(
            self.plain, taste, among, lambda *best: network.order(inputs.of(profile, times, *best)[0])
        )

    def repeated(self, values: Floats, counts: Indices) -> Floats:
        """Where values are amounts, a plain like that comes n times is n typical amounts."""
        likes = self._ranking.likes
        if likes.kind != "amounts" or not self._ranking.counts_repeats:
            return values
        return np.where(np.isnan(values), counts * likes.scale, values)

    def score(self, task: Task, content: Content) -> Score:
        """For many rows at once."""
        return self._score(task, content).score

    def contributions(
        self, profile: Profile, task: Task, content: Content, targets: Indices
    ) -> dict[str, Floats]:
        """What each term adds to each target's score: as targets × ratings, unless it is the same for all."""
        return self.score(task, content).shares(profile, targets)

    def related(self, item: int, content: Content) -> Query | None:
        """Likeness by content and item-item links, up to 1, for an item that the factors cannot place."""
        if self._ranking.weights is None:
            return None
        _, links, scores = self.prepare(content)
        if None not in scores:
            terms = Tags(), New(), Vector(), NewVector(), Neighbours(self._ranking.links(Neighbours.name))
            summands = (Summand(term, 1.0, 1.0, path) for term in terms if (path := term.path(links)))
            scores[None] = RowScore(Score(self._ranking, "taste", tuple(summands)))
        found = self._sum(scores[None], Profile(_ONE_ROW, np.array([item]), *_ONE_LIKE))
        itself, bonus = found.near == item, found.bonus
        if np.count_nonzero(itself) == len(itself):
            return None
        bonus[itself] = 0
        return Query(found.vector, found.near, bonus / max(bonus[bonus.argmax()], 1))

    def _score(self, task: Task, content: Content) -> RowScore:
        _, links, scores = self.prepare(content)
        if task not in scores:
            scores[task] = RowScore(self._ranking.score(task, links).active())
        return scores[task]

    def _is_lone(self, items: Indices) -> bool:
        popularity = self._ranking.popularity
        return bool(popularity[items[items < len(popularity)]].max(initial=0) <= 1)

    def _sum(self, score: RowScore, profile: Profile) -> RowSum:
        """A tally goes back only once it is clear, so one that an error interrupted is never used again."""
        try:
            tally = self._tallies.pop()
        except IndexError:
            tally = Tally(len(self.evidence))
        found = score.of(profile, tally)
        self._tallies.append(tally)
        return found
