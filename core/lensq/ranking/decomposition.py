"""The costly half of the ranking fit: a truncated SVD of the weighted likes.

Raw ratings would let blockbusters and heavy users take every direction. With B the likes, the matrix that
is decomposed is Â = d_user^-α · B · d_item^-β, where d_user sums a row's squares and d_item counts a column.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lensq.arrays import Floats, Floats32, Indices, Sparse
from lensq.linalg.parts import Parts, Whole
from lensq.linalg.svd import truncated_svd
from lensq.linalg.threads import thread_pool
from lensq.ranking.neighbours import strongest_neighbours
from lensq.ranking.settings import RankingSettings
from lensq.ranking.splits import select

# A small matrix gets more passes. They cost little there, and leave less to the luck of the start.
_FEWEST_PASSES, _MOST_PASSES, _ENTRIES_TO_READ = 4, 12, 2_000_000
_EXTRA_DIRECTIONS = 31


@dataclass(frozen=True, slots=True, eq=False)
class Decomposition:
    """It depends on `likes`, `threshold`, α and β alone, and serves every rank up to its own.

    Attributes:
        weighted: Â, or a sample of its rows, scaled so that its ÂᵀÂ estimates the whole one.
        item_scales: d_item^β.
        popularity: The number of likes of each item.
        values: Â's singular values, with one past the rank if there is one.
        vectors: Â's right singular vectors. An item that nobody likes has a row of zeros.
    """

    weighted: Sparse
    item_scales: Floats32
    popularity: Indices
    values: Floats
    vectors: Floats32

    def neighbours(self, count: int) -> Sparse:
        """d_item^-β · ÂᵀÂ · d_item^β, cut to the strongest `count` entries of each row."""
        with thread_pool() as pool:
            strongest = strongest_neighbours(self.weighted, self.item_scales, count, pool)
        strongest.data /= np.repeat(self.item_scales, np.diff(strongest.indptr))
        return strongest


def decompose(
    sample: Sparse,
    settings: RankingSettings,
    rng: np.random.Generator,
    passes: int | None = None,
    ratings: Parts[Sparse] | None = None,
) -> Decomposition:
    """Decompose `ratings`, of which `sample` holds some rows. Without them, the sample is all."""
    likes = (Whole(sample) if ratings is None else ratings).map(likes_of, settings)
    counts, popularity, peaks = likes.sum(_tally)
    item_scales = np.maximum(counts, 1) ** settings.beta
    weighting = max(peaks), settings.alpha, item_scales
    weighted = likes.map(_weigh, *weighting)
    if passes is None:
        passes = min(max(_ENTRIES_TO_READ // max(counts.sum(), 1), _FEWEST_PASSES), _MOST_PASSES)
    # A ModFKV start costs about one more pass, and on sparse data ranks worse than a random one.
    rank = settings.rank + 1
    values, vectors = truncated_svd(weighted, rank, rng, passes=passes, width=rank + _EXTRA_DIRECTIONS)
    if ratings is None:
        held = weighted.sum(sparse.csr_array)
    else:
        held = _weigh(likes_of(sample, settings), *weighting)
        held.data *= np.sqrt(counts.sum() / max(held.nnz, 1))
    return Decomposition(held, item_scales.astype(np.float32), popularity, values, vectors)


def likes_of(ratings: Sparse, settings: RankingSettings) -> Sparse:
    """B, with no stored zeros."""
    weights = settings.like(ratings.data)
    likes = sparse.csr_array((weights, ratings.indices, ratings.indptr), ratings.shape)
    return likes if weights.all() else select(likes, weights != 0)


def popularity_of(likes: Sparse) -> Indices:
    return np.bincount(likes.indices[likes.data > 0], minlength=likes.shape[1])


def _tally(likes: Sparse) -> tuple[Indices, Indices, list[float]]:
    peak = np.abs(likes.data).max(initial=np.finfo(np.float64).tiny)
    return np.bincount(likes.indices, minlength=likes.shape[1]), popularity_of(likes), [peak]


def _weigh(likes: Sparse, peak: float, alpha: float, item_scales: Floats) -> Sparse:
    # Scores do not depend on Â's scale, so it is brought to where single precision is safe.
    values = likes.data / peak
    lengths = np.diff(likes.indptr)
    squares = np.add.reduceat(np.square(values), likes.indptr[:-1][lengths > 0])
    values *= np.repeat(np.maximum(squares, 1e-20) ** -alpha, lengths[lengths > 0])
    values /= item_scales[likes.indices]
    return sparse.csr_array((values.astype(np.float32), likes.indices, likes.indptr), likes.shape)
