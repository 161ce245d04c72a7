"""Finds idle users, and purges erased ones from where they were only hidden, such as the log."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lensq.events.times import now_micros
from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import event_log, ids, revenue, schema
from lensq.store.people import personal, tables
from lensq.store.people.amending import Amendment, changes_reaching
from lensq.store.people.lives import ERASED, FOREVER, NEVER, STAND_IN, UserChange, row_of, stand_in_name
from lensq.store.people.ownership import hidden_under
from lensq.store.snapshot import Snapshot
from lensq.store.store import Store
from lensq.store.transaction import Transaction
from lensq.store.tree import pages
from lensq.store.tree.page_format import CHILD, ROW_SHIFT

# For this long, a late merge can still give an erased member's events on a shared device to someone else.
GRACE_SECONDS = 3600
# A purge reads the whole log, so it waits until the oldest erasure is this much overdue, and takes several.
_GATHER_SECONDS = 600
_PURGES = schema.purges
_ROWS_AT_ONCE = 16_384


class _Story(NamedTuple):
    """An erased life's erasure, the stored changes that reached it, and those merges that counted."""

    erasure: UserChange
    changes: list[UserChange]
    merges: list[UserChange]


def purge_due(store: Store, *, gather: bool = True) -> None:
    """Purge the erasures whose grace period is over."""
    state = store.state()
    if state.version < 4:
        return
    due = now_micros() - GRACE_SECONDS * 10**6
    found = store.database.fetch(f"SELECT life, time FROM {_PURGES.name} WHERE time < ?", due)
    if any(time < due - gather * _GATHER_SECONDS * 10**6 for _, time in found):
        _purge(store, [life for life, _ in found], state.era, spare=False)


def purge(store: Store, users: Indices, era: int, *, spare: bool = False) -> int:
    """Make final the erasures that cover any events of these users. Counts the logged events that go.

    With `spare`, what a guest sent in its last hour, after it logged in, stays hidden for the grace period.
    """
    with store.snapshot(era=era) as snapshot:
        session, ever = snapshot.session, np.tile([NEVER, FOREVER], len(users))
        theirs = tables.read_ownership(session, users.repeat(2), ever).rows().tolist()
        rows = {*theirs, *users.tolist()}
        lives = [
            life for (life,) in session.fetch(f"SELECT life FROM {_PURGES.name}") if row_of(life) in rows
        ]
    return _purge(store, lives, era, spare) if lives else 0


def is_sparing(store: Store) -> bool:
    """Whether some purge has spared a guest's last hour, and its grace period is still to be ended."""
    return bool(store.database.fetch(f"SELECT life FROM {_PURGES.name} WHERE since > ? LIMIT 1", NEVER))


def idle_users(snapshot: Snapshot, since: int) -> Indices:
    """The rows that hold something, but no rating, event, login, showing or revenue from a time on."""
    session, slots = snapshot.session, snapshot.state.user_slots
    latest = np.full(slots, NEVER)

    def note(rows: Indices, times: Indices) -> None:
        np.maximum.at(latest, rows, times)

    for first in range(0, slots, _ROWS_AT_ONCE):
        end = first + _ROWS_AT_ONCE
        stored = pages.read_whole_rows(session, first, end)
        dated = stored.cells["kind"] != CHILD
        note((stored.keys >> ROW_SHIFT)[stored.owners()][dated], stored.cells["time"][dated])
        within = "WHERE slot >= ? AND slot < ?"
        for table in schema.PERSONAL:
            columns = "slot", personal.last_time(table)
            note(*session.fetch_integers(columns, f"{table.name} {within}", first, end))
        logins = f"{schema.user_changes.name} {within} AND member >= 0"
        members, times = session.fetch_integers(("member", "time"), logins, first, end)
        owners = tables.read_owners(session, members, times)
        note(owners[owners >= 0], times[owners >= 0])
    for events in (snapshot.recent_events(), revenue.read(session)):
        note(events.users, events.times)
    return np.flatnonzero((latest > NEVER) & (latest < since))


