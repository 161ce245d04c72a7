"""The matrix as it stood at one moment, with sample-and-query access straight from the tree."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy

import numpy as np

from lensq.errors import InvalidInputError
from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Floats, Floats32, Indices, Mask, Sparse
from lensq.sql.session import Session
from lensq.store import event_log, ids, item_table, schema
from lensq.store.people.tables import members
from lensq.store.state import State
from lensq.store.tree import counts, norms, pages
from lensq.store.tree.page_format import (
    CELL,
    CHILD,
    FANOUT,
    ROW_SHIFT,
    Ratings,
    child_keys,
    digits,
    weights_of,
)

SCAN_ROWS = 16_384
_BLOCK_BITS = 6


class Snapshot:
    """Rows are users and columns are items, by index. It is valid inside its `with` block, on one thread."""

    def __init__(self, session: Session, state: State) -> None:
        self.session = session
        self.state = state
        self._marks = False
        self._hidden: Callable[[Ratings], Mask] | None = None

    def with_marks(self) -> "Snapshot":
        """For the refit: the same, but in place of `seen` its ratings have all the marks of their cells."""
        view = copy(self)
        view._marks = True
        return view

    def without(self, hidden: Callable[[Ratings], Mask]) -> "Snapshot":
        """The same, but its rows lack the ratings that `hidden` picks. Norms and counts still have them."""
        view = copy(self)
        view._hidden = hidden
        return view

    @property
    def shape(self) -> tuple[int, int]:
        return self.state.user_slots, self.state.item_slots

    def frobenius_norm(self) -> float:
        return math.sqrt(norms.total(self.session))

    def row_norms(self, rows: Indices) -> Floats:
        return np.sqrt(norms.read(self.session, self._check(rows, 0)))

    def row_lengths(self, rows: Indices) -> Indices:
        """The number of ratings in each of these distinct rows. It reads only one page of each."""
        keys, lengths = self._check(rows, 0) << ROW_SHIFT, np.empty(len(rows), np.int64)
        for first in range(0, len(keys), SCAN_ROWS):
            some = slice(first, first + SCAN_ROWS)
            lengths[some] = pages.read_row_pages(self.session, keys[some]).counts()
        return lengths

    def entries(self, rows: Indices, columns: Indices) -> Floats:
        rows, columns = np.broadcast_arrays(self._check(rows, 0), self._check(columns, 1))
        found = self._gather(rows, lambda depth, keys: np.isin(keys, _path(rows, columns, depth)))
        stored, asked = (found.users << ROW_SHIFT) | found.items, (rows << ROW_SHIFT) | columns
        if not len(stored):
            return np.zeros(rows.shape)
        order = np.argsort(stored)
        nearest = order[np.minimum(stored.searchsorted(asked, sorter=order), len(stored) - 1)]
        return np.where(stored[nearest] == asked, found.values[nearest], 0.0)

    def submatrix(self, rows: Indices, columns: Indices) -> Floats:
        rows, columns = self._check(rows, 0), self._check(columns, 1)

        def wanted(depth: int, keys: Indices) -> Mask:
            return np.isin(keys - (keys >> ROW_SHIFT << ROW_SHIFT), _path(0 * columns, columns, depth))

        block: Floats = self._sparse(rows, self._gather(rows, wanted))[:, columns].toarray()
        return block

    def sample_rows(self, count: int, rng: np.random.Generator) -> Indices:
        if not norms.total(self.session):
            raise InvalidInputError("cannot draw a row: the store holds no rating other than zero")
        return norms.draw(self.session, count, rng)

    def sample_columns(self, rows: Indices, rng: np.random.Generator) -> Indices:
        rows = self._check(rows, 0)
        if len(empty := rows[norms.read(self.session, rows) == 0]):
            raise InvalidInputError(f"cannot draw from row {empty[0]}: it holds no rating other than zero")
        drawn = np.empty(len(rows), np.int64)
        waiting, keys = np.arange(len(rows)), rows << ROW_SHIFT
        while len(waiting):
            distinct, which = np.unique(keys, return_inverse=True)
            _, bounds, cells = pages.read_row_pages(self.session, distinct)
            chosen = cells.take(norms.draw_within(weights_of(cells), bounds, which, rng))
            drawn[waiting] = chosen["item"]
            deeper = chosen["kind"] == CHILD
            waiting, keys = waiting[deeper], child_keys(keys, drawn[waiting])[deeper]
        return drawn

    def sample_distinct_rows(self, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Up to `count` rows, by length-squared without replacement, and each one's chance of being taken."""
        # Each row waits an exponential time at the rate ‖A_i‖². The first to finish are such a sample.
        rows, weights, waits = np.empty(0, np.int64), np.empty(0), np.empty(0)
        cutoff = np.inf
        for first, rates in norms.scan(self.session, self.state.user_slots):
            with np.errstate(divide="ignore", over="ignore"):
                times = rng.standard_exponential(len(rates)) / rates
            early = np.flatnonzero(times < cutoff)
            rows, waits = np.append(rows, first + early), np.append(waits, times[early])
            weights = np.append(weights, rates[early])
            if len(rows) > count:
                cutoff = np.partition(waits, count)[count]
                rows, weights, waits = (column[waits < cutoff] for column in (rows, weights, waits))
        return rows, -np.expm1(-weights * cutoff)

    def sparse_rows(self, rows: Indices | None = None) -> Sparse:
        """The given rows, or all, as a SciPy CSR array. A rating of zero is a stored entry."""
        chosen = np.arange(self.shape[0]) if rows is None else self._check(rows, 0)
        return self._sparse(chosen, self.ratings(rows))

    def ratings(self, rows: Indices | None = None) -> Ratings:
        """The ratings of the given rows, or of all, in no order."""
        if rows is None:
            return concatenate(list(self._chunks(0, self.shape[0])))
        return self._gather(self._check(rows, 0), lambda _, keys: np.ones(len(keys), np.bool_))

    def read_range(self, first: int, end: int) -> Ratings:
        """The ratings of the rows from `first` up to `end`, in order of row and then column."""
        found = concatenate(list(self._chunks(first, end)))
        order = np.argsort((found.users << ROW_SHIFT) | found.items, kind="stable")
        return Ratings._make(column[order] for column in found)

    def sizes(self, first: int, end: int) -> Indices:
        """For each block of a few of these rows that holds anything: its first row, and about its ratings."""
        # Without the limit, Postgres sorts the pages themselves, on disk, and only then measures them.
        sql = (
            f"SELECT block, sum(size) FROM (SELECT key >> {ROW_SHIFT + _BLOCK_BITS} AS block, "
            f"length(data) AS size FROM {schema.row_pages.name} WHERE key >= ? AND key < ? LIMIT {2**62}"
            ") AS pages GROUP BY 1 ORDER BY 1"
        )
        found = self.session.fetch(sql, first << ROW_SHIFT, end << ROW_SHIFT)
        blocks = [(block << _BLOCK_BITS, size // CELL.itemsize) for block, size in found]
        return np.array(blocks, np.int64).reshape(-1, 2)

    def export(self) -> str:
        """A name by which `Store.snapshot` in other processes sees this moment, while this block lasts."""
        return self.session.export_snapshot()

    def scan(self) -> Iterator[Ratings]:
        """Every rating, in order of row and then column, some whole rows at a time."""
        for first in range(0, self.shape[0], SCAN_ROWS):
            if len((chunk := self.read_range(first, first + SCAN_ROWS)).users):
                yield chunk

    def recent_events(self, since: int = 0) -> LoggedEvents:
        """The log's events from a sequence number on. Older events are known only by the ratings."""
        if self.state.outdated:
            return event_log.NO_EVENTS
        return event_log.read(self.session, since, version=self.state.version)

    def popularity(self) -> Indices:
        """Each item's number of positive ratings."""
        return counts.read(self.session, self.state.item_slots)["positive"].astype(np.int64)

    def user_ids(self, rows: Indices) -> list[str]:
        return ids.names(self.session, schema.users, self._check(rows, 0))

    def user_indices(self, users: Sequence[str]) -> Indices:
        """Each user's row, or -1. A guest who was merged has the member's."""
        rows = ids.look_up(self.session, schema.users, users)
        return members(self.session, rows, self.state.version)

    def links(self) -> list[tuple[str, str, int]]:
        """Each merged guest, its member and the time of the merge, in order of guest."""
        if not self.state.has_links:
            return []
        found = self.session.fetch(f"SELECT slot, time FROM {schema.links.name}")
        guests, times = np.array(found, np.int64).reshape(-1, 2).T
        rows = members(self.session, guests, self.state.version)
        return sorted(zip(self.user_ids(guests), self.user_ids(rows), times.tolist(), strict=True))

    def item_ids(self) -> list[str]:
        return [item for (item,) in self.session.fetch(f"SELECT id FROM {schema.items.name} ORDER BY slot")]

    def items_since(self, revision: int) -> list[item_table.CatalogueItem]:
        """The items that appeared or changed after `revision`, in order of index."""
        return item_table.read_since(self.session, self.state.version, revision)

    def vectors_since(self, revision: int) -> Iterator[tuple[Indices, Floats32]]:
        """In parts, the items whose vectors changed after `revision`, and those vectors."""
        if self.state.outdated:
            return iter(())
        return item_table.read_vectors(self.session, item_table.vectors_changed(self.session, revision))

    def described_items(self) -> dict[int, tuple[tuple[str, ...], str]]:
        """The tags and title of each item that has either."""
        return item_table.read_described(self.session)

    def _chunks(self, first: int, end: int) -> Iterator[Ratings]:
        for start in range(first, end, SCAN_ROWS):
            found = pages.read_whole_rows(self.session, start, min(start + SCAN_ROWS, end))
            yield self._in_view(found.ratings(self._marks))

    def _in_view(self, found: Ratings) -> Ratings:
        if self._hidden is None:
            return found
        kept = np.flatnonzero(~self._hidden(found))
        return Ratings._make(column[kept] for column in found)

    def _gather(self, rows: Indices, wanted: Callable[[int, Indices], Mask]) -> Ratings:
        """The ratings in the leaves that are reached by following only `wanted` pages down from the roots."""
        keys = np.unique(rows) << ROW_SHIFT
        levels: list[Ratings] = []
        while len(keys):
            level = pages.read_row_pages(self.session, keys)
            levels.append(level.ratings(self._marks))
            inner = level.inner()
            keys = child_keys(keys[inner, None], np.arange(FANOUT))[level.children(inner)["time"] > 0]
            keys = keys[wanted(len(levels), keys)] if len(keys) else keys
        return self._in_view(concatenate(levels))

    def _sparse(self, rows: Indices, found: Ratings) -> Sparse:
        from scipy.sparse import csr_array

        distinct, which = np.unique(rows, return_inverse=True)
        places = distinct.searchsorted(found.users).astype(np.int32), found.items.astype(np.int32)
        matrix = csr_array((found.values, places), shape=(len(distinct), self.shape[1]))
        return matrix if np.array_equal(distinct, rows) else matrix[which]

    def _check(self, indices: Indices, axis: int) -> Indices:
        checked = np.asarray(indices, np.int64)
        if checked.size and not 0 <= checked.min() <= checked.max() < self.shape[axis]:
            raise InvalidInputError(f"a {('row', 'column')[axis]} index is outside the shape {self.shape}")
        return checked


def _path(rows: Indices, columns: Indices, depth: int) -> Indices:
    """The page at `depth` on the way to each entry."""
    keys = rows << ROW_SHIFT
    for above in range(depth):
        keys = child_keys(keys, digits(columns, above))
    return keys


def concatenate(parts: list[Ratings]) -> Ratings:
    none = np.empty(0, np.int64)
    columns = zip(Ratings(none, none, np.empty(0), none, np.empty(0, np.bool_)), *parts, strict=True)
    return Ratings(*(np.concatenate(column) for column in columns))
