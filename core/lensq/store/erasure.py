"""Purges erased people from the tables that only hid them: the event log, the showings and the merges."""

import secrets

import numpy as np

from lensq.events.times import now_micros
from lensq.linalg.arrays import Indices
from lensq.store import event_log, revenue, schema, showings
from lensq.store.people import tables
from lensq.store.people.timeline import PURGED, Change, History
from lensq.store.store import Store

# For this long, a late merge can still give an erased member's events on a shared device to someone else.
GRACE_SECONDS = 3600
# A purge reads the whole log, so it waits until the oldest erasure is this much overdue, and takes several.
_GATHER_SECONDS = 600


def purge_due(store: Store) -> None:
    """Purge the erasures whose grace period is over."""
    state = store.state()
    if state.outdated:
        return
    due = now_micros() - GRACE_SECONDS * 10**6
    found = store.database.fetch(f"SELECT slot, time FROM {schema.deleted_users.name} WHERE time < ?", due)
    if any(time < due - _GATHER_SECONDS * 10**6 for _, time in found):
        purge(store, np.array([slot for slot, _ in found], np.int64), state.era)


def purge(store: Store, users: Indices, era: int) -> int:
    """Make final the erasures of these users and all who are merged with them. Counts the logged events."""
    with store.write([], era=era) as transaction:
        session = transaction.session
        transaction.hold_people(users, users)
        connected, stored = tables.read_connected(session, users)
        wanted = _nameless(stored)
        history = History(wanted)
        timeline = history.timeline()
        tables.write_changes(session, stored, wanted)
        tables.write_derived(session, connected, history, timeline)
        session.delete_by(schema.deleted_users, "slot", connected.tolist())
        size = transaction.state.log_size
        showings.purge(session, connected)
        revenue.purge(session, timeline)
        return event_log.purge(session, timeline, size)
    raise AssertionError("a purge is never abandoned")


def _nameless(changes: set[Change]) -> set[Change]:
    """The same timeline, with no trace of which devices an erased member used.

    A late event from such a device must still be dropped, so the device is merged into a stand-in instead.
    """
    history, wanted = History(changes), set(changes)
    for erasure, member, merges in history.erasures:
        wanted -= {erasure, *merges}
        stand_ins: dict[int, int] = {}
        for merge in set(merges) - history.ignored:
            stand_in = member if member < 0 else PURGED - 1 - secrets.randbits(62)
            wanted.add(merge._replace(member=stand_ins.setdefault(merge.user, stand_in)))
        wanted |= {erasure._replace(user=user, member=PURGED) for user in (member, *stand_ins.values())}
    return wanted
