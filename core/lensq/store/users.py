"""What is kept about users beside their rows: when they were deleted, and whom they were merged into."""

import numpy as np
from sqlalchemy import Table

from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.tree.page_format import union

NEVER = np.iinfo(np.int64).min
# Before asking for more rows than this, see whether the table has any at all.
_FEW = 256


def members(session: Session, rows: Indices) -> Indices:
    """The row that each user's events count for: their own, unless they were merged."""
    return _column(session, schema.links, "member", rows, rows)


def merge_times(session: Session, rows: Indices) -> Indices:
    return _column(session, schema.links, "time", rows, np.full(len(rows), NEVER))


def deletions(session: Session, *rows: Indices) -> Indices:
    """For each position, the time of the latest deletion of any of the users there."""
    every = np.concatenate(rows)
    times = _column(session, schema.deleted_users, "time", every, np.full(len(every), NEVER))
    latest: Indices = times.reshape(len(rows), -1).max(axis=0)
    return latest


def link(session: Session, guests: Indices, into: Indices, times: Indices) -> None:
    """Link distinct guests to members. The guests' own guests follow, so that no chain is ever walked."""
    followers, leaders, since = _guests_of(session, guests)
    session.upsert(
        schema.links,
        slot=np.append(guests, followers).tolist(),
        member=np.append(into, into[leaders]).tolist(),
        time=np.append(times, since).tolist(),
    )


def delete(session: Session, rows: Indices, times: Indices) -> None:
    """Note that distinct members are deleted, and with them the guests who were merged no later."""
    guests, owners, since = _guests_of(session, rows)
    gone = since <= times[owners]
    session.delete_by(schema.links, "slot", guests[gone].tolist())
    rows, times = np.append(rows, guests[gone]), np.append(times, times[owners[gone]])
    latest = np.maximum(times, deletions(session, rows))
    session.upsert(schema.deleted_users, slot=rows.tolist(), time=latest.tolist())


def _guests_of(session: Session, rows: Indices) -> tuple[Indices, Indices, Indices]:
    """The guests, the position of each one's member in `rows`, and the times of the merges."""
    found = session.fetch_by(schema.links, "slot, member, time", "member", rows.tolist())
    guests, owners, times = np.array(found, np.int64).reshape(-1, 3).T
    order = np.argsort(rows)
    return guests, order[rows.searchsorted(owners, sorter=order)], times


def _column(session: Session, table: Table, name: str, rows: Indices, absent: Indices) -> Indices:
    if len(rows) > _FEW and session.fetch(f"SELECT max(slot) FROM {table.name}")[0][0] is None:
        return absent
    found = session.fetch_by(table, f"slot, {name}", "slot", union(rows).tolist())
    if not found:
        return absent
    slots, values = np.array(sorted(found), np.int64).T
    nearest = np.minimum(slots.searchsorted(rows), len(slots) - 1)
    return np.where(slots[nearest] == rows, values[nearest], absent)
