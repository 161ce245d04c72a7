"""One connection to Postgres: its deadline, its statements and its locks."""

import re
import time
import zlib
from collections.abc import Callable, Generator, Sequence
from typing import Any

import psycopg
import sqlalchemy as sa

from lensq.sql.session import ROWS_AT_ONCE, Session

_COMMON_LOCK = int.from_bytes(b"lensq")
_NAME_LOCKS = int.from_bytes(b"lens")
WRITER_LOCKS = _NAME_LOCKS + 1


class WatchedConnection(psycopg.Connection[Any]):
    """Gives up on a server that sends nothing for `timeout` seconds, which TCP alone may never notice."""

    timeout: float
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
                elif time.monotonic() - heard > self.timeout:
                    raise psycopg.OperationalError(f"no answer for {self.timeout:g} seconds")
                wanted = steps.send(ready)
        except StopIteration as done:
            return done.value


class PostgresSession(Session):
    locks_rows = True

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        return rows_of(self.driver.execute(sql.replace("?", "%s"), parameters, binary=True))

    def run(self, sql: str, *parameters: object) -> int:
        if not parameters:
            return int(self.driver.execute(sql, prepare=False).rowcount)
        return int(self.driver.execute(sql.replace("?", "%s"), parameters).rowcount)

    # OFFSET 0 keeps a subquery apart, so that it is run by key whatever the planner expects of the table.
    def fetch_each(self, sql: str, keys: Sequence[Sequence[int]]) -> list[Any]:
        return self._for_each("SELECT found.* FROM {}", sql, keys)

    def delete_each(self, table: sa.Table, columns: Sequence[str], keys: Sequence[Sequence[int]]) -> None:
        same = " AND ".join(f"{name} = ?{at}" for at, name in enumerate(columns, 1))
        outer = f"DELETE FROM {table.name} WHERE ctid = ANY(ARRAY(SELECT found.ctid FROM {{}}))"
        self._for_each(outer, f"SELECT ctid FROM {table.name} WHERE {same}", keys)

    def _for_each(self, outer: str, inner: str, keys: Sequence[Sequence[int]]) -> list[Any]:
        rows: list[Any] = []
        inner = re.sub(r"\?(\d)", r"given.p\1", inner)
        for start in range(0, len(keys), ROWS_AT_ONCE):
            columns = list(map(list, zip(*keys[start : start + ROWS_AT_ONCE], strict=True)))
            arrays = ", ".join(["%b::bigint[]"] * len(columns))
            names = ", ".join(f"p{at + 1}" for at in range(len(columns)))
            source = f"unnest({arrays}) given({names}), LATERAL (SELECT * FROM ({inner}) q OFFSET 0) found"
            rows += rows_of(self.driver.execute(outer.format(source), columns, binary=True))
        return rows

    def _step(self, table: sa.Table, source: str, target: str) -> str:
        inner = f"SELECT {target} FROM {table.name} WHERE {source} = way.key OFFSET 0"
        return f"SELECT t.{target} FROM way, LATERAL ({inner}) t"

    def export_snapshot(self) -> str:
        # This transaction now only waits, for as long as the others work.
        self.run("SET LOCAL idle_in_transaction_session_timeout = 0")
        return str(self.fetch("SELECT pg_export_snapshot()")[0][0])

    def allow(self, seconds: float) -> None:
        self.driver.timeout = seconds

    def _among(self, kind: str) -> str:
        return f"= ANY(ARRAY(SELECT json_array_elements_text(?::json)::{kind}))"

    def _as_list(self, column: str) -> str:
        return f"to_json(array_agg({column}))::text"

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


def rows_of(cursor: Any) -> list[Any]:
    rows: list[Any] = cursor.fetchall() if cursor.pgresult.nfields else []
    return rows
