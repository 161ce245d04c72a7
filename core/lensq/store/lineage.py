"""Reads the state, and notices when a failover or a restore has rewound the database.

Counters cannot show that once they have caught up again. So each commit is marked with its number and its
writer's random id, and a table holds each writer's latest number. A writer that finds its own last commit
missing takes a new id. So commit n of writer w is in a database's past exactly when the table has n or more
for w. Each read of the state asks this of the newest commit seen so far, and a "no" begins a new era.
"""

import secrets
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

from lensq.errors import UnavailableError
from lensq.sql.database import Database
from lensq.sql.errors import RewoundError
from lensq.sql.session import Session
from lensq.store import migrations, schema, state
from lensq.store.people.tables import CHAINED_MEMBER
from lensq.store.state import State

# A reader that sleeps while this many writers come and go takes that for a rewind, which is safe.
KEPT_WRITERS = 10_000
_WRITERS = schema.writers.name
# The columns of the state that each older schema added.
_ADDED_IN = {
    1: "events users items ratings rejected user_slots item_slots catalogue last_dead_letter "
    "description pinned",
    2: "late skipped erasures commits writer",
    3: "logged log_size showings placements",
}


class Join(NamedTuple):
    """More to read in the same statement as the state, which is `s`."""

    columns: str = ""
    joins: str = ""


_NOTHING = Join()


class _Mark(NamedTuple):
    writer: int
    commits: int
    era: int


class Lineage:
    def __init__(self, database: Database, *, create: bool) -> None:
        self._database = database
        self._outdated = migrations.prepare(database, create=create)
        self._newest = _Mark(0, -1, 0)
        self._lock = threading.Lock()
        # This writer's id, and the number of the last commit that it tried.
        self._own = 0, 0

    def refresh(self) -> None:
        """Before a read: notice that someone else has migrated the database."""
        if self._outdated:
            self._outdated = migrations.older_version(self._database)

    def require_current(self) -> None:
        """Before a write."""
        if self._outdated:
            migrations.upgrade(self._database)
            self._outdated = None

    def read(
        self, fetch: Callable[..., list[Any]], join: Join = _NOTHING, *parameters: object
    ) -> tuple[State, list[Any]]:
        """The state as it is now, and the rows of the statement."""
        while not (found := self.try_read(fetch, join, *parameters)):
            pass
        return found

    def try_read(
        self, fetch: Callable[..., list[Any]], join: Join = _NOTHING, *parameters: object
    ) -> tuple[State, list[Any]] | None:
        """None if another thread's read overtook this one, which must be made again at a later moment."""
        known = self._newest
        rows = self._fetch(fetch, join, known.writer, *parameters)
        found, mark = _parse(rows[0][0], known)
        return (found, rows) if self._admit(known, mark) else None

    def read_past(self, session: Session) -> State:
        """The state in another process's snapshot, which says nothing of what this one has seen."""
        return _parse(self._fetch(session.fetch, _NOTHING, 0)[0][0], _Mark(0, -1, self._newest.era))[0]

    def _fetch(self, fetch: Callable[..., list[Any]], join: Join, *parameters: object) -> list[Any]:
        outdated = self._outdated
        try:
            rows = fetch(_statement(join, outdated), *parameters)
        except Exception as error:
            if not self._database.is_lasting(error) or outdated == (
                found := migrations.older_version(self._database)
            ):
                raise
            # The backup that was restored is from before the upgrade.
            self._outdated, rows = found, []
        if not rows:
            raise UnavailableError(f"cannot use {self._database.location}: it is being restored")
        return rows

    def _admit(self, known: _Mark, found: _Mark) -> bool:
        """Take in a commit that was compared with `known`. False if that no longer settles its era."""
        if found == known:
            return True
        with self._lock:
            newest = self._newest
            # One writer's commits form one line, so either of two tells of the other.
            same_line = (found.writer, found.era) == (newest.writer, newest.era)
            if newest == known or (same_line and found.commits > newest.commits):
                self._newest = found
            return newest == known or same_line

    def stamp(self, session: Session, after: State) -> State:
        """Mark the commit that is about to be made. The caller holds the common lock."""
        (writer, last), number = self._own, after.commits + 1
        update = f"UPDATE {_WRITERS} SET commits = ? WHERE id = ? AND commits = ?"
        if not session.run(update, number, writer, last):
            writer = 1 + secrets.randbits(62)
            session.insert(schema.writers, id=[writer], commits=[number])
            oldest = f"SELECT commits FROM {_WRITERS} ORDER BY commits DESC LIMIT 1 OFFSET {KEPT_WRITERS}"
            session.run(f"DELETE FROM {_WRITERS} WHERE commits <= ({oldest})")
        self._own = writer, number
        return after._replace(writer=writer, commits=number)

    def committed(self, before: State, after: State) -> bool:
        """Take in our own commit. Only if this is true will its loss be noticed."""
        return self._admit(_mark(before), _mark(after))


def check_era(found: State, era: int | None) -> State:
    if era not in (None, found.era):
        raise RewoundError("the database went back in time, by a failover or a restore")
    return found


def _mark(found: State) -> _Mark:
    return _Mark(found.writer, found.commits, found.era)


@lru_cache(maxsize=8)
def _parse(text: str, known: _Mark) -> tuple[State, _Mark]:
    """Every answer reads the state, and it is the same until the next commit."""
    *numbers, reached = map(int, text.split())
    found = state.parse(numbers, known.era + (reached < known.commits))
    return found, _mark(found)


@cache
def _statement(join: Join, outdated: str | None) -> str:
    reached = f"coalesce((SELECT commits FROM {_WRITERS} WHERE id = ?), -1)"
    select = f"SELECT {state.AS_TEXT} || ' ' || {reached}{join.columns}"
    if not outdated:
        return f"{select} FROM {schema.state.name} s {join.joins} WHERE s.id = 1"
    joins = join.joins.replace(CHAINED_MEMBER, "NULL")
    return f"{_guise(int(outdated))}{select} FROM outdated s {joins} WHERE s.id = 1"


def _guise(version: int) -> str:
    """An older schema in the guise of the current one. The counters that it lacks are 0."""
    columns = dict.fromkeys(State._fields[:-1], "0") | {"version": str(version), "commits": "catalogue"}
    columns |= {name: name for each in range(1, version + 1) for name in _ADDED_IN[each].split()}
    source = f"FROM {schema.state.name}"
    tables = [f"outdated AS (SELECT id, {', '.join(f'{a} AS {b}' for b, a in columns.items())} {source})"]
    if version == 1:
        tables.append(f"{_WRITERS} AS (SELECT 0 AS id, catalogue AS commits {source})")
        tables.append(f"{schema.links.name} AS (SELECT -1 AS slot, -1 AS member)")
    if version < 3:
        nobody = "SELECT -1 AS slot, 0 AS time, 0 AS variant, 0 AS answer, CAST(NULL AS bytea) AS items"
        tables += [f"{table.name} AS ({nobody})" for table in (schema.showings, schema.exposures)]
    return f"WITH {', '.join(tables)} "
