"""The order of a write, which lets writers of different users go on side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from lensq.events.batch import Batch
from lensq.events.times import now_micros
from lensq.events.types import TypeMap
from lensq.linalg.arrays import Indices
from lensq.sql.database import Database
from lensq.store import ids
from lensq.store.ids import IdCache
from lensq.store.lineage import Lineage, check_era
from lensq.store.people.amending import changes_of
from lensq.store.people.lives import UserChange
from lensq.store.people.tables import windows_of
from lensq.store.transaction import (
    AbandonedError,
    Axis,
    Transaction,
    described,
    events_of,
    shown_to,
    weigh,
)

# How many new ids are numbered under one hold of the common lock.
_IDS_AT_ONCE = 10_000


class Writer:
    def __init__(self, database: Database, lineage: Lineage) -> None:
        self._database, self._lineage = database, lineage
        self._ids: dict[int, dict[Axis, IdCache]] = {}

    @contextmanager
    def write(
        self, batches: Iterable[Batch] | None, types: Callable[[], TypeMap], era: int | None, polite: bool
    ) -> Iterator[Transaction]:
        self._lineage.require_current()
        if batches:
            from lensq.store.tree.rows import warm_kernel

            warm_kernel()
        if batches is None or not self._database.parallel:
            with self._transaction(types, era, polite) as transaction:
                transaction.lock()
                yield transaction
            return

        # 1. Number the new users and items, in short transactions of their own. An id that no rating
        #    follows does no harm.
        begun = check_era(self._lineage.read(self._database.fetch)[0], era)
        era = begun.era
        windows, changes, first = np.empty((0, 3), np.int64), set[UserChange](), begun.logged
        for batch in batches:
            batch, _ = weigh(batch, types)
            self._indices("item", described(batch), era)
            items = self._indices("item", batch.item_ids, era)
            self._indices("user", shown_to(batch.showings), era)
            events = events_of(batch, self._indices("user", batch.user_ids, era), items, first, now_micros())
            users, times = np.append(events.rows, windows[:, [0, 0]]), np.append(events.times, windows[:, 1:])
            windows, first = windows_of(users, times), first + len(batch)
            changes |= changes_of(events)
        while True:
            with self._transaction(types, era, polite) as transaction:
                # 2. Lock all the users at once, in order of index, so that no two writers deadlock.
                if transaction.hold(windows[:, 0].repeat(2), windows[:, 1:].ravel(), changes):
                    # 3. The caller writes their rows. That is most of the work.
                    yield transaction
                    # 4. Under the common lock: the norms, counts, counters and offsets, and the commit.
                    return

    def _indices(self, axis: Axis, names: Sequence[str], era: int) -> Indices:
        found = self._known(era)[axis].find(names)
        if np.count_nonzero(found < 0) > _IDS_AT_ONCE:
            with self._transaction(lambda: TypeMap({}), era, False) as transaction:
                found = transaction.recall(axis, names)
        missing = np.flatnonzero(found < 0)
        for start in range(0, len(missing), _IDS_AT_ONCE):
            part = missing[start : start + _IDS_AT_ONCE]
            with self._transaction(lambda: TypeMap({}), era, False) as transaction:
                found[part] = transaction.indices(axis, ids.pick(names, part))
        return found

    def _known(self, era: int) -> dict[Axis, IdCache]:
        known = self._ids.get(era)
        if known is None:
            known = {"user": IdCache(), "item": IdCache()}
            self._ids = {era: known}
        return known

    @contextmanager
    def _transaction(
        self, types: Callable[[], TypeMap], era: int | None, polite: bool
    ) -> Iterator[Transaction]:
        with suppress(AbandonedError):
            with self._database.writing(polite=polite) as session:
                begun = check_era(self._lineage.read(session.fetch)[0], era)
                transaction = Transaction(session, self._lineage, begun, self._known(begun.era), types)
                yield transaction
                committed = transaction.finish()
            committed()
