"""One connection, and the few kinds of statement that the store runs on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np
import sqlalchemy as sa

from lensq.linalg.arrays import Indices

# No statement grows with the size of a batch, so one deadline suits them all.
ROWS_AT_ONCE = 20_000


class Session(ABC):
    """Hot paths use these methods, which cost far less a row than `connection`. A parameter is a `?`."""

    # Whether writers lock rows, rather than have the database to themselves.
    locks_rows = False

    def __init__(self, connection: sa.Connection) -> None:
        self.connection = connection
        self.driver: Any = connection.connection.driver_connection
        # The bytes of pages that this transaction has read. A write replaces what it reads.
        self.page_bytes = 0
        # Called before each piece of a write, and may end it by raising.
        self.give_way: Callable[[], None] | None = None

    @abstractmethod
    def fetch(self, sql: str, *parameters: object) -> list[Any]: ...

    @abstractmethod
    def run(self, sql: str, *parameters: object) -> int:
        """Returns the number of rows that the statement changed."""

    @abstractmethod
    def fetch_each(self, sql: str, keys: Sequence[Sequence[int]]) -> list[Any]:
        """All the rows that a query gives for each key. Its parameters are `?1`, `?2` and so on."""

    @abstractmethod
    def delete_each(self, table: sa.Table, columns: Sequence[str], keys: Sequence[Sequence[int]]) -> None:
        """Delete the rows that have one of these keys in these columns."""

    @abstractmethod
    def _step(self, table: sa.Table, source: str, target: str) -> str:
        """The query for the `target` of each row whose `source` is a `key` of the table `way`."""

    @abstractmethod
    def export_snapshot(self) -> str: ...

    @abstractmethod
    def _among(self, kind: str) -> str:
        """The test for being in a JSON list, which is one parameter."""

    @abstractmethod
    def _as_list(self, column: str) -> str:
        """The aggregate that gives a column as the text of a JSON list."""

    @abstractmethod
    def _insert_rows(self, table: sa.Table, columns: dict[str, Sequence[Any]], conflict: str) -> None: ...

    def allow(self, seconds: float) -> None:  # noqa: B027
        """Wait this long for a server to answer each of the next statements."""

    # A writer takes its locks in this order, so writers never deadlock. Each lasts until the commit.
    # Where a write has the database to itself, there is nothing to take.
    def lock_rows(self, table: sa.Table, slots: Sequence[int]) -> None:  # noqa: B027
        """`slots` must be in rising order."""

    def lock_name(self, name: str) -> None:  # noqa: B027
        pass

    def lock_common(self) -> None:  # noqa: B027
        pass

    def fetch_by(
        self, table: sa.Table, columns: str, key: str, wanted: Sequence[int | str], condition: str = "TRUE"
    ) -> list[Any]:
        """The rows whose `key` is among the distinct `wanted`, in no order."""
        return self._for_keys(f"SELECT {columns} FROM {table.name} WHERE {key} {{}} AND {condition}", wanted)

    def fetch_reached(
        self, table: sa.Table, columns: str, source: str, target: str, starts: Sequence[int]
    ) -> list[Any]:
        """Each row is an arrow from its `source` to its `target`. These are the ones that `starts` reach."""
        first = f"SELECT {source} FROM {table.name} WHERE {source} {{}}"
        step = self._step(table, source, target)
        sql = f"WITH RECURSIVE way(key) AS ({first} UNION {step}) SELECT key FROM way"
        return self.fetch_by(table, columns, source, list({key for (key,) in self._for_keys(sql, starts)}))

    def fetch_span(self, table: sa.Table, column: str, key: str, first: int, end: int) -> list[Any]:
        """One column of the rows from key `first` up to `end`, in order. It travels as one value."""
        lists = f"{self._as_list(key)}, {self._as_list(column)}"
        sql = f"SELECT {lists} FROM {table.name} WHERE {key} >= ? AND {key} < ?"
        keys, values = (msgspec.json.decode(text or "[]") for text in self.fetch(sql, first, end)[0])
        return (
            list(values)
            if keys == sorted(keys)
            else [each for _, each in sorted(zip(keys, values, strict=True))]
        )

    def fetch_integers(self, columns: Sequence[str], source: str, *parameters: object) -> list[Indices]:
        """Columns of whole numbers from `source`, which is what follows FROM. Each travels as one value."""
        texts = self.fetch(f"SELECT {', '.join(map(self._as_list, columns))} FROM {source}", *parameters)[0]
        return [np.fromstring((text or "[]")[1:-1], np.int64, sep=",") for text in texts]

    def delete_by(
        self, table: sa.Table, key: str, wanted: Sequence[int | str], condition: str = "TRUE"
    ) -> None:
        self._for_keys(f"DELETE FROM {table.name} WHERE {key} {{}} AND {condition}", wanted)

    def _for_keys(self, template: str, wanted: Sequence[int | str]) -> list[Any]:
        rows: list[Any] = []
        for start in range(0, len(wanted), ROWS_AT_ONCE):
            sql = template.format(self._among("text" if isinstance(wanted[0], str) else "bigint"))
            rows += self.fetch(sql, msgspec.json.encode(wanted[start : start + ROWS_AT_ONCE]).decode())
        return rows

    def upsert(self, table: sa.Table, **columns: Sequence[Any]) -> None:
        """Insert or replace by the first column, whose values must be distinct."""
        key, *rest = columns
        changes = ", ".join(f"{name} = excluded.{name}" for name in rest)
        self.insert(table, f"ON CONFLICT ({key}) DO UPDATE SET {changes}", **columns)

    def insert(self, table: sa.Table, conflict: str = "", /, **columns: Sequence[Any]) -> None:
        for start in range(0, min(map(len, columns.values())), ROWS_AT_ONCE):
            if self.give_way:
                self.give_way()
            part = {name: values[start : start + ROWS_AT_ONCE] for name, values in columns.items()}
            self._insert_rows(table, part, conflict)

    def has_table(self, name: str) -> bool:
        return sa.inspect(self.connection).has_table(name)

    def close(self) -> None:
        """This rolls back whatever had begun, and waits for no answer."""
        self.connection.invalidate()
        self.connection.close()
