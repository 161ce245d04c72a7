"""Reads and writes the periods, the ends and the links, and the erasures that await their purge."""

from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from sqlalchemy import Table

from lensq.linalg.arrays import Indices, Mask
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people.lives import ERASED, FOREVER, NEVER, ROW_MASK, End, Lives, Period, row_of
from lensq.store.people.ownership import Ownership, hidden_under
from lensq.store.tree.page_format import runs, union

# An id, and the first and last time of interest.
Window: TypeAlias = tuple[int, int, int]

_PERIODS, _ENDS, _LINKS = schema.owners.name, schema.ends.name, schema.links.name
_PERIOD, _END = "slot, time, sequence, life", "life, time, sequence, next"
# Before asking for more rows than this, see whether the table has any at all.
_FEW = 256

# The row at the end of a chain of merges, if the member of the link `l` has merged too. Older schemas had
# no chains, and are read with NULL in its place.
CHAINED_MEMBER = f"""CASE WHEN EXISTS (SELECT 1 FROM {_ENDS} e WHERE e.life = l.life) THEN (
    WITH RECURSIVE way(life, next) AS (
        SELECT l.life, l.life UNION ALL
        SELECT way.next, (SELECT e.next FROM {_ENDS} e WHERE e.life = way.next) FROM way WHERE way.next >= 0
    ) SELECT way.life & {ROW_MASK} FROM way WHERE way.next IS NULL
) END"""
# Finds the user `u` by id, and their member `m`, who is the same user unless that is a guest.
MEMBER_JOIN = (
    f"LEFT JOIN {schema.users.name} u ON u.id = ? LEFT JOIN {_LINKS} l ON l.slot = u.slot "
    f"LEFT JOIN {schema.users.name} m ON m.slot = coalesce({CHAINED_MEMBER}, l.member, u.slot)"
)
NEXT_PERIOD = f"coalesce((SELECT min(n.time) FROM {_PERIODS} n WHERE n.slot = ?1 AND n.time > ?3), {FOREVER})"
_IN_WINDOW = f"""
    SELECT {_PERIOD} FROM {_PERIODS} WHERE slot = ?1 AND time <= {NEXT_PERIOD}
    AND time >= coalesce((SELECT max(p.time) FROM {_PERIODS} p WHERE p.slot = ?1 AND p.time < ?2), ?2)
"""


class Excerpt:
    """The stored periods and ends that have been read so far. Each life's way is read to its end."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.periods: set[Period] = set()
        self.ends: dict[int, End] = {}
        # The ids that were asked about.
        self.users: set[int] = set()
        self._windows: set[Window] = set()
        self._followed: set[int] = set()
        self._gathered: set[int] = set()

    def lives(self) -> Lives:
        return Lives(self.periods, self.ends.values())

    def ownership(self) -> Ownership:
        return Ownership(self.periods, self.ends.values())

    def read_windows(self, windows: Iterable[Window]) -> None:
        """Read the periods in each window, and one on either side."""
        wanted = set(windows) - self._windows
        self._windows |= wanted
        users = {user for user, _, _ in wanted}
        self.users |= users
        listed = _with_periods(self.session, list(users))
        found = self.session.fetch_each(_IN_WINDOW, [each for each in wanted if each[0] in listed])
        self.periods.update(periods := list(map(Period._make, found)))
        self.follow({*users, *(period.life for period in periods)})

    def read_events(self, users: Indices, times: Indices) -> None:
        """Read enough to know the owners of these events."""
        if len(users) > _FEW and is_empty(self.session, schema.ends, "life"):
            return
        windows = windows_of(users, times)
        listed = list(_with_periods(self.session, windows[:, 0].tolist()))
        self.read_windows(map(tuple, windows[np.isin(windows[:, 0], listed)].tolist()))
        self.follow(set(windows[:, 0].tolist()))

    def follow(self, lives: set[int]) -> None:
        """Read the ends on the way of these lives, and the periods with which later lives began."""
        if not (lives := lives - self._followed):
            return
        found = self.session.fetch_reached(schema.ends, _END, "life", "next", list(lives))
        self.ends |= {row[0]: End(*row) for row in found}
        lives = (lives | {row[3] for row in found if row[3] != ERASED}) - self._followed
        self._followed |= lives
        births = f"SELECT {_PERIOD} FROM {_PERIODS} WHERE life = ?1 AND slot = ?2"
        later = [(life, row_of(life)) for life in lives if life > ROW_MASK]
        self.periods.update(map(Period._make, self.session.fetch_each(births, later)))

    def gather(self, lives: Collection[int]) -> None:
        """Read every period that leads to these lives, with its neighbours."""
        if not (wanted := set(lives) - self._gathered):
            return
        found = self.session.fetch_reached(schema.ends, "life", "next", "life", list(wanted))
        wanted = (wanted | {life for (life,) in found}) - self._gathered
        self._gathered |= wanted
        starts = self.session.fetch_by(schema.owners, "slot, time", "life", list(wanted))
        starts += [(life, NEVER) for life in wanted if life <= ROW_MASK]
        self.read_windows((user, time, time) for user, time in starts)


def windows_of(users: Indices, times: Indices) -> Indices:
    """A row for each distinct user, with their first and last time."""
    order = np.argsort(users)
    distinct, bounds = runs(users[order])
    if not len(distinct):
        return np.empty((0, 3), np.int64)
    first, last = (extreme.reduceat(times[order], bounds[:-1]) for extreme in (np.minimum, np.maximum))
    return np.stack([distinct, first, last], axis=1)


def read_ownership(session: Session, users: Indices, times: Indices, version: int = 4) -> Ownership:
    """Enough to know the owners of these events. `version` is that of the schema, from 3 on."""
    if version < 4:
        return Ownership(session.fetch(f"SELECT slot, time, sequence, owner FROM {_PERIODS}"))
    excerpt = Excerpt(session)
    excerpt.read_events(users, times)
    return excerpt.ownership()


def read_owners(
    session: Session, users: Indices, times: Indices, sequence: Indices | int = NEVER, version: int = 4
) -> Indices:
    """The owners of very many events. Tables with fewer rows are quicker to read whole than to search."""
    longer = (f"SELECT 1 FROM {table} LIMIT 1 OFFSET {len(users)}" for table in (_PERIODS, _ENDS))
    if version < 4 or any(map(session.fetch, longer)):
        return read_ownership(session, users, times, version).owners_at(users, times, sequence)
    periods, ends = (
        session.fetch(f"SELECT {_PERIOD} FROM {_PERIODS}"),
        session.fetch(f"SELECT {_END} FROM {_ENDS}"),
    )
    return Ownership(periods, ends).owners_at(users, times, sequence)


def members(session: Session, users: Indices, version: int = 4) -> Indices:
    """The row that each user's next event counts for: their own, unless they were merged."""
    if version < 2 or (len(users) > _FEW and is_empty(session, schema.links, "slot")):
        return users
    column = "member" if version < 4 else "life"
    links = dict(session.fetch_by(schema.links, f"slot, {column}", "slot", union(users).tolist()))
    if not links:
        return users
    lives = list(set(links.values()))
    ends = session.fetch_reached(schema.ends, _END, "life", "next", lives) if version >= 4 else []
    found = np.array([links.get(user, user) for user in users.tolist()], np.int64)
    guests = found != users
    found[guests] = Ownership(ends=ends).owners_of(found[guests])
    return found


