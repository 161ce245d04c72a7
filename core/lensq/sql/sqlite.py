"""SQLite, where one write runs at a time, and a long one can be made to give way."""

import sqlite3
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from lensq.errors import (
    AccessError,
    InvalidInputError,
    LensqError,
    NotFoundError,
    StoreError,
    UnavailableError,
)
from lensq.sql.database import Database
from lensq.sql.errors import OverdueError
from lensq.sql.session import Session

_SETUP = (
    "PRAGMA page_size = 8192",
    "PRAGMA synchronous = FULL",
    "PRAGMA secure_delete = ON",
    "PRAGMA cache_size = -8192",
    f"PRAGMA journal_size_limit = {64 * 2**20}",
)
_PASSING = {sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR}
# How long a polite write may keep the lock from a writer that waits.
TURN_SECONDS = 0.25
_POLL_SECONDS = 0.002
# A writer that waits touches a file at each poll. One that has not for this long has stopped waiting.
_KNOCK_SECONDS = 0.05
_NO_SHARING = "sharing a snapshot with other processes needs Postgres"


class _Session(Session):
    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        rows: list[Any] = self.driver.execute(sql, parameters).fetchall()
        return rows

    def run(self, sql: str, *parameters: object) -> int:
        return int(self.driver.execute(sql, parameters).rowcount)

    def fetch_each(self, sql: str, keys: Sequence[Sequence[int]]) -> list[Any]:
        return [row for key in keys for row in self.driver.execute(sql, key)]

    def delete_each(self, table: sa.Table, columns: Sequence[str], keys: Sequence[Sequence[int]]) -> None:
        same = " AND ".join(f"{name} = ?" for name in columns)
        self.driver.executemany(f"DELETE FROM {table.name} WHERE {same}", keys)

    def _step(self, table: sa.Table, source: str, target: str) -> str:
        return f"SELECT t.{target} FROM way CROSS JOIN {table.name} t WHERE t.{source} = way.key"

    def export_snapshot(self) -> str:
        raise InvalidInputError(_NO_SHARING)

    def _among(self, kind: str) -> str:
        return "IN (SELECT value FROM json_each(?))"

    def _as_list(self, column: str) -> str:
        return f"json_group_array({column})"

    def _insert_rows(self, table: sa.Table, columns: dict[str, Sequence[Any]], conflict: str) -> None:
        sql = f"INSERT INTO {table.name} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        self.driver.executemany(f"{sql} {conflict}", zip(*columns.values(), strict=True))


class Sqlite(Database):
    parallel = False

    def __init__(self, location: str, *, create: bool) -> None:
        path = Path(location).absolute()
        if path.is_dir():
            raise InvalidInputError(f"{location} is a folder; db must name a file")
        if not create and not path.exists():
            raise NotFoundError(
                f"there is no database at {location}: run `lensq import`, or name one with --db"
            )
        if not path.parent.is_dir():
            raise InvalidInputError(f"cannot create {location}: there is no folder {Path(location).parent}")
        super().__init__(str(path), location, "sqlite")
        self._door = Path(f"{path.resolve()}-wait")

    def _connect(self) -> sqlite3.Connection:
        driver = sqlite3.connect(self.address, timeout=self.lock_wait, check_same_thread=False)
        for statement in _SETUP:
            driver.execute(statement)
        return driver

    def _session(self, connection: sa.Connection) -> Session:
        return _Session(connection)

    def set_up(self) -> None:
        # SQLite does not wait for this lock by itself, and services often start together.
        with self.session() as session:
            self._insist(session, "PRAGMA journal_mode = WAL", knock=False)

    def scrub(self) -> bool:
        # A page keeps copies of rows that have moved out of it, so only a new file is sure to be clean.
        with self.session() as session:
            self._insist(session, "VACUUM", knock=True)
            return not session.fetch("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]

    def _begin_read(self, session: Session, exported: str | None) -> None:
        if exported:
            raise InvalidInputError(_NO_SHARING)
        session.run("BEGIN")

    def _begin_write(self, session: Session, polite: bool) -> None:
        if polite:
            deadline = time.monotonic() + TURN_SECONDS
            while self._someone_waits() and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        self._insist(session, "BEGIN IMMEDIATE", knock=not polite)
        if not polite:
            with suppress(OSError):
                self._door.unlink()
        turn_ends = time.monotonic() + TURN_SECONDS

        def give_way() -> None:
            if time.monotonic() > turn_ends and self._someone_waits():
                raise OverdueError(f"a long write to {self.location} gave way to another")

        session.give_way = give_way if polite else None

    def _insist(self, session: Session, sql: str, *, knock: bool) -> None:
        """SQLite's own wait sleeps ever longer, and so misses the gaps between another writer's batches."""
        deadline, closings = time.monotonic() + self.lock_wait, self.closings
        session.fetch("PRAGMA busy_timeout = 0")
        while True:
            try:
                session.fetch(sql)
                break
            except sqlite3.OperationalError as error:
                busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
                if not busy or time.monotonic() > deadline or closings != self.closings:
                    raise
            if knock:
                with suppress(OSError):
                    self._door.touch()
            time.sleep(_POLL_SECONDS)
        session.fetch(f"PRAGMA busy_timeout = {round(1000 * self.lock_wait)}")

    def _someone_waits(self) -> bool:
        try:
            return abs(time.time() - self._door.stat().st_mtime) < _KNOCK_SECONDS
        except OSError:
            return False

    def _explain(self, cause: Exception) -> type[LensqError]:
        code = getattr(cause, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_READONLY:
            return AccessError
        return UnavailableError if code in _PASSING else StoreError
