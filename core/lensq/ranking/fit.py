"""The ranking fit: a truncated SVD of the likes, weighted against blockbusters and heavy users."""

import numpy as np
from scipy import sparse

from lensq.algorithms.products import thread_pool
from lensq.algorithms.subspace import subspace_iteration
from lensq.arrays import Sparse
from lensq.ranking.factors import RankingFactors
from lensq.ranking.neighbours import strongest_neighbours
from lensq.ranking.settings import RankingSettings


def fit_ranking(ratings: Sparse, settings: RankingSettings, rng: np.random.Generator) -> RankingFactors:
    """Fit ranking factors to a CSR matrix of users × items."""
    likes = sparse.csr_array(
        (settings.like(ratings.data), ratings.indices, ratings.indptr), ratings.shape, copy=True
    )
    likes.eliminate_zeros()
    items = likes.shape[1]
    popularity = np.bincount(likes.indices[likes.data > 0], minlength=items)
    scale = (np.maximum(np.bincount(likes.indices, minlength=items), 1) ** settings.beta).astype(np.float32)
    lengths = np.sqrt(likes.power(2).sum(axis=1))
    likes.data /= np.repeat(lengths, np.diff(likes.indptr)) * scale[likes.indices]
    likes = likes.astype(np.float32)
    start = rng.standard_normal((items, min(settings.rank + 32, items)), np.float32)
    values, vectors = subspace_iteration(likes, start, settings.rank, 4)
    top = values.max(initial=1e-30)
    factors = vectors * scale[:, None] * ((values / top) ** (settings.gamma / 2)).astype(np.float32)
    neighbours = None
    if settings.neighbour_weight > 0:
        with thread_pool() as pool:
            neighbours = strongest_neighbours(likes, scale, settings.neighbours, pool)
        neighbours.data *= np.repeat(settings.neighbour_weight / top**2 / scale, np.diff(neighbours.indptr))
    return RankingFactors(settings, factors, scale**-2, popularity, neighbours)
