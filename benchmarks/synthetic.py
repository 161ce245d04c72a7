"""Generated ratings with skewed popularity, skewed activity and real taste structure.

Every item belongs to one genre, and its appeal follows a power law. Every user has three genres, in
proportions of their own, and now and then picks from the whole catalogue. The same seed gives the same
ratings, and a smaller population is exactly the first users of a larger one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lensq.events.batch import Batch
from lensq.events.event import Op
from lensq.linalg.arrays import Floats, Indices, Sparse

_USERS_PER_CHUNK = 20_000
_GENRES_PER_USER = 3
_OFF_TASTE_SHARE = 0.15
_APPEAL_EXPONENT = 0.8
_ACTIVITY_SPREAD = 0.9
_START_MICROS = 1_700_000_000 * 10**6


@dataclass(frozen=True)
class Chunk:
    """The ratings of consecutive users, in order of user and then item. No pair comes twice."""

    users: Indices
    items: Indices
    values: Floats
    times: Indices

    def batch(self) -> Batch:
        """The same ratings as `set` events. User 7 is "u7" and item 9 is "i9"."""
        user_numbers, users = np.unique(self.users, return_inverse=True)
        item_numbers, items = np.unique(self.items, return_inverse=True)
        return Batch(
            user_ids=[f"u{number}" for number in user_numbers.tolist()],
            item_ids=[f"i{number}" for number in item_numbers.tolist()],
            ops=np.full(len(users), Op.SET, np.uint8),
            users=users,
            items=items,
            values=self.values,
            times=self.times,
        )


@dataclass(frozen=True)
class Population:
    """`ratings_per_user` is the mean number of picks. A few in a hundred are repeats, and are dropped."""

    users: int
    items: int = 50_000
    ratings_per_user: float = 26.0
    genres: int = 60
    seed: int = 0

    def chunks(self, first: int = 0) -> Iterator[Chunk]:
        """From the one that holds the user `first`."""
        return map(self._chunk, range(first - first % _USERS_PER_CHUNK, self.users, _USERS_PER_CHUNK))

    def batches(self) -> Iterator[Batch]:
        return (chunk.batch() for chunk in self.chunks())

    def matrix(self) -> Sparse:
        """Every rating, as users × items."""
        chunks = list(self.chunks())
        lengths = np.bincount(np.concatenate([chunk.users for chunk in chunks]), minlength=self.users)
        values = np.concatenate([chunk.values for chunk in chunks])
        items = np.concatenate([chunk.items for chunk in chunks])
        return sparse.csr_array((values, items, np.append(0, lengths.cumsum())), (self.users, self.items))

    @cached_property
    def _shelf(self) -> tuple[Indices, Indices]:
        """Items in order of genre, each repeated in proportion to its appeal; and where each genre starts."""
        rng = np.random.default_rng([self.seed, 0])
        appeal = (rng.permutation(self.items) + 10.0) ** -_APPEAL_EXPONENT
        copies = np.rint(2 * appeal / appeal.min()).astype(np.int64)
        genres = min(self.genres, self.items)
        genre = rng.permutation(self.items) % genres
        order = np.argsort(genre, kind="stable")
        shelf = np.repeat(order, copies[order])
        return shelf, np.searchsorted(genre[shelf], np.arange(genres + 1))

    def _chunk(self, first: int) -> Chunk:
        rng = np.random.default_rng([self.seed, 1, first])
        shelf, starts = self._shelf
        activity = rng.lognormal(-(_ACTIVITY_SPREAD**2) / 2, _ACTIVITY_SPREAD, _USERS_PER_CHUNK)
        picks = np.clip(np.rint(self.ratings_per_user * activity), 1, self.items).astype(np.int64)
        users = np.repeat(np.arange(_USERS_PER_CHUNK), picks)

        tastes = rng.integers(len(starts) - 1, size=(_USERS_PER_CHUNK, _GENRES_PER_USER))
        shares = rng.dirichlet(np.ones(_GENRES_PER_USER), _USERS_PER_CHUNK).cumsum(axis=1)[:, :-1]
        genre = tastes[users, (rng.random((len(users), 1)) > shares[users]).sum(axis=1)]
        on_taste = rng.random(len(users)) >= _OFF_TASTE_SHARE
        low, high = np.where(on_taste, starts[genre], 0), np.where(on_taste, starts[genre + 1], len(shelf))
        items = shelf[low + (rng.random(len(users)) * (high - low)).astype(np.int64)]
        stars = np.where(on_taste, 3, 1) + rng.integers(3, size=len(users))

        _, kept = np.unique(users * self.items + items, return_index=True)
        kept = kept[users[kept] < self.users - first]
        times = _START_MICROS + rng.integers(365 * 86_400, size=len(users)) * 10**6
        return Chunk(first + users[kept], items[kept], stars[kept].astype(np.float64), times[kept])
