"""Finds the users of whom nothing has been heard for some time."""

import numpy as np

from lensq.linalg.arrays import Indices
from lensq.store import revenue, schema
from lensq.store.people import personal, tables
from lensq.store.people.lives import NEVER
from lensq.store.snapshot import Snapshot
from lensq.store.tree import pages
from lensq.store.tree.page_format import CHILD, ROW_SHIFT

_ROWS_AT_ONCE = 16_384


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
        guests, logins = session.fetch_integers(("slot", "time"), f"{schema.links.name} {within}", first, end)
        note(tables.members(session, guests), logins)
    for events in (snapshot.recent_events(), revenue.read(session)):
        note(events.users, events.times)
    return np.flatnonzero((latest > NEVER) & (latest < since))
