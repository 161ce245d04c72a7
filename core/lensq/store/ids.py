"""Ids and their indices in the matrix. An id keeps its index for ever."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
from sqlalchemy import Table

from lensq.linalg.arrays import Indices
from lensq.sql.session import Session

_CACHED_IDS = 1_000_000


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
    """A bounded memory of one table's ids. Threads may share it: the dict only grows, or is replaced."""

    def __init__(self) -> None:
        self._known: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._known)

    def find(self, ids: Sequence[str]) -> Indices:
        """The index of each id, or -1."""
        return _indices(self._known, ids)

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
