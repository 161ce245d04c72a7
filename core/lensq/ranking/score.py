"""The ranking half of a description: the factors, the terms and their weights, and the sum that they make."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Sparse
from lensq.linalg.jit import simd_kernel
from lensq.ranking.content import NO_CONTENT, NO_LINKS, Content, ContentLinks
from lensq.ranking.contexts import Contexts
from lensq.ranking.likes import Likes, stated
from lensq.ranking.links import Feed, Links, Step, Tally
from lensq.ranking.profile import Profile, profile_of
from lensq.ranking.reranker import Reranker
from lensq.ranking.rows import Rows
from lensq.ranking.settings import RankingSettings
from lensq.ranking.tasks import Task, Weights
from lensq.ranking.terms import TERMS
from lensq.ranking.terms.taste import Taste
from lensq.ranking.terms.term import Term

_LINK_ARRAYS = "starts", "items", "values"
_OPTIONAL_ARRAYS = "recent", "projection", "newness"
# An item stops being new over its first likes. One that stays short of them fades with time instead.
_NEW_LIKES, _NEW_HALF_LIFE_SECONDS, _LEAST_NEWNESS = 5, 7 * 86_400, 0.01


@dataclass(frozen=True, eq=False)
class RankingFactors:
    """All that is needed to score a row.

    Attributes:
        factors: F, items × rank. The rank is below the one asked for if the matrix's own is, and may be 0.
        input_weights: c, one for each item.
        popularity: How many of the fitted users like each item.
        weights: None in a description that knows no time: the paper's, or one from lensq 0.1. Its terms
            then weigh 1, and each counts every rating alike.
        unit: What the weight of a term that is not factored is multiplied by.
        recent: Each item's recent likes, if there are `weights`.
        projection: From an embedding to its directions, if any item had one. The last row is an offset.
        newness: From 1 for an item that nobody likes yet, down to 0. None stands for only those two values.
        counts_repeats: Whether a like that a history has n times is worth n typical amounts.
        reranker: The networks that reorder the best items, if any has won.
        contexts: What the tags of a request's context do to the trend.
    """

    settings: RankingSettings
    likes: Likes
    factors: Floats32
    input_weights: Floats32
    popularity: Indices
    terms: tuple[Term, ...] = field(default_factory=lambda: (Taste(),))
    weights: Weights | None = None
    unit: float = 1.0
    recent: Floats32 | None = None
    projection: Floats32 | None = None
    newness: Floats32 | None = None
    counts_repeats: bool = True
    reranker: Reranker = Reranker()  # noqa: RUF009
    contexts: Contexts = Contexts()  # noqa: RUF009

    @classmethod
    def from_linear(cls, vectors: Array, popularity: Array) -> Self:
        """The paper's scores, A_u·V·Vᵀ, from right singular vectors of the raw ratings."""
        rank = max(vectors.shape[1], 1)
        settings = RankingSettings(rank=rank, beta=0.0, gamma=0.0, likes="raw", neighbour_weight=0.0)
        factors, ones = np.ascontiguousarray(vectors, np.float32), np.ones(len(vectors), np.float32)
        return cls(settings, Likes("raw"), factors, ones, np.asarray(popularity, np.int64))

    @property
    def rank(self) -> int:
        return int(self.factors.shape[1])

    @cached_property
    def trending(self) -> Array:
        """What is popular now, on the scale of `popularity`."""
        if self.recent is None or not self.recent.any():
            return self.popularity
        return np.asarray(self.recent * (self.popularity.sum() / self.recent.sum(dtype=np.float64)))

    def how_new(self) -> Floats32:
        """Each item's newness. `new_share` draws items in proportion to this."""
        return (self.popularity == 0).astype(np.float32) if self.newness is None else self.newness

    def aged_from(self, earlier: Floats32, seconds: float) -> Self:
        """With its newness, given that of each item `seconds` ago."""
        likes = self.popularity
        before = earlier * 0.5 ** (max(seconds, 0) / _NEW_HALF_LIFE_SECONDS)
        newness = np.minimum(before, 1 - likes / _NEW_LIKES)
        newness[newness < _LEAST_NEWNESS], newness[likes == 0] = 0, 1
        return replace(self, newness=newness.astype(np.float32))

    def links(self, name: str) -> Links | None:
        return next((term.links for term in self.terms if term.name == name), None)

    def link_content(self, content: Content, before: ContentLinks = NO_LINKS) -> ContentLinks:
        return before.following(content, self.popularity, self.projection) if self.weights else NO_LINKS

    def score(self, task: Task, content: ContentLinks = NO_LINKS) -> "Score":
        weights = self.weights[task] if self.weights else {term.name: 1.0 for term in self.terms}
        summands = [
            Summand(term, weights[term.name], 1.0 if term.factored else self.unit, path or ())
            for term in self.terms
            if term.name in weights and ((path := term.path(content)) is not None or term.factored)
        ]
        return Score(self, task if self.weights else "taste", tuple(summands))

    def scores(self, rows: Rows | Sparse, task: Task = "next", content: Content = NO_CONTENT) -> Floats32:
        """Every item's score, seen or not, for each row."""
        return self.score(task, self.link_content(content)).dense(Rows.of(rows))

    def to_arrays(self) -> dict[str, Array]:
        """Everything but the settings and the weights, as plain numeric arrays."""
        arrays: dict[str, Array] = {
            "factors": self.factors,
            "input_weights": self.input_weights,
            "popularity": self.popularity,
        }
        arrays |= {name: found for name in _OPTIONAL_ARRAYS if (found := getattr(self, name)) is not None}
        if self.recent is not None:
            arrays["unit"] = np.array([self.unit])
        if stated(self.settings) is None:
            arrays[self.likes.kind] = np.array([self.likes.scale], np.float64)
        for term in self.terms:
            if term.links is not None:
                arrays |= zip((f"{term.prefix}_{name}" for name in _LINK_ARRAYS), term.links[:3], strict=True)
        return arrays | self.reranker.to_arrays() | self.contexts.to_arrays()

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Array], settings: RankingSettings, weights: Weights | None = None
    ) -> Self:
        factors, terms = arrays["factors"], []
        for kind in TERMS:
            if f"{kind.prefix}_starts" in arrays:
                starts, items, values = (arrays[f"{kind.prefix}_{name}"] for name in _LINK_ARRAYS)
                links = starts.astype(np.int64), items.astype(np.int32), values.astype(np.float32)
                terms.append(kind(Links(*links, len(factors))))
            elif kind is Taste or (weights and not kind.needs_links):
                terms.append(kind())
        if (likes := stated(settings)) is None:
            likes = Likes("stars" if "stars" in arrays else "amounts", unrated=settings.unrated)
            likes = likes._replace(scale=float(arrays[likes.kind][0]))
        unit = float(arrays["unit"][0]) if "unit" in arrays else 1.0
        inputs, popularity = arrays["input_weights"], arrays["popularity"]
        optional: dict[str, Any] = {name: arrays.get(name) for name in _OPTIONAL_ARRAYS}
        return cls(
            settings,
            likes,
            factors,
            inputs,
            popularity,
            tuple(terms),
            weights,
            unit,
            contexts=Contexts.from_arrays(arrays),
            **optional,
        )


