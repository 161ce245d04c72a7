"""Ids and their indices in the matrix. An id keeps its index for ever."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
from sqlalchemy import Table

from lensq.arrays import Indices
from lensq.store.database import Session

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
    """A writer's bounded memory of one table's ids. It must be cleared when a transaction fails."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._known: dict[str, int] = {}

    def clear(self) -> None:
        self._known = {}

    def assign(self, session: Session, ids: Sequence[str], slots: int, **extra: int) -> tuple[Indices, int]:
        """The indices of distinct `ids`, and how many were new. New ones are numbered from `slots`."""
        indices = _indices(self._known, ids)
        missed = np.flatnonzero(indices < 0)
        asked = [ids[position] for position in missed.tolist()]
        if len(self._known) < slots:
            indices[missed] = look_up(session, self._table, asked)

        new = np.flatnonzero(indices < 0)
        indices[new] = slots + np.arange(len(new))
        constants = {name: [value] * len(new) for name, value in extra.items()}
        session.insert(
            self._table, slot=indices[new].tolist(), id=[ids[at] for at in new.tolist()], **constants
        )

        if len(self._known) + len(asked) > _CACHED_IDS:
            self.clear()
        self._known.update(zip(asked[:_CACHED_IDS], indices[missed].tolist(), strict=False))
        return indices, len(new)
