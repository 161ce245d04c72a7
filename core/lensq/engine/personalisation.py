"""From one live row to a taste, and to each rating's share of a score."""

import threading
from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Floats, Floats32, Indices
from lensq.ranking import RankingFactors
from lensq.ranking.baskets import basket_numbers
from lensq.ranking.links import Feed, Tally
from lensq.ranking.profile import Profile, profile_of
from lensq.ranking.score import Score
from lensq.ranking.tags import NO_TAGS, TagLinks, TagTable
from lensq.ranking.tasks import TASKS, Task
from lensq.ranking.terms.neighbours import Neighbours
from lensq.search.ranker import Ranker
from lensq.search.scoring import Taste
from lensq.store import Row

# A shorter vector's squared scores would underflow.
_LEAST_SQUARE = 1e-200
# With this many likes, an item's likeness to another counts half.
_THIN_LIKES = 4


class _Tagged(NamedTuple):
    """The scores under one state of the catalogue's tags, without the terms that weigh nothing."""

    table: TagTable
    links: TagLinks | None
    scores: dict[Task, Score]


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
        self._tagged = self._link(NO_TAGS)
        self._linking = threading.Lock()
        self._tallies: list[Tally] = []

    def prepare(self, tags: TagTable) -> _Tagged:
        """Link the items through their tags, which the first request would otherwise wait for."""
        tagged = self._tagged
        if tagged.table is not tags and (tags or tagged.table):
            # Linking reads the whole catalogue, so the requests that arrive meanwhile share one result.
            with self._linking:
                if self._tagged.table is not tags:
                    self._tagged = self._link(tags)
                tagged = self._tagged
        return tagged

    def taste(self, row: Row, task: Task, tags: TagTable) -> tuple[Ranker, Taste] | None:
        """None if these ratings say nothing about any other item."""
        score = self.prepare(tags).scores[task]
        profile = self._profile(score, row)
        vector = score.vectors(profile)[0]
        tally = self._tally()
        for each in score.summands:
            if each.term.personal and not each.term.factored:
                each.tally(profile, tally)
        linked, informed = tally.count > 0, tally.goes_beyond(profile.items, profile.seen)
        if not informed and vector @ vector > _LEAST_SQUARE:
            informed = not (self._links_tell and (linked or self._is_lone(profile.items)))
        for each in score.summands:
            if not each.term.personal:
                each.tally(profile, tally)
        taste = Taste(vector, *self._drain(tally))
        return (self.plain, taste) if informed else None

    def repeated(self, values: Floats, counts: Indices) -> Floats:
        """Where values are amounts, a plain like that comes n times is n typical amounts."""
        likes = self._ranking.likes
        if likes.kind != "amounts" or "repeat" not in (self._ranking.weights or ()):
            return values
        return np.where(np.isnan(values), counts * likes.scale, values)

    def contributions(self, row: Row, task: Task, tags: TagTable, targets: Indices) -> dict[str, Floats]:
        """What each term adds to each target's score: as targets × ratings, unless it is the same for all."""
        score = self.prepare(tags).scores[task]
        return score.shares(self._profile(score, row), targets)

    def related(self, item: int, tags: TagTable) -> Taste | None:
        """Likeness by tags and by the item-item term, up to 1, for an item that the factors cannot place."""
        if self._ranking.weights is None:
            return None
        feed = Feed(np.arange(2), np.array([item]), np.ones(1))
        tally, links = self._tally(), self.prepare(tags).links
        if links is not None:
            own = links.tags.carry(feed, tally.spare(links.tags.width))
            tally.add(links.liked, own, 1.0)
            tally.add(links.new, own, 1.0)
        if (neighbours := self._ranking.links(Neighbours.name)) is not None:
            tally.add(neighbours, feed, 1.0)
        near, bonus = self._drain(tally)
        near, bonus = near[near != item], bonus[near != item]
        return Taste(np.zeros(self._ranking.rank), near, bonus / max(bonus.max(), 1)) if len(near) else None

    def _link(self, tags: TagTable) -> _Tagged:
        links = self._ranking.link_tags(tags)
        return _Tagged(tags, links, {task: self._ranking.score(task, links).active() for task in TASKS})

    def _profile(self, score: Score, row: Row) -> Profile:
        return profile_of(np.array((0, len(row.items))), *row, self._ranking.likes, score.task)

    def _is_lone(self, items: Indices) -> bool:
        popularity = self._ranking.popularity
        return bool(popularity[items[items < len(popularity)]].max(initial=0) <= 1)

    def _tally(self) -> Tally:
        try:
            return self._tallies.pop()
        except IndexError:
            return Tally(len(self.evidence))

    def _drain(self, tally: Tally) -> tuple[Indices, Floats]:
        drained = tally.drain()
        # Only now is it clear, so one that an error interrupted is never used again.
        self._tallies.append(tally)
        return drained
