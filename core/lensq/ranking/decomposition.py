"""The costly half of the ranking fit: a truncated SVD of the weighted likes.

Raw ratings would let blockbusters and heavy users take every direction. With B the likes, the matrix that
is decomposed is Â = d_user^-α · B · d_item^-β, where d_user sums a row's squares and d_item counts a column.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Floats32, Indices, Mask, Sparse
from lensq.linalg.parts import Parts, Whole
from lensq.linalg.svd import truncated_svd
from lensq.ranking.rows import Rows
from lensq.ranking.settings import RankingSettings

# A small matrix gets more passes. They cost little there, and leave less to the luck of the start.
_FEWEST_PASSES, _MOST_PASSES, _ENTRIES_TO_READ = 4, 12, 2_000_000
_EXTRA_DIRECTIONS = 31


@dataclass(frozen=True, slots=True, eq=False)
class Decomposition:
    """It depends on the likes, α and β alone, and serves every rank up to its own.

    Attributes:
        likes: B.
        weighted: Â.
        item_scales: d_item^β.
        popularity: The number of likes of each item.
        values: Â's singular values, with one past the rank if there is one.
        vectors: Â's right singular vectors. An item that is not `shared` has a row of zeros.
        shared: The items that tell of more than one user. The factors or links of any other item would give
            away the rest of its one user's row, so it gets none.
    """

    likes: Parts[Rows]
    weighted: Parts[Sparse]
    item_scales: Floats32
    popularity: Indices
    values: Floats
    vectors: Floats32
    shared: Mask

    def gains(self, settings: RankingSettings) -> Floats:
        """h(σ) = (σ/σ_1)^γ · (1 − taper · σ_cut²/σ²), where σ_cut is the first singular value left out."""
        kept = self.values[: settings.rank]
        cut = self.values[settings.rank] if len(self.values) > settings.rank else 0.0
        return np.asarray((kept / kept[:1]) ** settings.gamma * (1 - settings.taper * (cut / kept) ** 2))

    def tail_gain(self, settings: RankingSettings) -> float:
        """What a given `neighbour_weight` multiplies ÂᵀÂ by. At 1 it meets (σ/σ_1)^γ at the cut."""
        if len(self.values) == 0 or not settings.neighbour_weight:
            return 0.0
        last = self.values[: settings.rank][-1]
        return float(settings.neighbour_weight * (last / self.values[0]) ** settings.gamma / last**2)


def decompose(
    sample: Rows,
    settings: RankingSettings,
    rng: np.random.Generator,
    passes: int | None = None,
    likes: Parts[Rows] | None = None,
    guess: Array | None = None,
) -> Decomposition:
    """Decompose `likes`, of which `sample` holds some rows. Without them, the sample is all."""
    parts = Whole(sample) if likes is None else likes
    counts, popularity, peaks = parts.sum(_tally)
    item_scales = np.maximum(counts, 1) ** settings.beta
    weighting = max(peaks), settings.alpha, item_scales
    weighted = parts.map(weigh, *weighting)
    if passes is None:
        passes = min(max(_ENTRIES_TO_READ // max(counts.sum(), 1), _FEWEST_PASSES), _MOST_PASSES)
    # A ModFKV start costs about one more pass, and on sparse data ranks worse than a random one.
    rank = settings.rank + 1
    values, vectors = truncated_svd(
        weighted, rank, rng, passes=passes, width=rank + _EXTRA_DIRECTIONS, guess=guess
    )
    if likes is not None and len(sample.values) == counts.sum():
        # Links are exact only from one piece.
        parts = Whole(sample)
        weighted = parts.map(weigh, *weighting)
    shared = is_shared(counts, popularity)
    vectors[~shared] = 0
    return Decomposition(parts, weighted, item_scales.astype(np.float32), popularity, values, vectors, shared)


def is_shared(raters: Indices, likers: Indices) -> Mask:
    return np.asarray((raters > 1) & (likers != 1))


def popularity_of(likes: Rows) -> Indices:
    return np.bincount(likes.items[likes.values > 0], minlength=likes.width)


def _tally(likes: Rows) -> tuple[Indices, Indices, list[float]]:
    peak = np.abs(likes.values).max(initial=np.finfo(np.float64).tiny)
    return np.bincount(likes.items, minlength=likes.width), popularity_of(likes), [peak]


def weigh(likes: Rows, peak: float, alpha: float, item_scales: Floats | Floats32) -> Sparse:
    # Scores do not depend on Â's scale, so it is brought to where single precision is safe.
    values, lengths = likes.values / peak, likes.lengths
    squares = np.add.reduceat(np.square(values), likes.starts[:-1][lengths > 0])
    values *= np.repeat(np.maximum(squares, 1e-20) ** -alpha, lengths[lengths > 0])
    values /= item_scales[likes.items]
    return sparse.csr_array((values.astype(np.float32), likes.items, likes.starts), likes.shape)
