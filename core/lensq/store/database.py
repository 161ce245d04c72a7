"""Connections, transactions and errors. All that differs between SQLite and Postgres is here."""

import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
import sqlalchemy as sa

from lensq.errors import InvalidInputError, LensqError, NotFoundError, StoreError, UnavailableError

LOCK_WAIT_SECONDS = 15
# Postgres ends the transaction of a writer that froze while it held the lock.
_FROZEN_WRITER_SECONDS = 30
_WRITE_LOCK = int.from_bytes(b"lensq")

_SQLITE_SETUP = (
    "PRAGMA page_size = 8192",
    "PRAGMA synchronous = FULL",
    "PRAGMA cache_size = -8192",
    f"PRAGMA journal_size_limit = {64 * 2**20}",
)
# Every query here goes by key. Without this, a plan made while a table was small goes on scanning it.
_POSTGRES_SETUP = ("SET enable_seqscan = off", "SET jit = off", "SET client_encoding = 'UTF8'")
_SQLITE_PASSING = {sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR}


class Session:
    """One connection. Hot paths use `fetch` and `upsert`, which cost far less a row than `connection`."""

    def __init__(self, connection: sa.Connection) -> None:
        self.connection = connection
        self._postgres = connection.dialect.name == "postgresql"
        self._driver: Any = connection.connection.driver_connection

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        return _fetch(self._driver, self._postgres, sql, parameters)

    def run(self, sql: str) -> None:
        self._driver.execute(sql)

    def fetch_by(self, table: sa.Table, columns: str, key: str, wanted: Sequence[int | str]) -> list[Any]:
        """The rows whose `key` is in `wanted`, in no order. The list travels as one JSON parameter."""
        if not wanted:
            return []
        if self._postgres:
            kind = "text" if isinstance(wanted[0], str) else "bigint"
            listed = f"= ANY(ARRAY(SELECT json_array_elements_text(?::json)::{kind}))"
        else:
            listed = "IN (SELECT value FROM json_each(?))"
        sql = f"SELECT {columns} FROM {table.name} WHERE {key} {listed}"
        return self.fetch(sql, msgspec.json.encode(wanted).decode())

    def insert(self, table: sa.Table, **columns: Sequence[Any]) -> None:
        self._insert(table, columns, "")

    def upsert(self, table: sa.Table, **columns: Sequence[Any]) -> None:
        """Insert or replace by the first column, whose values must be distinct."""
        key, *rest = columns
        changes = ", ".join(f"{name} = excluded.{name}" for name in rest)
        self._insert(table, columns, f"ON CONFLICT ({key}) DO UPDATE SET {changes}")

    def _insert(self, table: sa.Table, columns: dict[str, Sequence[Any]], conflict: str) -> None:
        head = f"INSERT INTO {table.name} ({', '.join(columns)})"
        if not all(columns.values()):
            return
        if self._postgres:
            kinds = (table.c[name].type.compile(self.connection.dialect).split()[0] for name in columns)
            arrays = ", ".join(f"%b::{kind}[]" for kind in kinds)
            self._driver.execute(f"{head} SELECT * FROM unnest({arrays}) {conflict}", list(columns.values()))
        else:
            sql = f"{head} VALUES ({', '.join('?' * len(columns))}) {conflict}"
            self._driver.executemany(sql, zip(*columns.values(), strict=True))

    def export_snapshot(self) -> str:
        if not self._postgres:
            raise InvalidInputError("sharing a snapshot with other processes needs Postgres")
        return str(self.fetch("SELECT pg_export_snapshot()")[0][0])

    def has_table(self, name: str) -> bool:
        return sa.inspect(self.connection).has_table(name)


