"""Stores merges and erasures, and what follows from them: each id's timeline and its present member."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from sqlalchemy import Table

from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people.timeline import Change, History, Timeline
from lensq.store.tree.page_format import union

# Before asking for more rows than this, see whether the table has any at all.
_FEW = 256
_CHANGE, _PERIOD = "time, sequence, slot, member", "slot, time, sequence, owner"


def owner_sql(slot: str, time: str) -> str:
    """An SQL expression for the row that owns what a user did at some time. It is negative if erased."""
    return (
        f"coalesce((SELECT o.owner FROM {schema.owners.name} o WHERE o.slot = {slot} AND o.time < {time} "
        f"ORDER BY o.time DESC, o.sequence DESC LIMIT 1), {slot})"
    )


def read_timeline(session: Session, users: Indices | None = None) -> Timeline:
    """The timeline of these users, or of all."""
    if users is None:
        return Timeline.of(session.fetch(f"SELECT {_PERIOD} FROM {schema.owners.name}"))
    return Timeline.of(_fetch(session, schema.owners, _PERIOD, users))


def members(session: Session, users: Indices) -> Indices:
    """The row that each user's next event counts for: their own, unless they were merged."""
    links = dict(_fetch(session, schema.links, "slot, member", users))
    return np.array([links.get(user, user) for user in users.tolist()], np.int64) if links else users


def _fetch(session: Session, table: Table, columns: str, users: Indices) -> list[Any]:
    if len(users) > _FEW and session.fetch(f"SELECT max(slot) FROM {table.name}")[0][0] is None:
        return []
    return session.fetch_by(table, columns, "slot", union(users).tolist())


def read_connected(session: Session, users: Indices) -> tuple[Indices, set[Change]]:
    """These users and all who are joined to them by any chain of merges, with their merges and erasures."""
    found, changes = set(users.tolist()), set[Change]()
    waiting = list(found)
    while waiting:
        met = {
            Change(*row)
            for key in ("slot", "member")
            for row in session.fetch_by(schema.user_changes, _CHANGE, key, waiting)
        }
        changes |= met
        waiting = list({user for change in met for user in change.people} - found)
        found.update(waiting)
    return np.array(sorted(user for user in found if user >= 0), np.int64), changes


def write_changes(session: Session, stored: set[Change], wanted: set[Change]) -> None:
    """`stored` must hold every change of its users."""
    rewritten = {change.user for change in stored - wanted}
    session.delete_by(schema.user_changes, "slot", list(rewritten))
    added = [change for change in wanted if change not in stored or change.user in rewritten]
    _insert(session, schema.user_changes, _CHANGE, added)


def write_derived(session: Session, users: Indices, history: History, timeline: Timeline) -> None:
    """Replace the timelines and links of these distinct users."""
    slots = users.tolist()
    for table in (schema.owners, schema.links):
        session.delete_by(table, "slot", slots)
    periods = np.stack(timeline, axis=1)
    # Most members own all their own events, which needs no row.
    special = np.intersect1d(users, timeline.users[timeline.users != timeline.owners])
    _insert(session, schema.owners, _PERIOD, periods[np.isin(timeline.users, special)].tolist())
    links = [(slot, *history.links[slot]) for slot in slots if slot in history.links]
    _insert(session, schema.links, "slot, member, time", links)


def await_purge(session: Session, users: Indices, now: int) -> None:
    session.upsert(schema.deleted_users, slot=users.tolist(), time=[now] * len(users))


def _insert(session: Session, table: Table, names: str, rows: Iterable[Sequence[int]]) -> None:
    if columns := list(map(list, zip(*rows, strict=True))):
        session.insert(table, **dict(zip(names.split(", "), columns, strict=True)))
