"""`Store`, through which one database is read and written."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np
from msgspec.structs import asdict

from lensq import limits
from lensq.answers import Recorded, Status
from lensq.events.batch import Batch, DeadLetter
from lensq.events.builder import batch_of
from lensq.events.doubts import Doubts, WarningLog
from lensq.events.rules import check_id
from lensq.events.times import now_micros
from lensq.events.types import TypeMap
from lensq.linalg.arrays import Indices
from lensq.requests.checks import check_whole
from lensq.sql.address import open_database
from lensq.store import dead_letters, descriptions, ids, revenue, schema
from lensq.store.descriptions import DescriptionInfo
from lensq.store.item_table import CatalogueItem
from lensq.store.lineage import Join, Lineage, check_era
from lensq.store.person import Person, Wanted, person_join, read_person
from lensq.store.snapshot import Snapshot
from lensq.store.state import State
from lensq.store.transaction import (
    DOUBTS_KEY,
    SELECT_OFFSETS,
    SELECT_SETTING,
    TYPES_KEY,
    Applied,
    Transaction,
)
from lensq.store.tree import pages
from lensq.store.tree.page_format import ROW_SHIFT, Row, row_from
from lensq.store.writing import Writer

_DESCRIPTION = Join(
    f", d.created, d.events, d.summary, (SELECT value FROM {schema.settings.name} WHERE key = 'refusal'), "
    f"(SELECT value FROM {schema.settings.name} WHERE key = '{DOUBTS_KEY}')",
    f"LEFT JOIN {schema.descriptions.name} d ON d.version = s.description",
)


class Store:
    """Ratings in SQLite or Postgres. `db` is a file path, a SQLAlchemy URL or a libpq connection string.

    Any number of threads and processes may share a database. `record`, `snapshot`, `status`, `types`,
    `set_types` and `close` are public; the other methods serve lensq's own parts, and may change. Those that
    take an `era` raise RewoundError if the database has gone back in time since a state of that era.
    """

    def __init__(self, db: str | os.PathLike[str] = "lensq.db", *, create: bool = True) -> None:
        self.database = open_database(db, create=create)
        self.database.busy_tables = schema.BUSY_TABLES
        self.location = self.database.location
        try:
            self._lineage = Lineage(self.database, create=create)
        except BaseException:
            self.close()
            raise
        self._writer = Writer(self.database, self._lineage)
        self._warnings = WarningLog("what was recorded")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Calls that other threads have waiting on the database fail as unavailable."""
        self.database.close()

    def record(self, events: Iterable[Mapping[str, object]], request_id: str | None = None) -> Recorded:
        """Apply all the events, or none if one is bad. A repeat of `request_id` changes nothing."""
        batch = batch_of(events)
        count = batch.size
        request_id = request_id and check_id("request_id", request_id)
        with self.write([batch]) as transaction:
            if request_id and not transaction.claim(request_id, *batch.digests()):
                return Recorded(count, duplicate=True)
            applied = transaction.apply(batch, strict=True)
        self._warnings.note(applied.doubts)
        return Recorded(count, skipped=applied.skipped)

    @contextmanager
    def snapshot(self, exported: str | None = None, *, era: int | None = None) -> Iterator[Snapshot]:
        """The matrix as it is now, or as another snapshot `exported` it, unchanged by later writes."""
        self._lineage.refresh()
        while True:
            with self.database.reading(exported) as session:
                if exported:
                    yield Snapshot(session, self._lineage.read_past(session))
                    return
                if found := self._lineage.try_read(session.fetch):
                    yield Snapshot(session, check_era(found[0], era))
                    return

    def status(self) -> Status:
        now, ((_, created, fitted, text, refusal, doubts),) = self._read(_DESCRIPTION)
        summary = descriptions.parse_summary(text or "{}")
        live = summary.get("live") or {}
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
            late=now.late,
            skipped=now.skipped,
            live_ndcg=live.get("ndcg"),
            trending_ndcg=live.get("trending_ndcg"),
            refusal=refusal or None,
            likes=summary.get("likes"),
            reranker=summary.get("reranker"),
            **asdict(Doubts.from_json(doubts)),
        )

    def apply(self, batch: Batch) -> Applied:
        with self.write([batch]) as transaction:
            return transaction.apply(batch)

    @contextmanager
    def write(
        self,
        batches: Iterable[Batch] | None = None,
        *,
        types: TypeMap | None = None,
        era: int | None = None,
        polite: bool = False,
    ) -> Iterator[Transaction]:
        """A transaction that commits when the block ends without an exception.

        Name the `batches` that it will apply, and on Postgres it locks only their users. Without them it
        holds the common lock throughout. `types` is used for them, and saved. On SQLite a `polite` write
        raises OverdueError rather than keep another writer waiting long.
        """
        types = None if types is None else types.replacing(self.types())
        in_force = cache(self.types) if types is None else lambda: types
        with self._writer.write(batches, in_force, era, polite) as transaction:
            if types is not None:
                transaction.set_types(types)
            yield transaction

    def _read(self, join: Join, *parameters: object) -> tuple[State, list[Any]]:
        self._lineage.refresh()
        return self._lineage.read(self.database.fetch, join, *parameters)

    def state(self) -> State:
        return self._read(Join())[0]

    def read_row(self, user: str, *, liking: bool = False) -> tuple[State, Row]:
        """The user's live ratings and the counters of the same moment, in one statement.

        With `liking`, a sum whose newest event was a dislike is at most 0.
        """
        now, found = self._read(person_join(self.database.dialect), user)
        return now, row_from(b"".join([row[-1] or b"" for row in found]), liking)

    def read_person(self, user: str, wanted: Wanted) -> Person:
        """The row, as `read_row` gives it with `liking`, and whatever else is wanted, in one statement."""
        return read_person(self._read, self.database.dialect, user, wanted)

    def users_from(self, first: int, count: int) -> tuple[list[str], int | None]:
        """The users with a rating among `count` rows from row `first`, and the row to go on from, if any."""
        with self.snapshot() as snapshot:
            session, slots = snapshot.session, snapshot.state.user_slots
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

    def set_types(self, weights: Mapping[str, float], seen: Collection[str] | None = None) -> None:
        """From now on an event adds its type's weight, and only the `seen` types hide an item.

        Without `seen` the saved choice stays. If none was made, all types are seen.
        """
        types = TypeMap(weights, seen).replacing(self.types())
        with self.write() as transaction:
            transaction.set_types(types)

    def set_revenue_days(self, days: int) -> None:
        """Keep the revenue lines of this many days, up to the newest one. 0 keeps none."""
        days = check_whole("the days of revenue", days, 0, limits.MOST_REVENUE_DAYS)
        with self.write() as transaction:
            transaction.set_setting(revenue.DAYS_KEY, str(days))
            revenue.tidy(transaction.session)

    def set_log_size(self, events: int) -> None:
        """Keep about this many of the newest events in the log. 0 empties it and turns it off."""
        events = check_whole("the log's size", events, 0, limits.LOG_EVENTS)
        with self.write() as transaction:
            transaction.state = transaction.state._replace(log_size=events)

    def catalogue_since(self, revision: int, era: int | None = None) -> list[CatalogueItem]:
        """The items that appeared or changed after `revision`, in order of index."""
        with self.snapshot(era=era) as snapshot:
            return snapshot.items_since(revision)

    def popularity(self) -> Indices:
        with self.snapshot() as snapshot:
            return snapshot.popularity()

    def dead_letters(self, limit: int) -> list[tuple[int, DeadLetter]]:
        with self.database.reading() as session:
            return dead_letters.read(session, limit)

    def descriptions(self) -> list[DescriptionInfo]:
        with self.snapshot() as snapshot:
            return descriptions.infos(snapshot.session, snapshot.state.description)