class Summand(NamedTuple):
    term: Term
    weight: float
    unit: float
    path: tuple[Step, ...]

    @property
    def gain(self) -> float:
        return self.weight * self.unit

    def last_step(
        self, feed: Feed, tally: Tally | None = None, whole: Feed | None = None
    ) -> tuple[Links, Feed]:
        """The links that reach the items, and what goes into them."""
        if not self.path:
            places, targets = np.arange(len(feed.sources) + 1), feed.sources.astype(np.int32)
            links = Links(places, targets, np.ones(len(targets), np.float32), int(targets.max(initial=0)) + 1)
            return links, Feed(feed.starts, places[:-1], feed.amounts)
        for step in self.path[:-1]:
            links, feed = step.resolve(feed)
            feed = links.carry(feed, tally and tally.spare(links.width))
        return self.path[-1].resolve(feed, whole)

    def tally(self, profile: Profile, tally: Tally) -> None:
        """Add what a term that is not factored gives one row."""
        if self.term.applies(profile):
            links, feed = self.last_step(self.term.feed(profile), tally)
            tally.add(links, feed, self.gain)


class Score(NamedTuple):
    """The weighted sum of terms for one task. Fitting, measuring, tuning, answering and explaining use it."""

    ranking: RankingFactors
    task: Task
    summands: tuple[Summand, ...]

    def active(self) -> "Score":
        """Without the terms that weigh nothing."""
        return self._replace(summands=tuple(each for each in self.summands if each.weight))

    def profile(self, rows: Rows) -> Profile:
        starts, items = rows.starts.astype(np.int64), rows.items.astype(np.int64)
        return profile_of(
            starts, items, rows.values, rows.times, rows.seen.copy(), self.ranking.likes, self.task
        )

    def project(self, feed: Feed) -> Floats:
        """Σ amount_i c_i F_i for each row. Items with no factors add nothing."""
        vectors = np.zeros((len(feed.starts) - 1, self.ranking.factors.shape[1]))
        _project(self.ranking.factors, self.ranking.input_weights, *feed, vectors)
        return vectors

    def vectors(self, profile: Profile) -> Floats:
        """For each row, the vector whose product with an item's factors is the sum of the factored terms."""
        first, *rest = [
            each.weight * each.term.amounts(profile) for each in self.summands if each.term.factored
        ]
        return self.project(Feed(profile.starts, profile.items, sum(rest, first)))

    def dense(self, rows: Rows) -> Floats32:
        """Every item's score for each row."""
        profile, factors = self.profile(rows), self.ranking.factors
        scores: Floats32 = self.vectors(profile).astype(np.float32) @ factors.T
        if rows.width > len(factors):
            scores = np.pad(scores, ((0, 0), (0, rows.width - len(factors))))
        for each in self.summands:
            if each.weight and not each.term.factored and each.term.applies(profile):
                links, feed = each.last_step(each.term.feed(profile))
                links.add_to(scores, feed, each.gain)
        return scores

    def at(self, rows: Rows, items: Indices) -> Floats:
        """The scores of a few items, as rows × items."""
        profile, wanted = self.profile(rows), np.tile(items, (rows.shape[0], 1))
        parts = (each.weight * self.part(each, each.term.feed(profile), wanted) for each in self.summands)
        return np.asarray(sum(parts))

    def part(self, summand: Summand, feed: Feed, wanted: Indices, whole: Feed | None = None) -> Floats:
        """What a term adds at a weight of 1, for each row of the feed, to that row's `wanted` items."""
        if summand.term.factored:
            return _products(self.ranking.factors, self.project(feed), wanted)
        links, feed = summand.last_step(feed, None, whole)
        return summand.unit * links.pick(feed, wanted)

    def shares(self, profile: Profile, targets: Indices) -> dict[str, Floats]:
        """For one row, what each term adds to each target: as targets × ratings, if the term is personal."""
        shares = {}
        for each in self.summands:
            feed = each.term.feed(profile)
            if each.weight and feed.amounts.any():
                apart = feed._replace(starts=np.arange(len(feed.sources) + 1))
                share = each.weight * self.part(each, apart, np.tile(targets, (len(feed.sources), 1)), feed).T
                shares[each.term.name] = share if each.term.personal else share[:, 0]
        return shares


@simd_kernel
def _project(
    factors: Floats32, weights: Floats32, starts: Indices, items: Indices, amounts: Floats, vectors: Floats
) -> None:
    for row in range(len(vectors)):
        for at in range(starts[row], starts[row + 1]):
            item = items[at]
            if item < len(factors):
                amount = amounts[at] * weights[item]
                for d in range(factors.shape[1]):
                    vectors[row, d] += amount * factors[item, d]


@simd_kernel
def _products(factors: Floats32, vectors: Floats, wanted: Indices) -> Floats:
    products = np.zeros(wanted.shape)
    for row in range(len(wanted)):
        for place in range(wanted.shape[1]):
            item, total = wanted[row, place], 0.0
            if 0 <= item < len(factors):
                for d in range(factors.shape[1]):
                    total += factors[item, d] * vectors[row, d]
            products[row, place] = total
    return products
