"""Maps items' embeddings to the few directions in which the items that one user likes agree."""

import numpy as np
from scipy import linalg, sparse

from lensq.linalg.arrays import Array, Floats32, Indices
from lensq.ranking.rows import Rows

_DIRECTIONS, _RIDGE = 128, 0.1
# Longer embeddings are first shortened at random, which bounds the eigenproblem.
_LONGEST = 1024
_FEWEST_USERS, _MOST_USERS, _MOST_ITEMS = 200, 100_000, 50_000


def plain_projection(length: int, most: int = _DIRECTIONS) -> Floats32:
    """Keeps every cosine, or nearly so if it has to shorten the vectors. The last row is an offset."""
    if length <= most:
        return np.eye(length + 1, length, dtype=np.float32)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((length, most)))[0]
    return np.vstack((basis, np.zeros(most))).astype(np.float32)


def project(vectors: Array, projection: Floats32) -> Floats32:
    """Unit vectors, and zero for an item that has no embedding."""
    vectors = unit(vectors.astype(np.float32))
    return unit(vectors @ projection[:-1] + vectors.any(axis=1, keepdims=True) * projection[-1])


def unit(vectors: Floats32) -> Floats32:
    vectors /= np.maximum(np.sqrt(np.einsum("jd,jd->j", vectors, vectors)), np.float32(1e-20))[:, None]
    return vectors


def fit_projection(vectors: Array, likes: Rows) -> Floats32:
    """Solves a generalised eigenproblem: how two items of one user vary together, against how all items vary.

    `vectors` has a row for each of the first items. Each direction is scaled by the root of its eigenvalue.
    """
    length = vectors.shape[1]
    items, ratings = _embedded_likes(vectors, likes)
    counts = np.diff(ratings.indptr)
    if np.count_nonzero(counts) < _FEWEST_USERS:
        return plain_projection(length)
    shortening = plain_projection(length, _LONGEST)[:-1]
    points = unit(vectors[items].astype(np.float32))
    points = points @ shortening if length > _LONGEST else points
    mean = points.mean(axis=0)
    points -= mean
    # Every like counts the same, however long its row is.
    weights = (1 / np.maximum(counts - 1, 1)).astype(np.float32)
    sums = ratings @ points
    sums *= np.sqrt(weights)[:, None]
    together = (sums.T @ sums - (points.T * (weights @ ratings)) @ points) / ratings.nnz
    spread = (points.T * ratings.sum(axis=0)) @ points / ratings.nnz
    spread += (_RIDGE * np.trace(spread) / len(spread) + 1e-9) * np.eye(len(spread))
    values, directions = linalg.eigh(together.astype(np.float64), spread.astype(np.float64))
    best = np.flatnonzero(values > 1e-6)[::-1][:_DIRECTIONS]
    if len(best) < 2:
        return plain_projection(length)
    basis = directions[:, best] * np.sqrt(values[best])
    return np.vstack((shortening @ basis, -mean @ basis)).astype(np.float32)


def _embedded_likes(vectors: Array, likes: Rows) -> tuple[Indices, sparse.csr_array]:
    """Some liked items that have embeddings, and a 0/1 matrix of the users who like at least two of them."""
    likes = likes.take(np.flatnonzero(likes.lengths > 1)[:: likes.shape[0] // _MOST_USERS + 1])
    likes = likes.select((likes.values > 0) & (likes.items < len(vectors)))
    items, counts = np.unique(likes.items, return_counts=True)
    items = np.sort(items[np.argsort(-counts, kind="stable")[:_MOST_ITEMS]])
    items = items[vectors[items].any(axis=1)]
    likes = likes.select(np.isin(likes.items, items))
    likes = likes.select((likes.lengths > 1)[likes.users])
    arrays = np.ones(len(likes.items), np.float32), items.searchsorted(likes.items), likes.starts
    return items, sparse.csr_array(arrays, (likes.shape[0], len(items)))
