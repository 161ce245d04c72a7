"""A snapshot as ranges of users, which are read in turn here, or side by side on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from lensq.errors import InvalidInputError, LensqError
from lensq.linalg.arrays import Array, Floats, Indices
from lensq.linalg.cluster import Cluster, Secret
from lensq.linalg.parts import Parts, Result
from lensq.linalg.sequential import SequentialParts
from lensq.ranking import Rows
from lensq.store import Snapshot, State, Store
from lensq.store.columns import NarrowSnapshot, SlotColumns
from lensq.store.tree.page_format import DISLIKED, UNSEEN

# A pass over a range ends by adding items × rank numbers, so a range has at least this many ratings an item.
RANGE_RATINGS, _RATINGS_PER_ITEM = 1_000_000, 20
_SIZED_ROWS = 1 << 17
_CONNECTION_TRIES = 50
# Postgres's error codes for it, before version 17 and since.
_NO_SUCH_SNAPSHOT = "22023", "42704"

# The first of some rows, and their end.
_Bounds: TypeAlias = tuple[int, int]


class Range(NamedTuple):
    """The rows from `first` on, as the ranking reads them, and their `stored` values if those differ."""

    first: int
    rows: Rows
    stored: Floats | None = None

    @classmethod
    def of(cls, first: int, marked: Rows) -> "Range":
        """From rows that were read with marks. A sum whose newest event was a dislike is no longer a like."""
        marks: Array = marked.seen
        rows, ended = marked._replace(seen=marks & UNSEEN == 0), (marks & DISLIKED > 0) & (marked.values > 0)
        if not ended.any():
            return cls(first, rows)
        return cls(first, rows._replace(values=np.where(ended, 0.0, rows.values)), rows.values)


@dataclass(frozen=True)
class Workers:
    """A cluster, and the address at which it finds the database."""

    cluster: Cluster
    address: str = field(repr=False)


def is_small(state: State) -> bool:
    """Whether all of it may be held in memory."""
    return state.ratings <= 2.5 * range_size(state)


def range_size(state: State) -> int:
    return max(RANGE_RATINGS, _RATINGS_PER_ITEM * state.item_slots)


def ranges_of(snapshot: Snapshot, workers: Workers | None = None) -> Parts[Range]:
    """No row is read until it is summed or kept. A cluster needs the snapshot for as long as it works."""
    size, rows, exported = range_size(snapshot.state), snapshot.shape[0], workers and snapshot.export()
    if workers and is_small(snapshot.state):
        size = snapshot.state.ratings // (2 * len(workers.cluster.threads())) + 1

    columns = snapshot.columns if isinstance(snapshot, NarrowSnapshot) else None

    def reading(starts: list[int], read: Callable[[_Bounds, Snapshot], Result]) -> Parts[Result]:
        bounds = list(pairwise([*starts, rows]))
        if workers is None:
            return SequentialParts(bounds).map(read, snapshot)
        address = workers.cluster.secret(workers.address)
        return workers.cluster.spread(bounds).map(_at_export, read, address, exported, columns)

    sizes = reading([0, *range(_SIZED_ROWS, rows, _SIZED_ROWS)], _read_sizes).sum(_sizes)
    return reading(_starts(sizes, size), _read)


def rows_of(part: Range) -> Rows:
    return part.rows


def stored_rows(part: Range) -> Rows:
    return part.rows if part.stored is None else part.rows._replace(values=part.stored)


def take(ranges: Parts[Range], users: Indices) -> Rows:
    """The rows of these users, who are distinct and in rising order."""
    pieces = ranges.sum(_take, users)
    starts = np.append(0, np.concatenate([piece.lengths for piece in pieces]).cumsum())
    columns = (np.concatenate([piece[column] for piece in pieces]) for column in range(1, 5))
    return Rows._make((starts.astype(pieces[0].starts.dtype), *columns, pieces[0].width))


def _take(part: Range, users: Indices) -> list[Rows]:
    low, high = users.searchsorted([part.first, part.first + part.rows.shape[0]])
    return [part.rows.take(users[low:high] - part.first)]


def _read_sizes(bounds: _Bounds, snapshot: Snapshot) -> Indices:
    return snapshot.sizes(*bounds)


def _sizes(part: Indices) -> list[Indices]:
    return [part]


def _starts(sizes: list[Indices], most: int) -> list[int]:
    """Where to cut the blocks so that a range holds at most `most` ratings, unless one block has more."""
    starts, held = [0], 0
    for first, size in (block for blocks in sizes for block in blocks.tolist()):
        if held and held + size > most:
            starts.append(first)
            held = 0
        held += size
    return starts


def _read(bounds: _Bounds, snapshot: Snapshot) -> Range:
    first, end = bounds
    found = snapshot.with_marks().read_range(first, end)
    starts = found.users.searchsorted(np.arange(first, end + 1)).astype(np.int32)
    return Range.of(first, Rows(starts, found.items.astype(np.int32), *found[2:], snapshot.shape[1]))


def _at_export(
    bounds: _Bounds,
    read: Callable[[_Bounds, Snapshot], Result],
    address: Secret,
    exported: str,
    columns: SlotColumns | None,
) -> Result:
    """Only one server has the snapshot. Behind a load balancer, each new connection may reach another."""
    with Store(address.reveal(), create=False) as store:
        for _ in range(_CONNECTION_TRIES):
            try:
                with store.snapshot(exported) as snapshot:
                    return read(bounds, snapshot if columns is None else NarrowSnapshot(snapshot, columns))
            except LensqError as error:
                if getattr(error.__cause__, "sqlstate", None) not in _NO_SUCH_SNAPSHOT:
                    raise
    raise InvalidInputError(
        f"a worker does not reach the server that holds the refit's snapshot at {store.location}: "
        "with --cluster, give --replica the address of one standby"
    )
