"""Some of the store's items, numbered anew from 0, and a snapshot of only those.

An item keeps its slot in the store for ever. A description and a sampler give a column only to the items that
still matter, so their arrays do not grow with the past.
"""

import math
from collections.abc import Iterator

import numpy as np

from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Floats, Floats32, Indices, with_room
from lensq.store import ids, item_table, schema
from lensq.store.snapshot import SCAN_ROWS, Snapshot, concatenate
from lensq.store.tree import counts
from lensq.store.tree.page_format import Ratings


class SlotColumns:
    """Column j is the item in `slots[j]`. One thread may add columns while others read."""

    def __init__(self, slots: Indices) -> None:
        self.slots = self._room = slots[:0]
        # By slot. The last entry stays -1, and stands for all later slots.
        self._columns = np.full(1, -1, np.int32)
        self.add(slots)

    def __len__(self) -> int:
        return len(self.slots)

    def of(self, slots: Indices) -> Indices:
        """Each slot's column, or -1."""
        return self._columns.take(slots, mode="clip").astype(np.int64)

    def add(self, slots: Indices) -> None:
        known, size = len(self), len(self) + len(slots)
        self._room = with_room(self._room, size, 0)
        self._room[known:size] = slots
        self.slots = self._room[:size]
        self._columns = with_room(self._columns, int(slots.max(initial=0)) + 2, -1)
        self._columns[slots] = np.arange(known, size)

    def leave_empty(self, slots: Indices) -> None:
        """These items keep any column that they have, but nothing is read into it."""
        self._columns[slots[slots < len(self._columns)]] = -1


class NarrowSnapshot(Snapshot):
    """Its rows, log and catalogue have only the items with a column, and name them by that.

    It is for reading whole rows. Norms, single entries and draws are still those of the whole matrix.
    """

    def __init__(self, whole: Snapshot, columns: SlotColumns) -> None:
        super().__init__(whole.session, whole.state._replace(item_slots=len(columns)))
        self.columns, self._whole, self._slots = columns, whole, columns.slots

    def counted(self) -> "NarrowSnapshot":
        """With a state that counts only its own ratings and items."""
        ratings = self._counts("ratings")
        self.state = self.state._replace(ratings=int(ratings.sum()), items=int(np.count_nonzero(ratings)))
        return self

    def ratings(self, rows: Indices | None = None) -> Ratings:
        if rows is None:
            return super().ratings()
        # A few rows at a time, since most of what they hold may be dropped.
        read, distinct = super().ratings, np.unique(rows)
        return concatenate([read(distinct[at : at + SCAN_ROWS]) for at in range(0, len(distinct), SCAN_ROWS)])

    def row_lengths(self, rows: Indices) -> Indices:
        found = np.sort(self.ratings(rows).users)
        return np.asarray(found.searchsorted(rows, "right") - found.searchsorted(rows))

    def sample_distinct_rows(self, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """It draws as many more as it takes to have `count` rows that are not empty here."""
        wanted = math.ceil(count * self._whole.state.ratings / max(self.state.ratings, 1))
        rows, chances = super().sample_distinct_rows(wanted, rng)
        rated = np.flatnonzero(self.row_lengths(rows))
        kept = np.sort(rng.permutation(rated)[:count])
        return rows[kept], chances[kept] * (len(kept) / max(len(rated), 1))

    def recent_events(self, since: int = 0) -> LoggedEvents:
        log = super().recent_events(since)
        columns = self._of(log.items)
        return log._replace(items=columns).select(np.flatnonzero(columns >= 0))

    def popularity(self) -> Indices:
        return self._counts("positive")

    def item_ids(self) -> list[str]:
        return ids.names(self.session, schema.items, self._slots)

    def vectors_since(self, revision: int) -> Iterator[tuple[Indices, Floats32]]:
        slots = item_table.vectors_changed(self.session, revision)
        found = item_table.read_vectors(self.session, slots[self._of(slots) >= 0])
        return ((self._of(slots), vectors) for slots, vectors in found)

    def described_items(self) -> dict[int, tuple[tuple[str, ...], str]]:
        slots = self._slots[self._of(self._slots) >= 0]
        columns = dict(zip(slots.tolist(), self._of(slots).tolist(), strict=True))
        found = item_table.read_described(self.session, list(columns))
        return {columns[slot]: described for slot, described in found.items()}

    def _counts(self, name: str) -> Indices:
        found = counts.read(self.session, self._whole.state.item_slots)[name][self._slots]
        return np.where(self._of(self._slots) >= 0, found, 0).astype(np.int64)

    def _of(self, slots: Indices) -> Indices:
        """A sampler may have added columns since."""
        columns = self.columns.of(slots)
        columns[columns >= len(self._slots)] = -1
        return columns

    def _in_view(self, found: Ratings) -> Ratings:
        columns = self._of(found.items)
        kept = np.flatnonzero(columns >= 0)
        return super()._in_view(Ratings._make(column[kept] for column in found._replace(items=columns)))
