"""Keeps the rows of the tables in `schema.PERSONAL` under their present owners.

A row has the `sender`, which is the id that it came with, its `time`, and its owner's row as `slot`. A reader
needs only `slot`, which is negative while the row is erased and not yet purged. A row of sums spans from
`time` to `last`, and its other columns outside the primary key add up.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise, product
from typing import Any, TypeAlias

import numpy as np
from sqlalchemy import Table

from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people import tables
from lensq.store.people.lives import FOREVER, NEVER
from lensq.store.people.ownership import GONE

_Fields: TypeAlias = dict[str, Any]
_ROWS_AT_ONCE = 200_000


def owners(session: Session, senders: Indices, times: Indices) -> Indices:
    """The `slot` of each new row. One that is GONE must not be stored."""
    found = tables.read_ownership(session, senders, times).owners_at(senders, times)
    return np.where(tables.are_gone(session, found, times), GONE, found)


def add_sums(session: Session, table: Table, **columns: Indices) -> None:
    """Add to a table of sums. `last` is `time` unless it is given."""
    columns = {"last": columns["time"]} | columns
    keys = [column.name for column in table.primary_key]
    order = np.lexsort([columns[name] for name in reversed(keys)])
    order = order[columns["slot"][order] != GONE]
    if not len(order):
        return
    differs = np.any([np.diff(columns[name][order]) != 0 for name in keys], axis=0)
    starts = np.append(0, np.flatnonzero(differs) + 1)
    sums, updates = {}, []
    for name, column in columns.items():
        combine = np.maximum if name == "last" else np.minimum if name in ("time", *keys) else np.add
        sums[name] = combine.reduceat(column[order], starts).tolist()
        stored, new = f"{table.name}.{name}", f"excluded.{name}"
        if sign := {"time": "<", "last": ">"}.get(name):
            updates.append(f"{name} = CASE WHEN {new} {sign} {stored} THEN {new} ELSE {stored} END")
        elif name not in keys:
            updates.append(f"{name} = {stored} + {new}")
    session.insert(table, f"ON CONFLICT ({', '.join(keys)}) DO UPDATE SET {', '.join(updates)}", **sums)


def follow(session: Session, disturbed: Mapping[int, int]) -> None:
    """Find the owners again for what some owners hold, each from a time on. This needs the common lock."""
    for table, details in schema.PERSONAL.items():
        if tables.is_empty(session, table, "slot"):
            continue
        names, summed = table.c.keys(), "last" in table.c
        sql = f"SELECT {', '.join(names)} FROM {table.name} WHERE slot = ?1 AND {last_time(table)} >= ?2"
        rows = [
            dict(zip(names, row, strict=True)) for row in session.fetch_each(sql, list(disturbed.items()))
        ]
        parts = [list(_parts(session, table, details, row)) if summed else [row] for row in rows]
        senders, times = (
            _column((part for each in parts for part in each), name) for name in ("sender", "time")
        )
        slots = iter(owners(session, senders, times).tolist())
        moved, keys = [], []
        for row, each in zip(rows, parts, strict=True):
            placed = [part | {"slot": next(slots)} for part in each]
            if any(part["slot"] != row["slot"] for part in placed):
                keys.append([row[column.name] for column in table.primary_key])
                moved += [part for part in placed if part["slot"] != GONE]
        session.delete_each(table, [column.name for column in table.primary_key], keys)
        if summed:
            add_sums(session, table, **{name: _column(moved, name) for name in names})
        else:
            session.insert(table, **{name: [part[name] for part in moved] for name in names})


def purge(session: Session) -> None:
    """Remove the rows that are erased for good. This needs the common lock."""
    for table in schema.PERSONAL:
        kept = f"SELECT since FROM {schema.purges.name} WHERE life = {GONE - 1} - {table.name}.slot"
        gone = f"coalesce({last_time(table)} < ({kept}), TRUE)"
        session.run(f"DELETE FROM {table.name} WHERE slot < 0 AND {gone}")


def problems(session: Session, user_slots: int) -> Iterator[str]:
    bounds = [NEVER, *range(0, user_slots, _ROWS_AT_ONCE), FOREVER]
    for table, (first, end) in product(schema.PERSONAL, pairwise(bounds)):
        slots, senders, *times = session.fetch_integers(
            ("slot", "sender", "time", last_time(table)),
            f"{table.name} WHERE slot >= ? AND slot < ?",
            first,
            end,
        )
        found = tables.read_owners(session, np.tile(senders, 2), np.concatenate(times)).reshape(2, -1)
        for sender in np.unique(senders[(found != slots).any(axis=0)]):
            yield f"{table.name} has a row from row {sender} under the wrong owner"
        if tables.miss_purge(session, slots):
            yield f"{table.name} has a row that is erased, and that no purge awaits"


def last_time(table: Table) -> str:
    """The column with the time of a row's newest part."""
    return "last" if "last" in table.c else "time"


def _parts(session: Session, table: Table, details: Table | None, row: _Fields) -> Iterator[_Fields]:
    """A sum as single rows: its first, its last, and those between that `details` still has."""
    between = []
    if details is not None and row["time"] < row["last"]:
        keys = [column.name for column in table.primary_key]
        same = " AND ".join(f"{name} = ?" for name in keys)
        sql = f"SELECT time FROM {details.name} WHERE {same} AND time >= ? AND time <= ?"
        between = [time for (time,) in session.fetch(sql, *(row[name] for name in (*keys, "time", "last")))]
    first, *later = sorted([*between, *({row["time"], row["last"]} - set(between))])
    counts = [
        column.name for column in table.c if not column.primary_key and column.name not in ("time", "last")
    ]
    yield row | {"last": first} | {name: max(row[name] - len(later), 0) for name in counts}
    for time in later:
        yield row | {"time": time, "last": time} | dict.fromkeys(counts, 1)


def _column(rows: Iterable[_Fields], name: str) -> Indices:
    return np.array([row[name] for row in rows], np.int64)