class Database:
    def __init__(self, db: str | os.PathLike[str], *, create: bool) -> None:
        url = _parse(db)
        self._postgres = url.get_backend_name() == "postgresql"
        options: dict[str, object]
        if self._postgres:
            self.location = url.set(drivername="postgresql", query={}).render_as_string(hide_password=True)
            options = {} if "connect_timeout" in url.query else {"connect_timeout": 10}
        else:
            self.location = str(url.database)
            _check_file(Path(self.location), create)
            options = {"timeout": LOCK_WAIT_SECONDS, "check_same_thread": False}
        # Transactions are begun by hand below, so a lone read costs one round trip.
        self._engine = sa.create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            connect_args=options,
            pool_size=32,
            max_overflow=-1,
            pool_use_lifo=True,
            pool_reset_on_return=None,
            hide_parameters=True,
        )
        # Kept out of the pool between lone reads, since a checkout costs as much as reading a row.
        self._idle: list[sa.PoolProxiedConnection] = []
        self._errors = (sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error)
        sa.event.listen(self._engine, "connect", self._set_up)

    def _set_up(self, driver: Any, _record: object) -> None:
        for statement in _POSTGRES_SETUP if self._postgres else _SQLITE_SETUP:
            driver.execute(statement)

    def close(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()
        self._engine.dispose()

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        """One read, with the least overhead. A connection that died while idle is replaced."""
        try:
            return self._fetch_once(sql, parameters)
        except UnavailableError:
            if not self._postgres:
                raise
            return self._fetch_once(sql, parameters)

    def _fetch_once(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        try:
            try:
                pooled = self._idle.pop()
            except IndexError:
                pooled = self._engine.raw_connection()
            try:
                rows = _fetch(pooled.driver_connection, self._postgres, sql, parameters)
            except BaseException:
                pooled.invalidate()
                raise
        except self._errors as error:
            raise self._translate(error) from error
        self._idle.append(pooled)
        return rows

    @contextmanager
    def session(self) -> Iterator[Session]:
        try:
            with self._engine.connect() as connection:
                session = Session(connection)
                try:
                    yield session
                except BaseException:
                    # Closing the connection rolls back whatever it had begun, even if it is broken.
                    connection.invalidate()
                    raise
        except self._errors as error:
            raise self._translate(error) from error

    def reading(self) -> AbstractContextManager[Session]:
        """A transaction that sees one moment, and blocks no writer."""
        return self._transaction(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" if self._postgres else "BEGIN"
        )

    def writing(self) -> AbstractContextManager[Session]:
        """A transaction that holds the one write lock."""
        if not self._postgres:
            return self._transaction("BEGIN IMMEDIATE")
        return self._transaction(
            "BEGIN ISOLATION LEVEL READ COMMITTED;"
            f"SET LOCAL lock_timeout = '{LOCK_WAIT_SECONDS}s';"
            f"SET LOCAL idle_in_transaction_session_timeout = '{_FROZEN_WRITER_SECONDS}s';"
            f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
        )

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Session]:
        with self.session() as session:
            session.run(begin)
            yield session
            session.run("COMMIT")

    def use_write_ahead_log(self) -> None:
        if self._postgres:
            return
        # SQLite does not wait for this lock by itself, and services often start together.
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while time.monotonic() < deadline:
            with suppress(UnavailableError):
                self.fetch("PRAGMA journal_mode = WAL")
                return
            time.sleep(0.05)
        self.fetch("PRAGMA journal_mode = WAL")

    def _translate(self, error: Exception) -> LensqError:
        cause = getattr(error, "orig", error)
        if self._postgres:
            # Class 42 is a wrong schema or missing rights, and XX is corruption.
            passing = (getattr(cause, "sqlstate", None) or "")[:2] not in ("22", "23", "42", "XX")
            # After a restart every pooled connection is as dead as this one.
            self.close()
        else:
            passing = getattr(cause, "sqlite_errorcode", 0) & 0xFF in _SQLITE_PASSING
        reason = str(cause).strip().partition("\n")[0]
        return (UnavailableError if passing else StoreError)(f"cannot use {self.location}: {reason}")


def _fetch(driver: Any, postgres: bool, sql: str, parameters: Sequence[object]) -> list[Any]:
    if postgres:
        cursor = driver.execute(sql.replace("?", "%s"), parameters, binary=True)
    else:
        cursor = driver.execute(sql, parameters)
    rows: list[Any] = cursor.fetchall() if not postgres or cursor.pgresult.nfields else []
    return rows


def _parse(db: str | os.PathLike[str]) -> sa.URL:
    text = os.fspath(db)
    try:
        url = sa.make_url(text) if "://" in text else sa.URL.create("sqlite", database=text)
    except (sa.exc.ArgumentError, ValueError):
        # The text is not repeated, since it may hold a password.
        raise InvalidInputError(
            "db is not a valid URL; write it as postgresql://user:password@host/name"
        ) from None
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql"):
        if "@" in (url.host or ""):
            raise InvalidInputError("db is not a valid URL; write an @ in the password as %40")
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise InvalidInputError(f"db must be a file path, or a sqlite or postgresql URL, not {backend}")
    if url.database in (None, "", ":memory:"):
        raise InvalidInputError(
            "db must name a file: snapshots need a database that two connections can open"
        )
    return url.set(drivername="sqlite", database=os.path.expanduser(str(url.database)))


def _check_file(path: Path, create: bool) -> None:
    if path.is_dir():
        raise InvalidInputError(f"{path} is a folder; db must name a file")
    if not create and not path.exists():
        raise NotFoundError(f"there is no database at {path}: run `lensq import`, or name one with --db")
    if not path.parent.is_dir():
        raise InvalidInputError(f"cannot create {path}: there is no folder {path.parent}")
