"""Factors for the items that a sample of the users has too few ratings of."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Floats32, Indices, Mask
from lensq.linalg.parts import Parts
from lensq.ranking.decomposition import Decomposition, is_shared, popularity_of, weigh
from lensq.ranking.rows import Rows
from lensq.ranking.settings import RankingSettings


def missing_items(sample: Rows) -> Mask:
    return np.bincount(sample.items, minlength=sample.width) < 2


def rows_with(rows: Rows, items: Mask) -> Rows:
    return rows.take(np.unique(rows.users[items[rows.items]]))


def fold_in(
    decomposition: Decomposition, settings: RankingSettings, sample: Rows, others: Parts[Rows]
) -> Decomposition:
    """Place each missing item as if one of its users had been in the sample. Both hold likes.

    A right singular vector is Âᵀ·Â·v / σ². With one user that is a single term, so this takes their mean.
    """
    missing = np.flatnonzero(missing_items(sample))
    if not len(missing) or not len(sample.values):
        return decomposition
    weighting = np.abs(sample.values).max(), settings.alpha, decomposition.item_scales
    sums, counts, likers = others.sum(_place, weighting, decomposition.vectors, missing)
    vectors = decomposition.vectors.copy()
    vectors[missing] = sums / np.maximum(counts, 1)[:, None] / decomposition.values**2
    vectors[missing[~is_shared(counts, likers)]] = 0
    return replace(decomposition, vectors=vectors)


def _place(
    likes: Rows, weighting: tuple[float, float, Floats32], vectors: Floats32, missing: Indices
) -> tuple[Floats32, Indices, Indices]:
    weighted = weigh(likes, *weighting)
    by_item = sparse.csr_array(weighted[:, missing].T)
    return (by_item @ weighted) @ vectors, np.diff(by_item.indptr), popularity_of(likes)[missing]
