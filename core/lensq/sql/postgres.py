"""Postgres as it is hosted: behind a pooler, on several hosts, and over a network that may fall silent."""

import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict

from lensq.errors import AccessError, InvalidInputError, LensqError, StoreError, UnavailableError
from lensq.sql.database import Database, Use, configured
from lensq.sql.errors import OverdueError, ReadOnlyError
from lensq.sql.postgres_session import WRITER_LOCKS, PostgresSession, WatchedConnection, rows_of
from lensq.sql.session import Session
from lensq.sql.vacuum import Vacuum

# The server's timer for idle transactions does not run while a statement is half sent or half answered.
# Each writer shows by a shared lock for how many milliseconds it may stall, and those it blocks enforce that.
_END_STALLED = f"""
SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
WHERE locktype = 'advisory' AND classid = {WRITER_LOCKS} AND objsubid = 2 AND datname = current_database()
AND usename = current_user AND wait_event_type = 'Client'
AND state_change < clock_timestamp() - objid::bigint * interval '1 ms'
"""
_LOCK_TIMEOUT = "55P03"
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


class _ConnectionLimit:
    """A bound on connections, within wider bounds. Entering takes a place in each."""

    def __init__(self, database: Database, count: int, within: "_ConnectionLimit | None" = None) -> None:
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
        self._places: dict[Use, _ConnectionLimit] = {"statement": _ConnectionLimit(self, most)}
        self._places["transaction"] = _ConnectionLimit(self, most - 1, self._places["statement"])
        self._places["write"] = _ConnectionLimit(self, most // 2, self._places["transaction"])
        self.vacuum = Vacuum(self)

    def _connect(self) -> WatchedConnection:
        driver, closings = self._dial(), self.closings
        driver.timeout, driver.abandoned = self._brief, lambda: closings != self.closings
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

    def _dial(self) -> WatchedConnection:
        # By default psycopg waits 130 s for each host, and a firewall forgets a snapshot that idles.
        options: dict[str, Any] = {"connect_timeout": round(max(self._brief, 2)), "keepalives_idle": 60}
        options |= self._stated
        options |= {"client_encoding": "UTF8", "autocommit": True, "prepare_threshold": None}
        if "," in _hosts(self._stated) and "target_session_attrs" not in options:
            # The primary if there is one. Failing that, a standby can still serve reads.
            with suppress(psycopg.OperationalError):
                return WatchedConnection.connect(**options, target_session_attrs="read-write")
        return WatchedConnection.connect(**options)

    def _session(self, connection: sa.Connection) -> Session:
        return PostgresSession(connection)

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
        return rows_of(cursor)

    def _begin_read(self, session: Session, exported: str | None) -> None:
        if exported and not re.fullmatch("[0-9A-F-]+", exported):
            raise InvalidInputError("that is not the name of an exported snapshot")
        shared = f"SET TRANSACTION SNAPSHOT '{exported}'" if exported else ""
        self._begin(session, "REPEATABLE READ READ ONLY", shared)

    def _begin_write(self, session: Session, polite: bool) -> None:
        # The server frees the locks of a writer that froze or was cut off. A standby refuses the last
        # statement, while it is still safe to try again on another connection.
        stall = round(1500 * self.timeout)
        self._begin(
            session,
            "READ COMMITTED",
            f"SET LOCAL idle_in_transaction_session_timeout = {stall}; "
            f"SELECT pg_advisory_xact_lock_shared({WRITER_LOCKS}, {stall}), txid_current()",
        )

    @contextmanager
    def writing(self, *, polite: bool = False) -> Iterator[Session]:
        # An agent waits for its vacuum as late as it can, and reads its next batch meanwhile.
        if polite:
            self.vacuum.wait()
        try:
            with super().writing() as session:
                session.page_bytes = 0
                yield session
                replaced = session.page_bytes
        except UnavailableError as error:
            if getattr(error.__cause__, "sqlstate", None) == _LOCK_TIMEOUT:
                with suppress(LensqError):
                    self.fetch(_END_STALLED)
            raise
        started = self.vacuum.after_write(replaced)
        if started and not polite:
            self.vacuum.wait()

    def _begin(self, session: Session, level: str, then: str) -> None:
        session.allow(self._brief)
        session.run(f"BEGIN ISOLATION LEVEL {level}; {_settings('LOCAL', self.lock_wait)}; {then}")
        session.allow(self.timeout)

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


def _hosts(stated: dict[str, Any]) -> str:
    return str(stated.get("host") or stated.get("hostaddr") or "")


def _location(stated: dict[str, Any]) -> str:
    hosts, ports = _hosts(stated).split(","), str(stated.get("port") or "").split(",")
    places = (f"{host}:{port}".rstrip(":") for host, port in zip(hosts, ports * len(hosts), strict=False))
    user = f"{stated['user']}{':***' * ('password' in stated)}@" if "user" in stated else ""
    return f"postgresql://{user}{','.join(places)}/{stated.get('dbname') or ''}"
