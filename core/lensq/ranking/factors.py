"""The ranking half of a description: all that is needed to score a user's row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from lensq.arrays import Array, Floats32, Indices, Sparse
from lensq.ranking.settings import RankingSettings


@dataclass(frozen=True, slots=True, eq=False)
class RankingFactors:
    """With w = settings.like(values) on a user's items I, the score of item j is

        F_j · Σ_{i∈I} w_i c_i F_i  +  Σ_{i∈I} w_i N_ij

    Attributes:
        factors: F, items × rank. The rank is below the one asked for if the matrix's own is, and may be 0.
        input_weights: c, one for each item.
        popularity: How many of the fitted users like each item.
        neighbours: N, a CSR matrix of items × items, or None when the item-item term is off.
    """

    settings: RankingSettings
    factors: Floats32
    input_weights: Floats32
    popularity: Indices
    neighbours: Sparse | None = None

    @classmethod
    def from_linear(cls, vectors: Array, popularity: Array) -> Self:
        """The paper's scores, A_u·V·Vᵀ, from right singular vectors of the raw ratings."""
        settings = RankingSettings(rank=max(vectors.shape[1], 1), beta=0.0, gamma=0.0, likes="raw")
        factors = np.ascontiguousarray(vectors, np.float32)
        return cls(settings, factors, np.ones(len(vectors), np.float32), np.asarray(popularity, np.int64))

    @property
    def rank(self) -> int:
        return int(self.factors.shape[1])

    def scores(self, rows: Sparse) -> Floats32:
        """Every item's score, seen or not, for each row of a CSR matrix of ratings."""
        weights = self.settings.like(rows.data).astype(np.float32)
        likes = sparse.csr_array((weights, rows.indices, rows.indptr), rows.shape)
        inputs = sparse.csr_array(
            (weights * self.input_weights[rows.indices], rows.indices, rows.indptr), rows.shape
        )
        scores: Floats32 = (inputs @ self.factors) @ self.factors.T
        if self.neighbours is not None:
            scores += (likes @ self.neighbours).toarray()
        return scores

    def to_arrays(self) -> dict[str, Array]:
        """Everything but the settings, as plain numeric arrays."""
        arrays: dict[str, Array] = {
            "factors": self.factors,
            "input_weights": self.input_weights,
            "popularity": self.popularity,
        }
        if self.neighbours is not None:
            arrays["neighbour_values"] = self.neighbours.data
            arrays["neighbour_items"] = self.neighbours.indices
            arrays["neighbour_starts"] = self.neighbours.indptr
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], settings: RankingSettings) -> Self:
        neighbours = None
        if "neighbour_values" in arrays:
            parts = arrays["neighbour_values"], arrays["neighbour_items"], arrays["neighbour_starts"]
            neighbours = sparse.csr_array(parts, (len(arrays["factors"]),) * 2)
        return cls(settings, arrays["factors"], arrays["input_weights"], arrays["popularity"], neighbours)
