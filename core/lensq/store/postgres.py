"""Postgres as it is hosted: behind a pooler, on several hosts, and over a network that may fall silent."""

import re
import threading
import time
import zlib
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict

from lensq.errors import AccessError, InvalidInputError, LensqError, StoreError, UnavailableError
from lensq.store.database import Database, Use, configured
from lensq.store.errors import OverdueError, ReadOnlyError
from lensq.store.session import Session
from lensq.store.vacuum import Vacuum

_COMMON_LOCK = int.from_bytes(b"lensq")
_NAME_LOCKS = int.from_bytes(b"lens")
# By SQLSTATE, or else by its class. Any other error may pass.
_ERRORS: dict[str, type[LensqError]] = {
    "25006": ReadOnlyError,
    "42501": AccessError,
    # The tables are missing while a backup is restored into a new database.
    "42P01": UnavailableError,
    # Out of memory, a limit of the program, statement_timeout and transaction_timeout.
    **dict.fromkeys(("53200", "54", "57014", "25P04"), OverdueError),
    **dict.fromkeys(("22", "23", "42", "XX"), StoreError),
}
# libpq gives no SQLSTATE for a failure to connect.
_REFUSED = re.compile("authentication failed|no password supplied|pg_hba.conf|permission denied|to log in")


class _Connection(psycopg.Connection[Any]):
    """Gives up on a server that sends nothing for `patience` seconds, which TCP alone may never notice."""

    patience: float
    abandoned: Callable[[], bool]
    # Whether a pooler lends the server's end to others between transactions.
    pooled = True

    def wait(self, gen: Any, *args: Any, **options: Any) -> Any:
        return super().wait(self._watch(gen), *args, **options)

    def _watch(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        # psycopg resumes this ten times a second, whether or not the socket is ready.
        try:
            wanted, heard = next(steps), time.monotonic()
            while True:
                if ready := (yield wanted):
                    heard = time.monotonic()
                elif self.abandoned():
                    raise psycopg.OperationalError("the store was closed")
                elif time.monotonic() - heard > self.patience:
                    raise psycopg.OperationalError(f"no answer for {self.patience:g} seconds")
                wanted = steps.send(ready)
        except StopIteration as done:
            return done.value


class _Session(Session):
    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        return _rows(self.driver.execute(sql.replace("?", "%s"), parameters, binary=True))

    def run(self, sql: str, *parameters: object) -> int:
        if not parameters:
            return int(self.driver.execute(sql, prepare=False).rowcount)
        return int(self.driver.execute(sql.replace("?", "%s"), parameters).rowcount)

    def export_snapshot(self) -> str:
        # This transaction now only waits, for as long as the others work.
        self.run("SET LOCAL idle_in_transaction_session_timeout = 0")
        return str(self.fetch("SELECT pg_export_snapshot()")[0][0])

    def allow(self, seconds: float) -> None:
        self.driver.patience = seconds

    def _among(self, kind: str) -> str:
        return f"= ANY(ARRAY(SELECT json_array_elements_text(?::json)::{kind}))"

    def _insert_rows(self, table: sa.Table, columns: dict[str, Sequence[Any]], conflict: str) -> None:
        kinds = (table.c[name].type.compile(self.connection.dialect).split()[0] for name in columns)
        arrays = ", ".join(f"%b::{kind}[]" for kind in kinds)
        sql = f"INSERT INTO {table.name} ({', '.join(columns)}) SELECT * FROM unnest({arrays}) {conflict}"
        self.driver.execute(sql, list(columns.values()))

    def lock_rows(self, table: sa.Table, slots: Sequence[int]) -> None:
        rows = f"SELECT FROM {table.name} WHERE slot {{}} ORDER BY slot FOR UPDATE"
        self._for_keys(f"SELECT count(*) FROM ({rows}) locked", slots)

    def lock_name(self, name: str) -> None:
        self.run(f"SELECT pg_advisory_xact_lock({_NAME_LOCKS}, {zlib.crc32(name.encode()) >> 1})")

    def lock_common(self) -> None:
        self.run(f"SELECT pg_advisory_xact_lock({_COMMON_LOCK})")


class _Places:
    """A bound on connections, within wider bounds. Entering takes a place in each."""

    def __init__(self, database: Database, count: int, within: "_Places | None" = None) -> None:
        self._database, self._within = database, within
        self._free = threading.Semaphore(count)

    def __enter__(self) -> None:
        if not self._free.acquire(timeout=self._database.lock_wait):
            raise UnavailableError(
                f"cannot use {self._database.location}: every one of LENSQ_DB_CONNECTIONS is busy"
            )
        if self._within:
            try:
                self._within.__enter__()
            except BaseException:
                self._free.release()
                raise

    def __exit__(self, *_: object) -> None:
        if self._within:
            self._within.__exit__()
        self._free.release()


class Postgres(Database):
    parallel = True

    def __init__(self, conninfo: str) -> None:
        self._stated = conninfo_to_dict(conninfo)
        super().__init__(conninfo, _location(self._stated), "postgresql+psycopg", use_native_hstore=False)
        # For connecting, a lone read and a BEGIN, which are quick on any server that is there.
        self._brief = self.timeout / 4
        # Writes that wait for a lock must leave room for snapshots, and those for lone reads.
        most = int(configured("LENSQ_DB_CONNECTIONS", 6, least=3))
        self._places: dict[Use, _Places] = {"statement": _Places(self, most)}
        self._places["transaction"] = _Places(self, most - 1, self._places["statement"])
        self._places["write"] = _Places(self, most // 2, self._places["transaction"])
        self._vacuum = Vacuum(self)

    def _connect(self) -> _Connection:
        driver, closings = self._dial(), self.closings
        driver.patience, driver.abandoned = self._brief, lambda: closings != self.closings
        try:
            if (encoding := driver.info.parameter_status("server_encoding")) != "UTF8":
                raise StoreError(
                    f"{self.location} has the encoding {encoding}, which cannot hold every id: "
                    "create a database with ENCODING 'UTF8', and restore a dump of this one into it"
                )
            # A pooler makes up the process id that it tells its client. Only a connection that is ours
            # alone may keep settings and prepared statements.
            ((backend,),) = driver.execute("SELECT pg_backend_pid()")
            if backend == driver.info.backend_pid:
                driver.execute(_settings("SESSION", 0.8 * self._brief))
                driver.pooled, driver.prepare_threshold = False, 5
        except BaseException:
            driver.close()
            raise
        return driver

    def _dial(self) -> _Connection:
        options: dict[str, Any] = {"connect_timeout": round(max(self._brief, 2)), **self._stated}
        options |= {"client_encoding": "UTF8", "autocommit": True, "prepare_threshold": None}
        if "," in _hosts(self._stated) and "target_session_attrs" not in options:
            # The primary if there is one. Failing that, a standby can still serve reads.
            with suppress(psycopg.OperationalError):
                return _Connection.connect(**options, target_session_attrs="read-write")
        return _Connection.connect(**options)

    def _session(self, connection: sa.Connection) -> Session:
        return _Session(connection)

    def _place(self, use: Use) -> AbstractContextManager[object]:
        return self._places[use]

    def _fetch_alone(self, session: Session, sql: str, parameters: tuple[object, ...]) -> list[Any]:
        session.allow(self._brief)
        if not session.driver.pooled:
            return super()._fetch_alone(session, sql, parameters)
        # Statements that are sent as one text are one transaction, at whose end the settings lapse.
        cursor = psycopg.ClientCursor(session.driver)
        cursor.execute(f"{_settings('LOCAL', 0.8 * self._brief)}; {sql.replace('?', '%s')}", parameters)
        while cursor.nextset():
            pass
        return _rows(cursor)

    def _begin_read(self, session: Session, exported: str | None) -> None:
        if exported and not re.fullmatch("[0-9A-F-]+", exported):
            raise InvalidInputError("that is not the name of an exported snapshot")
        shared = f"SET TRANSACTION SNAPSHOT '{exported}'" if exported else ""
        self._begin(session, "REPEATABLE READ READ ONLY", shared)

    def _begin_write(self, session: Session, polite: bool) -> None:
        # The server frees the locks of a writer that froze or was cut off. A standby refuses the last
        # statement, while it is still safe to try again on another connection.
        frozen = f"SET LOCAL idle_in_transaction_session_timeout = {round(1500 * self.timeout)}"
        self._begin(session, "READ COMMITTED", f"{frozen}; SELECT txid_current()")

    def _begin(self, session: Session, level: str, then: str) -> None:
        session.allow(self._brief)
        session.run(f"BEGIN ISOLATION LEVEL {level}; {_settings('LOCAL', self.lock_wait)}; {then}")
        session.allow(self.timeout)

    def _committed(self, replaced_bytes: int) -> None:
        self._vacuum.after_write(replaced_bytes)

    def _explain(self, cause: Exception) -> type[LensqError]:
        code = getattr(cause, "sqlstate", None)
        if not code:
            return AccessError if _REFUSED.search(str(cause)) else UnavailableError
        return _ERRORS.get(code) or _ERRORS.get(code[:2], UnavailableError)


def _settings(scope: str, lock_wait: float) -> str:
    # Every query goes by key. With scans allowed, a plan made while a table was small goes on scanning it.
    # The server stops waiting for a lock before we stop waiting for the server, so no backend is left behind.
    settings = "enable_seqscan = off", "jit = off", f"lock_timeout = {round(1000 * lock_wait)}"
    return "; ".join(f"SET {scope} {setting}" for setting in settings)


def _rows(cursor: Any) -> list[Any]:
    rows: list[Any] = cursor.fetchall() if cursor.pgresult.nfields else []
    return rows


def _hosts(stated: dict[str, Any]) -> str:
    return str(stated.get("host") or stated.get("hostaddr") or "")


def _location(stated: dict[str, Any]) -> str:
    hosts, ports = _hosts(stated).split(","), str(stated.get("port") or "").split(",")
    places = (f"{host}:{port}".rstrip(":") for host, port in zip(hosts, ports * len(hosts), strict=False))
    user = f"{stated['user']}{':***' * ('password' in stated)}@" if "user" in stated else ""
    return f"postgresql://{user}{','.join(places)}/{stated.get('dbname') or ''}"
