"""Users' rows with all that the score reads: each rating's value, its time, and whether it counts as seen."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lensq.linalg.arrays import Array, Floats, Indices, Mask, Sparse
from lensq.linalg.jit import kernel

# In µs. A longer pause between two events ends a basket.
PAUSE = 10 * 60 * 10**6


class Rows(NamedTuple):
    """Row u holds the entries from `starts[u]` up to `starts[u + 1]`. `width` is the number of items."""

    starts: Array
    items: Array
    values: Floats
    times: Indices
    seen: Mask
    width: int

    @classmethod
    def of(cls, ratings: "Rows | Sparse") -> "Rows":
        """A CSR matrix has no times, and all of it is seen."""
        if isinstance(ratings, Rows):
            return ratings
        times, seen = np.zeros(ratings.nnz, np.int64), np.ones(ratings.nnz, np.bool_)
        return cls(ratings.indptr, ratings.indices, ratings.data, times, seen, ratings.shape[1])

    @classmethod
    def gather(
        cls,
        users: Indices,
        items: Indices,
        values: Floats,
        times: Indices,
        seen: Mask,
        shape: tuple[int, int],
    ) -> "Rows":
        """From distinct ratings in any order."""
        places = users.astype(np.int32), items.astype(np.int32)
        order = sparse.csr_array((np.arange(len(users)), places), shape)
        at = order.data
        return cls(order.indptr, order.indices, values[at], times[at], seen[at], shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    @property
    def matrix(self) -> Sparse:
        """The values, as a CSR matrix that shares these arrays. A stored zero is a rating."""
        return sparse.csr_array((self.values, self.items, self.starts), self.shape)

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @property
    def users(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), self.lengths)

    @property
    def keys(self) -> Indices:
        """Each entry's position in the flattened matrix."""
        return np.asarray(self.users * self.width + self.items)

    def entries_of(self, users: Indices) -> tuple[Indices, Indices]:
        """The starts that these rows would have on their own, and where their entries are now."""
        lengths = self.starts[users + 1] - self.starts[users]
        starts = np.append(0, lengths.cumsum())
        return starts, np.arange(starts[-1]) + np.repeat(self.starts[users] - starts[:-1], lengths)

    def take(self, users: Indices) -> "Rows":
        return self._only(*self.entries_of(users))

    def select(self, keep: Mask) -> "Rows":
        """Every row, with only the entries for which `keep` is true."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        return self._only(np.searchsorted(kept, self.starts).astype(self.starts.dtype), kept)

    def order_by_time(self) -> Indices:
        """The entries, row by row, from the oldest."""
        return _order_by_time(self.starts.astype(np.int64), np.ascontiguousarray(self.times))

    def by_time(self) -> "Rows":
        return self._only(self.starts, self.order_by_time())

    def all_seen(self) -> "Rows":
        return self._replace(seen=np.ones_like(self.seen))

    def _only(self, starts: Array, at: Indices) -> "Rows":
        return Rows(starts, self.items[at], self.values[at], self.times[at], self.seen[at], self.width)


def basket_numbers(users: Indices, times: Indices) -> Indices:
    """The basket of each event, counted from 0. The events are in order of user and then of time."""
    begins = (np.diff(users, prepend=users[:1]) != 0) | (np.diff(times, prepend=times[:1]) > PAUSE)
    return np.asarray(begins.cumsum())


@kernel
def _order_by_time(starts: Indices, times: Indices) -> Indices:
    order = np.arange(len(times))
    for row in range(len(starts) - 1):
        first, end = starts[row], starts[row + 1]
        ordered = True
        for at in range(first + 1, end):
            ordered &= times[at - 1] <= times[at]
        if not ordered:
            # Assigning to a slice would take two seconds more to compile.
            for at, place in enumerate(np.argsort(times[first:end])):
                order[first + at] = first + place
    return order