def _purge(store: Store, lives: list[int], era: int, spare: bool) -> int:
    while True:
        with store.write([], era=era) as transaction:
            session, rows = transaction.session, row_of(np.array(lives, np.int64))
            names = ids.names(session, schema.users, rows)
            named = [life for life, name in zip(lives, names, strict=True) if not name.startswith(STAND_IN)]
            changes = _changes(session, named)
            held = transaction.hold(rows, np.full(len(rows), FOREVER), removed=changes)
            # A merge may have slipped in. Locking its users now would break the order of the locks.
            if not held or changes != _changes(session, named):
                continue
            last_logins = _make_nameless(transaction, named)
            size = transaction.state.log_size
            session.delete_by(_PURGES, "life", named if spare else lives)
            if spare:
                _spare(session, last_logins)
            personal.purge(session)
            revenue.purge(session)
            return event_log.purge(session, size)


def _changes(session: Session, lives: Collection[int]) -> set[UserChange]:
    return {change for story in _stories(session, lives) for change in story.changes}


def _make_nameless(transaction: Transaction, lives: Collection[int]) -> list[UserChange]:
    """Leave no trace of which guests these erased lives had. Returns each guest's last merge, as it is now.

    A late event from such a guest must still be dropped, so the guest is merged into a stand-in instead, who
    is erased at the same moment.
    """
    session = transaction.session
    stories = _stories(session, lives)
    guests = [{merge.user for merge in merges} for _, _, merges in stories]
    stand_ins = iter(transaction.indices("user", [stand_in_name() for each in guests for _ in each]).tolist())
    added: list[UserChange] = []
    last_logins: dict[int, UserChange] = {}
    for (erasure, _, merges), users in zip(stories, guests, strict=True):
        members = {user: next(stand_ins) for user in users}
        added += (logins := sorted(merge._replace(member=members[merge.user]) for merge in merges))
        added += [erasure._replace(user=user) for user in (erasure.user, *members.values())]
        last_logins |= {login.member: login for login in logins}
    removed = {change for _, changes, _ in stories for change in changes}
    amendment = Amendment(session, set(added) - removed, removed - set(added))
    amendment.write()
    transaction.lock()
    # So that `follow` keeps what it moves, until the caller has said what is spared.
    tables.await_purge(session, hidden_under(np.array(list(last_logins), np.int64)), now_micros())
    personal.follow(session, dict.fromkeys(hidden_under(np.array(list(lives), np.int64)).tolist(), NEVER))
    session.delete_by(_PURGES, "life", list(last_logins))
    return list(last_logins.values())


def _stories(session: Session, lives: Collection[int]) -> list[_Story]:
    """Of those lives that were erased, and had guests."""
    excerpt = tables.Excerpt(session)
    excerpt.gather(lives)
    known, stories = excerpt.lives(), []
    story_of: dict[int, _Story] = {}
    for end in (known.ends[life] for life in lives if life in known.ends):
        if end.next == ERASED:
            stories.append(_Story(UserChange(end.time, end.sequence, row_of(end.life), ERASED), [], []))
            story_of |= dict.fromkeys(known.merged_into(end.life, end[1:3]), stories[-1])
    for change, target in changes_reaching(session, story_of).items():
        story_of[target].changes.append(change)
        if change.member != ERASED and change.user != row_of(target):
            story_of[target].merges.append(change)
    return [story for story in stories if story.merges]


def _spare(session: Session, logins: list[UserChange]) -> None:
    """A login that is late by less than the grace period can still claim what came after these."""
    events = event_log.LogWriter(session, 0).events_of(
        np.array([each.user for each in logins], np.int64), NEVER
    )
    newest = {user: last for user, _, last in tables.windows_of(events.rows, events.times).tolist()}
    rows, now = [], now_micros()
    for login in logins:
        last_use = newest[login.user] if newest.get(login.user, NEVER) > login.time else now
        rows.append((login.member, now, max(login.time, last_use - GRACE_SECONDS * 10**6)))
    tables.insert_rows(session, _PURGES, "life, time, since", rows)
