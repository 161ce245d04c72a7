"""Turns the store's slots into a catalogue's indices, which are the columns of the description in use."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import numpy as np

from lensq.events.times import now_micros
from lensq.fitting import Description
from lensq.linalg.arrays import Floats32, Indices
from lensq.search.scoring import NO_ITEMS
from lensq.store import CatalogueItem, Row, Snapshot, Store, item_table
from lensq.store.columns import NarrowSnapshot, SlotColumns
from lensq.store.person import Shown

Entries = TypeVar("Entries", Row, Shown)


class CatalogueChanges(NamedTuple):
    """By the catalogue's indices. `added` has the slots of the items that get theirs with these changes."""

    items: list[CatalogueItem]
    vectors: Iterator[tuple[Indices, Floats32]]
    added: Indices = NO_ITEMS


class Numbering:
    """While a description leaves no item out, an index is a slot.

    Otherwise its own items come first, and then those that have appeared or come back since. The retired ones
    have no index, so a sampler neither reads nor holds them.
    """

    def __init__(self, store: Store, era: int, description: Description | None = None) -> None:
        self._store, self._era = store, era
        self._first = None if description is None else description.columns
        self._fitted = 0 if description is None else description.summary.catalogue
        self._columns = None if self._first is None else SlotColumns(NO_ITEMS)

    def suits(self, description: Description | None) -> bool:
        if self._columns is None or description is None:
            return self._columns is None and (description is None or description.columns is None)
        return description.columns is not None and description.is_numbered_as(self._columns.slots)

    def translate(self, entries: Entries) -> Entries:
        """A row or showings from the store, without the retired items."""
        if self._columns is None:
            return entries
        indices = self._columns.of(entries.items)
        kept = np.flatnonzero(indices >= 0)
        return type(entries)._make(column[kept] for column in entries._replace(items=indices))

    @contextmanager
    def snapshot(self) -> Iterator[Snapshot]:
        """Of the store, with the catalogue's indices for columns."""
        with self._store.snapshot(era=self._era) as whole:
            yield whole if self._columns is None else NarrowSnapshot(whole, self._columns)

    def retired(self, ids: Sequence[str]) -> dict[str, str]:
        """Of distinct ids that have no index, those that the store has, with "deleted" or "expired"."""
        if self._columns is None or not ids:
            return {}
        with self._store.snapshot(era=self._era) as whole:
            found = item_table.read_by(whole.session, whole.state.version, "id", ids)
        # An item that is newer than the request has no index yet either.
        ended = (each for each in found if each.deleted or each.expires <= now_micros() or not each.listed)
        return {each.item: "deleted" if each.deleted else "expired" for each in ended}

    def changes(self, whole: Snapshot, revision: int) -> CatalogueChanges:
        """What has changed after `revision`. Call `admit` once the catalogue has room for it."""
        if self._columns is None or self._first is None:
            return CatalogueChanges(whole.items_since(revision), whole.vectors_since(revision))
        session, since, now = whole.session, max(revision, self._fitted), now_micros()
        fitted = [] if len(self._columns) else self._first.tolist()
        items = item_table.read_by(session, whole.state.version, "slot", fitted)
        indices, added = {slot: index for index, slot in enumerate(fitted)}, list(fitted)
        changed = [each for each in whole.items_since(since) if each.index not in indices]
        known = self._columns.of(np.array([each.index for each in changed], np.int64))
        for each, index in zip(changed, known.tolist(), strict=True):
            if index < 0 and not each.deleted and each.expires > now:
                index = len(self._columns) + len(added)
                added.append(each.index)
            if index >= 0:
                indices[each.index] = index
                items.append(each)
        # An item that comes back may have a vector from long ago.
        embedded = np.union1d(item_table.vectors_changed(session, since), np.array(added, np.int64))
        found = item_table.read_vectors(session, embedded[np.isin(embedded, list(indices))])
        return CatalogueChanges(
            [each._replace(index=indices[each.index]) for each in items],
            ((np.array([indices[slot] for slot in slots.tolist()]), vectors) for slots, vectors in found),
            np.array(added, np.int64),
        )

    def admit(self, changes: CatalogueChanges) -> None:
        if self._columns is not None:
            self._columns.add(changes.added)
