"""Ids and their indices in the matrix. An id keeps its index for ever."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from sqlalchemy import Table

from lensq.errors import StoreError
from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store.packed_ids import PackedIds

_CACHED_IDS = 1_000_000
# To read every id costs as much as to look up a sixteenth of them, and later batches then look up none.
_PACK_SHARE, _PACK_LEAST = 1 / 32, 10_000
_PACKED_BYTES, _PACKED_AT_ONCE = 256 * 2**20, 100_000


def look_up(session: Session, table: Table, ids: Sequence[str]) -> Indices:
    """The index of each id, or -1."""
    return _indices(dict(session.fetch_by(table, "id, slot", "id", list(ids))), ids)


def names(session: Session, table: Table, indices: Indices) -> list[str]:
    wanted = indices.tolist()
    found = dict(session.fetch_by(table, "slot, id", "slot", wanted))
    return [found[index] for index in wanted]


def _indices(known: dict[str, int], ids: Sequence[str]) -> Indices:
    return np.fromiter(map(known.get, ids, repeat(-1)), np.int64, len(ids))


class IdCache:
    """A bounded memory of one table's ids. Threads may share it: each part only grows, or is replaced.

    A dict has the ids that were met lately. A backlog also gets a packed copy of the table's first ids.
    """

    def __init__(self) -> None:
        self._known: dict[str, int] = {}
        self._packed = PackedIds()

    def __len__(self) -> int:
        return len(self._known)

    def find(self, ids: Sequence[str]) -> Indices:
        """The index of each id, or -1."""
        if not (packed := self._packed):
            return _indices(self._known, ids)
        found = packed.find(ids)
        missing = np.flatnonzero(found < 0)
        found[missing] = _indices(self._known, pick(ids, missing))
        return found

    def should_pack(self, missed: int, slots: int) -> bool:
        """Whether to call `pack`, after `find` has missed so many ids of a table with `slots` of them."""
        lacking = slots - max(len(self), len(self._packed))
        worthwhile = min(missed, lacking) >= max(_PACK_LEAST, slots * _PACK_SHARE)
        return worthwhile and self._packed.nbytes < _PACKED_BYTES

    def pack(self, session: Session, table: Table, slots: int) -> None:
        """Extend the packed copy to the first `slots` ids, all of which must be committed."""
        packed = self._packed

        def parts() -> Iterator[list[str]]:
            size = packed.nbytes
            for first in range(len(packed), slots, _PACKED_AT_ONCE):
                end = min(first + _PACKED_AT_ONCE, slots)
                part = session.fetch_span(table, "id", "slot", first, end)
                if len(part) != end - first:
                    raise StoreError(f"{table.name} lacks some of its ids: restore a backup")
                yield part
                if (size := size + sum(map(len, part)) + PackedIds.OVERHEAD * len(part)) >= _PACKED_BYTES:
                    return

        self._packed = PackedIds(parts(), packed)

    def learn(self, ids: Sequence[str], indices: Indices) -> None:
        self._take(dict(zip(ids[:_CACHED_IDS], indices.tolist(), strict=False)))

    def absorb(self, other: "IdCache") -> None:
        self._take(other._known)

    def _take(self, more: dict[str, int]) -> None:
        if len(self._known) + len(more) > _CACHED_IDS:
            self._known = {}
        self._known.update(more)


def pick(ids: Sequence[str], positions: Indices) -> list[str]:
    return [ids[position] for position in positions.tolist()]
