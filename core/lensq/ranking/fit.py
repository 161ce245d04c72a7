"""The ranking fit. With V and σ from the decomposition, a user's scores are

    B_u · d_item^-β · (V · h(σ) · Vᵀ + tail · ÂᵀÂ) · d_item^β

The functions below define h and tail.
"""

import numpy as np

from lensq.arrays import Floats, Sparse
from lensq.ranking.decomposition import Decomposition, decompose
from lensq.ranking.factors import RankingFactors
from lensq.ranking.settings import RankingSettings


def fit_ranking(ratings: Sparse, settings: RankingSettings, rng: np.random.Generator) -> RankingFactors:
    """Fit ranking factors to a CSR matrix of users × items. With no likes in it, their rank is 0."""
    return assemble(decompose(ratings, settings, rng), settings)


def assemble(decomposition: Decomposition, settings: RankingSettings) -> RankingFactors:
    """The cheap half of the fit."""
    gains = direction_gains(decomposition.values, settings)
    factors = decomposition.vectors[:, : len(gains)] * np.sqrt(gains, dtype=np.float32)
    scales = decomposition.item_scales
    factors *= scales[:, None]
    neighbours = None
    if tail := tail_gain(decomposition.values, settings):
        neighbours = decomposition.neighbours(settings.neighbours)
        neighbours.data *= tail
    return RankingFactors(settings, factors, scales**-2, decomposition.popularity, neighbours)


def direction_gains(values: Floats, settings: RankingSettings) -> Floats:
    """h(σ) = (σ/σ_1)^γ · (1 − taper · σ_cut²/σ²), where σ_cut is the first singular value left out."""
    kept = values[: settings.rank]
    cut = values[settings.rank] if len(values) > settings.rank else 0.0
    return np.asarray((kept / kept[:1]) ** settings.gamma * (1 - settings.taper * (cut / kept) ** 2))


def tail_gain(values: Floats, settings: RankingSettings) -> float:
    """The item-item term stands in for the directions left out, with a gain in proportion to σ².

    At a `neighbour_weight` of 1, that gain meets (σ/σ_1)^γ at the last direction kept.
    """
    if len(values) == 0:
        return 0.0
    last = values[: settings.rank][-1]
    return float(settings.neighbour_weight * (last / values[0]) ** settings.gamma / last**2)
