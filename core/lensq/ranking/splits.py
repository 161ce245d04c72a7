"""Ways to hold ratings out of a matrix, so that a fit can be measured on ratings that it has not seen."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lensq.arrays import Indices, Mask, Sparse
from lensq.errors import InvalidInputError


@dataclass(frozen=True, slots=True)
class Split:
    """Two CSR matrices of users × items. A stored zero is a rating."""

    train: Sparse
    test: Sparse

    def __post_init__(self) -> None:
        if self.train.shape != self.test.shape:
            raise InvalidInputError(f"train is {self.train.shape} but test is {self.test.shape}")


def random_split(ratings: Sparse, share: float, rng: np.random.Generator) -> Split:
    """Hold out `share` of each user's ratings, rounded up or down at random. Each user keeps at least one."""
    _check_share(share)
    lengths = np.diff(ratings.indptr)
    wanted = np.minimum(np.floor(share * lengths + rng.random(len(lengths))), lengths - 1)
    users = np.repeat(np.arange(len(lengths)), lengths)
    shuffled = np.argsort(users + 0.5 * rng.random(len(users)))
    held = np.empty(len(users), np.bool_)
    held[shuffled] = np.arange(len(users)) - ratings.indptr[users] < wanted[users]
    return Split(select(ratings, ~held), select(ratings, held))


def time_split(ratings: Sparse, times: Indices, share: float) -> Split:
    """Hold out everything after one moment, chosen so that about `share` of the ratings come after it.

    `times` is parallel to `ratings.data`. Ratings with the same time stay together.
    """
    _check_share(share)
    if len(times) != ratings.nnz:
        raise InvalidInputError(f"there are {len(times)} times for {ratings.nnz} ratings")
    moments, counts = np.unique(times, return_counts=True)
    if len(moments) < 2:
        raise InvalidInputError("a time split needs ratings with different timestamps; use a random split")
    later = len(times) - counts.cumsum()[:-1]
    held = times > moments[np.abs(later - share * len(times)).argmin()]
    return Split(select(ratings, ~held), select(ratings, held))


def select(matrix: Sparse, keep: Mask) -> Sparse:
    """The stored entries for which `keep` is true, zeros included."""
    kept = np.flatnonzero(keep)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)


def entry_keys(matrix: Sparse) -> Indices:
    """Each stored entry's position in the flattened matrix."""
    firsts = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
    return np.asarray(np.repeat(firsts, np.diff(matrix.indptr)) + matrix.indices)


def _check_share(share: float) -> None:
    if not 0 < share < 1:
        raise InvalidInputError(f"the share to hold out must be between 0 and 1, not {share}")
