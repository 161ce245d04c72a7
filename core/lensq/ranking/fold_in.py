"""Factors for the items that a sample of the users has too few ratings of."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Floats32, Indices, Mask
from lensq.linalg.parts import Parts
from lensq.ranking.decomposition import Decomposition, is_shared, popularity_of, weigh
from lensq.ranking.rows import Rows
from lensq.ranking.score import RankingFactors
from lensq.ranking.settings import RankingSettings

# The most liked items, by which one fit's directions are matched to another's.
_ANCHORS = 10_000


class Unsampled(NamedTuple):
    """The items that a sample lacks, and rows that have them. Factors from an `earlier` fit come first."""

    missing: Mask
    rows: Parts[Rows]
    earlier: RankingFactors | None = None


def missing_items(sample: Rows) -> Mask:
    return np.bincount(sample.items, minlength=sample.width) < 2


def rows_with(rows: Rows, items: Mask) -> Rows:
    return rows.take(np.unique(rows.users[items[rows.items]]))


def fold_in(
    decomposition: Decomposition, settings: RankingSettings, sample: Rows, unsampled: Unsampled
) -> Decomposition:
    """Place each missing item as if one of its users had been in the sample. All the rows hold likes.

    A right singular vector is Âᵀ·Â·v / σ². With one user that is a single term, so this takes their mean.
    """
    missing = np.flatnonzero(unsampled.missing)
    if not len(missing) or not len(sample.values):
        return decomposition
    vectors = decomposition.vectors.copy()
    if unsampled.earlier is not None:
        missing = _carry_over(unsampled.earlier, decomposition, missing, vectors)
    weighting = np.abs(sample.values).max(), settings.alpha, decomposition.item_scales
    sums, counts, likers = unsampled.rows.sum(_place, weighting, decomposition.vectors, missing)
    vectors[missing] = sums / np.maximum(counts, 1)[:, None] / decomposition.values**2
    vectors[missing[~is_shared(counts, likers)]] = 0
    return replace(decomposition, vectors=vectors)


def _carry_over(earlier: RankingFactors, now: Decomposition, missing: Indices, vectors: Floats32) -> Indices:
    """Fill in the missing items that had factors before, turned to the new directions. Returns the others."""
    both = np.flatnonzero(now.shared[: len(earlier.factors)] & (earlier.popularity > 1))
    both = both[np.argsort(-now.popularity[both], kind="stable")[:_ANCHORS]]
    old = earlier.factors[both] * np.sqrt(earlier.input_weights[both, None], dtype=np.float64)
    turn = np.linalg.pinv(old.T @ old, 1e-8, hermitian=True) @ (old.T @ now.vectors[both])
    known = missing[missing < len(earlier.factors)]
    known = known[earlier.factors[known].any(axis=1)]
    # The factors of an item that was in the earlier sample are a sum over its users there.
    vectors[known] = earlier.factors[known] @ turn.astype(np.float32)
    vectors[known] /= np.maximum(earlier.popularity[known, None], 1)
    return np.setdiff1d(missing, known, assume_unique=True)


def _place(
    likes: Rows, weighting: tuple[float, float, Floats32], vectors: Floats32, missing: Indices
) -> tuple[Floats32, Indices, Indices]:
    weighted = weigh(likes, *weighting)
    by_item = sparse.csr_array(weighted[:, missing].T)
    return by_item @ (weighted @ vectors), np.diff(by_item.indptr), popularity_of(likes)[missing]
