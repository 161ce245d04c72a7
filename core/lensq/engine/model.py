"""A fitted model, made ready to serve. All that is derived from it lives here, and is freed with it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lensq.engine.personalisation import Personaliser
from lensq.fitting import Description
from lensq.linalg.arrays import Array
from lensq.ranking import RankingFactors
from lensq.ranking.content import NO_CONTENT, Content
from lensq.ranking.links import Links
from lensq.ranking.reranker import Reranker
from lensq.ranking.reranker.inputs import INPUTS
from lensq.ranking.reranker.network import Network
from lensq.ranking.reranker.traits import TRAITS, Traits
from lensq.ranking.terms import TERMS
from lensq.ranking.weights import starting_weights
from lensq.search.eligibility import Eligible
from lensq.search.index import row_norms
from lensq.search.ranker import Picks, Ranker
from lensq.search.scoring import Query
from lensq.store import Row

# Popularity is a model of rank one in which everyone has this taste, so it needs no code of its own.
EVERYONE = Query(np.ones(1))
# Factors this much shorter than the longest have no meaningful direction.
_NOISE = 1e-5


def popularity_ranker(counts: Array) -> Ranker:
    return Ranker(counts[:, None])


class Model(Personaliser):
    def __init__(self, description: Description) -> None:
        super().__init__(description.ranking)
        self.description = description
        self.popular = popularity_ranker(description.ranking.trending)

    def trend_in(self, context: Iterable[str]) -> Query:
        """The taste that ranks the `popular` items for a stranger with these tags."""
        ranking = self.description.ranking
        if (lift := ranking.contexts.lift(context)) is None:
            return EVERYONE
        items = ranking.contexts.items.copy()
        return Query(EVERYONE.vector, items, self.popular.index.factors[items, 0] * (lift - 1))

    @cached_property
    def new_items(self) -> Picks:
        """The fitted items that still count as new, and how new each is."""
        newness = self.description.ranking.how_new()
        items = np.flatnonzero(newness)
        return Picks(items, newness[items].astype(np.float64))

    @cached_property
    def directions(self) -> Ranker:
        """Each item's factors, with its evidence for a length. Only `similar` needs them."""
        factors = self.plain.index.factors
        norms = row_norms(factors)
        directed = norms > _NOISE * norms.max(initial=0)
        return Ranker(factors, np.divide(self.evidence, norms, out=np.zeros(len(norms)), where=directed))

    def likeness(self, item: int, content: Content) -> Query | None:
        """The taste that finds similar items among the `directions`, or None if nothing is known of the item.

        As far as its own evidence falls short of 1, its content and item-item links speak for it.
        """
        index = self.directions.index
        scale = float(index.scales[item]) if item < len(index) else 0.0
        placed = scale > 0
        trust = float(self.evidence[item]) if placed else 0.0
        related = self.related(item, content) if trust < 1 else None
        if not placed:
            return related
        vector = np.multiply(index.factors[item], scale, dtype=np.float64)
        return Query(vector) if related is None else Query(vector, related.near, related.bonus * (1 - trust))


def warm_kernels() -> None:
    """Compile every kernel of an answer, or load it from the disk cache, by answering from two items."""
    items, one = np.arange(2), np.ones(1)
    links = Links(np.arange(3), np.array([1, 0], np.int32), np.ones(2, np.float32), 2)
    terms = tuple(kind(links if kind.prefix else None) for kind in TERMS)
    ranking = RankingFactors.from_linear(np.ones((2, 1)), items)
    weights = starting_weights(ranking.settings, timed=True)
    personal = Personaliser(replace(ranking, terms=terms, weights=weights))
    content = NO_CONTENT.updated({0: (["a"], ""), 1: (["b"], "")}, [(items, np.ones((2, 2), np.float32))])
    profile = personal.profile(Row(items[:1], one, items[:1], np.zeros(1, np.bool_)), "next")
    personal.contributions(profile, "next", content, items)
    personal.related(0, content)
    ranker, taste = personal.plain, personal.taste(profile, "next", content)
    assert taste is not None
    eligible = Eligible(np.zeros(2, np.bool_))
    ranker.top(taste, eligible, 1)
    ranker.scan(taste, eligible)


def warm_reranker() -> None:
    """Compile the reranker's kernels ahead, as for an image. Otherwise the first network to load does it."""
    zeros = np.zeros(INPUTS, np.float32)
    network = Network(zeros, zeros, np.zeros((INPUTS, INPUTS), np.float32), zeros, zeros)
    reranker = Reranker({"next": network}, {}, Traits(np.zeros((2, TRAITS), np.float32), 0))
    Personaliser(replace(RankingFactors.from_linear(np.ones((2, 1)), np.ones(2)), reranker=reranker))
