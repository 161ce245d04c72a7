"""A description made ready to serve. All that is derived from one lives here, and is freed with it."""

import weakref
from dataclasses import replace

import numpy as np

from lensq.arrays import Array, Floats, Indices
from lensq.engine.eligibility import Eligible
from lensq.engine.personal import Personaliser
from lensq.engine.ranker import Ranker
from lensq.engine.scoring import Taste
from lensq.fitting import Description
from lensq.ranking import RankingFactors
from lensq.ranking.links import Links
from lensq.ranking.tags import NO_TAGS
from lensq.ranking.terms import TERMS
from lensq.ranking.weights import starting_weights
from lensq.store import Row

# Popularity is a model of rank one in which everyone has this taste, so it needs no code of its own.
EVERYONE = Taste(np.ones(1))


def popularity_ranker(counts: Array) -> Ranker:
    return Ranker(counts[:, None])


class _Untimed:
    def __init__(self, model: "Model") -> None:
        self.ranker, self._model = model.plain, weakref.proxy(model)

    def taste(self, items: Indices, values: Floats) -> Taste | None:
        found = self._model.taste(Row(items, values, 0 * items, items >= 0), "next", NO_TAGS)
        return found[1] if found else None

    def contributions(self, items: Indices, values: Floats, targets: Indices) -> Floats:
        shares = self._model.contributions(
            Row(items, values, 0 * items, items >= 0), "next", NO_TAGS, targets
        )
        return sum((each for each in shares.values() if each.ndim == 2), np.zeros((len(targets), len(items))))


class Model(Personaliser):
    def __init__(self, description: Description) -> None:
        super().__init__(description.ranking)
        self.description = description
        self.personal = _Untimed(self)
        self.popular = popularity_ranker(description.ranking.trending)

    def prepare_draws(self) -> None:
        """Build now what the first draw would otherwise wait for."""
        _ = self.plain.proposal, self.popular.proposal


def warm_kernels() -> None:
    """Compile every kernel of an answer, or load it from the disk cache, by answering from two items."""
    items, one = np.arange(2), np.ones(1)
    links = Links(np.arange(3), np.array([1, 0], np.int32), np.ones(2, np.float32), 2)
    terms = tuple(kind(links if kind.prefix else None) for kind in TERMS)
    ranking = RankingFactors.from_linear(np.ones((2, 1)), items)
    weights = starting_weights(ranking.settings, timed=True)
    personal = Personaliser(replace(ranking, terms=terms, weights=weights))
    tags = NO_TAGS.updated({0: (["tag"], ""), 1: (["tag"], "")})
    row = Row(items[:1], one, items[:1], np.zeros(1, np.bool_))
    personal.contributions(row, "next", tags, items)
    found = personal.taste(row, "next", tags)
    assert found is not None
    eligible = Eligible(np.zeros(2, np.bool_))
    personal.plain.top(found[1], eligible, 1)
    personal.plain.draw(found[1], eligible, 1, np.random.default_rng(0))
