"""The store: the way in to one database."""

import hashlib
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self

import numpy as np

from lensq.answers import Recorded, Status
from lensq.arrays import Indices
from lensq.errors import UnavailableError
from lensq.events.batch import Batch, DeadLetter
from lensq.events.decode import batch_of
from lensq.events.rules import check_id
from lensq.events.times import now_micros
from lensq.events.types import TypeMap
from lensq.store import catalogue, dead_letters, descriptions, ids, migrations, pages, schema, state
from lensq.store.catalogue import CatalogueItem
from lensq.store.database import LOCK_WAIT_SECONDS, Database
from lensq.store.descriptions import DescriptionInfo
from lensq.store.ids import IdCache
from lensq.store.layout import CELL, NODE_MASK, ROW_SHIFT, Row, is_rating, row_of
from lensq.store.snapshot import Snapshot
from lensq.store.state import State
from lensq.store.transaction import SELECT_OFFSETS, SELECT_SETTING, TYPES_KEY, Transaction

_READ_ROW = (
    f"SELECT {state.AS_TEXT}, p.data FROM {schema.state.name} s "
    f"LEFT JOIN {schema.users.name} u ON u.id = ? "
    f"LEFT JOIN {schema.row_pages.name} p "
    f"ON p.key BETWEEN u.slot << {ROW_SHIFT} AND (u.slot << {ROW_SHIFT}) + {NODE_MASK} WHERE s.id = 1"
)
_READ_STATUS = (
    f"SELECT {state.COLUMNS}, d.created, d.events FROM {schema.state.name} s "
    f"LEFT JOIN {schema.descriptions.name} d ON d.version = s.description WHERE s.id = 1"
)


class Store:
    """Ratings in SQLite or Postgres. `db` is a file path or a SQLAlchemy URL.

    Any number of threads and processes may share a database. `record`, `snapshot`, `status` and `close`
    are public; the other methods serve lensq's own parts, and may change.
    """

    def __init__(self, db: str | os.PathLike[str] = "lensq.db", *, create: bool = True) -> None:
        self.database = Database(db, create=create)
        self.location = self.database.location
        try:
            migrations.prepare(self.database, create=create)
        except BaseException:
            self.close()
            raise
        self._writer = threading.Lock()
        self._ids = IdCache(schema.users), IdCache(schema.items)
        self._last_written: State | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    def record(self, events: Iterable[Mapping[str, object]], request_id: str | None = None) -> Recorded:
        """Apply all the events, or none if one is bad. A repeat of `request_id` changes nothing."""
        batch = batch_of(events)
        count = len(batch) + len(batch.catalogue)
        with self.write() as transaction:
            if request_id and not transaction.claim(check_id("request_id", request_id), _digest(batch)):
                return Recorded(count, duplicate=True)
            transaction.apply(batch, strict=True)
        return Recorded(count)

    @contextmanager
    def snapshot(self, exported: str | None = None) -> Iterator[Snapshot]:
        """The matrix as it is now, unchanged by the writes that go on meanwhile."""
        with self.database.reading() as session:
            if exported:
                session.run(f"SET TRANSACTION SNAPSHOT '{exported}'")
            yield Snapshot(session)

    def status(self) -> Status:
        (row,) = self.database.fetch(_READ_STATUS)
        now, (created, fitted) = State.from_sql(row), row[-2:]
        return Status(
            users=now.users,
            items=now.items,
            ratings=now.ratings,
            rejected=now.rejected,
            events=now.events,
            description=now.description,
            description_age_seconds=None if created is None else max(0.0, (now_micros() - created) / 1e6),
            events_since_refit=now.events - (fitted or 0),
            pinned=now.pinned,
        )

    def apply(self, batch: Batch) -> None:
        with self.write() as transaction:
            transaction.apply(batch)

    @contextmanager
    def write(self) -> Iterator[Transaction]:
        """Take the write lock, and commit when the block ends without an exception."""
        if not self._writer.acquire(timeout=LOCK_WAIT_SECONDS):
            raise UnavailableError(f"cannot use {self.location}: another write holds the lock")
        try:
            # Until this commit is known to have happened, the cached ids are not to be trusted.
            last, self._last_written = self._last_written, None
            with self.database.writing() as session:
                before = state.read_state(session)
                # Someone else's events may be a replay onto a restored backup, which numbers ids afresh.
                if last is None or (before.events, before.catalogue) != (last.events, last.catalogue):
                    for cache in self._ids:
                        cache.clear()
                transaction = Transaction(session, before, *self._ids)
                yield transaction
                if transaction.state != before:
                    state.write_state(session, transaction.state)
            self._last_written = transaction.state
        finally:
            self._writer.release()

    def state(self) -> State:
        return State.from_sql(self.database.fetch(state.SELECT)[0])

    def read_row(self, user: str) -> tuple[State, Row]:
        """The user's live ratings and the counters of the same moment, in one statement."""
        found = self.database.fetch(_READ_ROW, user)
        cells = np.frombuffer(b"".join([row[-1] or b"" for row in found]), CELL)
        return State.from_text(found[0][0]), row_of(cells, is_rating(cells))

    def users_from(self, first: int, count: int) -> tuple[list[str], int | None]:
        """The users with a rating among `count` rows from row `first`, and the row to go on from, if any."""
        with self.database.reading() as session:
            slots = state.read_state(session).user_slots
            rows = np.arange(min(first, slots), min(first + count, slots))
            rated = pages.read_row_pages(session, rows << ROW_SHIFT).counts() > 0
            return ids.names(
                session, schema.users, rows[rated]
            ), first + count if first + count < slots else None

    def offsets(self, topic: str) -> dict[int, int]:
        return dict(self.database.fetch(SELECT_OFFSETS, topic))

    def setting(self, key: str) -> str | None:
        return next((value for (value,) in self.database.fetch(SELECT_SETTING, key)), None)

    def types(self) -> TypeMap:
        """The saved map of event types. It is empty if there is none."""
        return TypeMap.from_json(self.setting(TYPES_KEY))

    def catalogue_since(self, revision: int) -> list[CatalogueItem]:
        """The items that appeared or changed after `revision`, in order of index."""
        return catalogue.read_since(self.database, revision)

    def popularity(self) -> Indices:
        with self.snapshot() as snapshot:
            return snapshot.popularity()

    def dead_letters(self, limit: int) -> list[tuple[int, DeadLetter]]:
        with self.database.session() as session:
            return dead_letters.read(session, limit)

    def descriptions(self) -> list[DescriptionInfo]:
        with self.database.reading() as session:
            return descriptions.infos(session, state.read_state(session).description)


def _digest(batch: Batch) -> bytes:
    # Times are left out: an event without one is stamped anew on each attempt.
    digest = hashlib.sha256(repr((batch.user_ids, batch.item_ids, batch.catalogue)).encode())
    for column in (batch.ops, batch.users, batch.items, batch.values):
        digest.update(column.tobytes())
    return digest.digest()[:16]