def with_guests(session: Session, rows: Indices) -> Indices:
    """Some members and their present guests."""
    excerpt, end = Excerpt(session), (FOREVER, FOREVER)
    excerpt.read_windows((row, *end) for row in rows.tolist())
    lives = excerpt.lives()
    persons = [lives.person(row, end) for row in rows.tolist()]
    excerpt.gather(persons)
    lives = excerpt.lives()
    return np.array(sorted({row for person in persons for row in lives.ids_of(person, end)}), np.int64)


def write_records(session: Session, old: Excerpt, new: Lives) -> None:
    """Replace an excerpt's periods and ends."""
    gone = [period[:3] for period in old.periods - new.periods]
    session.delete_each(schema.owners, ("slot", "time", "sequence"), gone)
    added = [(*period, row_of(period.life)) for period in new.periods - old.periods]
    insert_rows(session, schema.owners, f"{_PERIOD}, owner", added)
    before, after = set(old.ends.values()), set(new.ends.values())
    session.delete_by(schema.ends, "life", [end.life for end in before - after])
    insert_rows(session, schema.ends, _END, after - before)


def write_links(session: Session, users: Collection[int]) -> None:
    """Bring these ids' links in line with their newest periods, and with the ends of those periods' lives."""
    newest = f"SELECT life FROM {_PERIODS} WHERE slot = ?1 ORDER BY time DESC, sequence DESC LIMIT 1"
    found = session.fetch_each(
        f"SELECT ?1, p.life, (SELECT next FROM {_ENDS} e WHERE e.life = p.life), "
        f"(SELECT max(time) FROM {schema.user_changes.name} WHERE slot = ?1) "
        f"FROM (SELECT coalesce(({newest}), ?1) AS life) p",
        [(user,) for user in users],
    )
    links = [(user, merged if row_of(life) == user else life, time) for user, life, merged, time in found]
    session.delete_by(schema.links, "slot", list(users))
    rows = [(user, row_of(life), life, time) for user, life, time in links if life is not None]
    insert_rows(session, schema.links, "slot, member, life, time", rows)


def await_purge(session: Session, owners: Indices, now: int) -> None:
    """Start the grace period of what is hidden under these owners, unless it has begun."""
    lives = union(hidden_under(owners)).tolist()
    times = {"time": [now] * len(lives), "since": [NEVER] * len(lives)}
    session.insert(schema.purges, "ON CONFLICT (life) DO NOTHING", life=lives, **times)


def are_gone(session: Session, owners: Indices, times: Indices) -> Mask:
    """Which of these events are erased for good, and must not be stored."""
    gone = owners < 0
    if gone.any():
        lives = hidden_under(owners[gone])
        kept = dict(session.fetch_by(schema.purges, "life, since", "life", union(lives).tolist()))
        gone[gone] = times[gone] < np.array([kept.get(life, FOREVER) for life in lives.tolist()])
    return gone


def miss_purge(session: Session, owners: Indices) -> bool:
    """Whether any of these owners is an erased life that no purge awaits, so that its data would stay."""
    return bool(are_gone(session, owners, np.full(len(owners), FOREVER - 1)).any())


def insert_rows(session: Session, table: Table, names: str, rows: Iterable[Sequence[object]]) -> None:
    if columns := list(map(list, zip(*rows, strict=True))):
        session.insert(table, **dict(zip(names.split(", "), columns, strict=True)))


def _with_periods(session: Session, users: list[int]) -> set[int]:
    if len(users) > _FEW and is_empty(session, schema.owners, "slot"):
        return set()
    # The subquery stops at one period, where a join would read all those of a busy till.
    first = f"(SELECT min(p.time) FROM {_PERIODS} p WHERE p.slot = {schema.users.name}.slot)"
    return {slot for (slot,) in session.fetch_by(schema.users, "slot", "slot", users, f"{first} IS NOT NULL")}


def is_empty(session: Session, table: Table, key: str) -> bool:
    return session.fetch(f"SELECT max({key}) FROM {table.name}")[0][0] is None
