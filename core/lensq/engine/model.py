"""A description made ready to serve. All that is derived from one lives here, and is freed with it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lensq.arrays import Array, Floats, Indices
from lensq.engine.eligibility import Eligible
from lensq.engine.index import read_only
from lensq.engine.ranker import Ranker
from lensq.engine.scoring import Taste, project, sum_neighbours
from lensq.fitting import Description
from lensq.ranking import RankingFactors

# Popularity is a model of rank one in which everyone has this taste, so it needs no code of its own.
EVERYONE = Taste(np.ones(1))
# A shorter vector's squared scores would underflow.
_LEAST_SQUARE = 1e-200


def popularity_ranker(counts: Array) -> Ranker:
    return Ranker(counts[:, None])


class Personaliser:
    """Ranking factors, with the index that searches them."""

    def __init__(self, ranking: RankingFactors) -> None:
        self.ranker = Ranker(ranking.factors)
        self._like = ranking.settings.like
        self._factors = self.ranker.index.factors
        self._input_weights = read_only(ranking.input_weights, np.float32)
        self._neighbours = ranking.neighbours
        self._neighbour_arrays = None
        if ranking.neighbours is not None:
            self._neighbour_arrays = (
                read_only(ranking.neighbours.indptr, np.int64),
                read_only(ranking.neighbours.indices, np.int32),
                read_only(ranking.neighbours.data, np.float32),
            )

    def taste(self, items: Indices, values: Floats) -> Taste | None:
        """None if these ratings say nothing about any item."""
        # Copies, because a row may be a read-only or strided view, which is another type to a kernel.
        items, likes = items.copy(), self._like(values).copy()
        taste = Taste(np.empty(self._factors.shape[1]))
        square = project(self._factors, self._input_weights, items, likes, taste.vector)
        if self._neighbour_arrays is not None:
            taste = Taste(taste.vector, *sum_neighbours(*self._neighbour_arrays, items, likes))
        return taste if square > _LEAST_SQUARE or len(taste.near) else None

    def contributions(self, items: Indices, values: Floats, targets: Indices) -> Floats:
        """What each rating adds to each target's score, as targets × ratings."""
        known, fitted = items < len(self._factors), targets < len(self._factors)
        inputs = self._factors[items[known]] * self._input_weights[items[known], None].astype(np.float64)
        links = self._factors[targets[fitted]] @ inputs.T
        if self._neighbours is not None:
            links += self._neighbours[items[known]][:, targets[fitted]].toarray().T
        contributions = np.zeros((len(targets), len(items)))
        contributions[np.ix_(fitted, known)] = links * self._like(values[known])
        return contributions


class Model:
    def __init__(self, description: Description) -> None:
        self.description = description
        self.personal = Personaliser(description.ranking)
        self.popular = popularity_ranker(description.ranking.popularity)

    def prepare_draws(self) -> None:
        """Build now what the first draw would otherwise wait for."""
        _ = self.personal.ranker.proposal, self.popular.proposal


def warm_kernels() -> None:
    """Compile every kernel, or load it from the disk cache, by answering from a catalogue of two items."""
    ranking = RankingFactors.from_linear(np.ones((2, 1)), np.ones(2))
    personal = Personaliser(replace(ranking, neighbours=sparse.eye_array(2, format="csr")))
    taste = personal.taste(np.zeros(1, np.int64), np.ones(1))
    assert taste is not None
    eligible = Eligible(np.zeros(2, np.bool_))
    personal.ranker.top(taste, eligible, 1)
    personal.ranker.draw(taste, eligible, 1, np.random.default_rng(0))
