"""Applies events to the rows, as if each in turn. It needs only their users to be locked."""

import numpy as np

from lensq.events.event import Op
from lensq.linalg.arrays import Array, Indices
from lensq.sql.session import Session
from lensq.store import users
from lensq.store.tree.fold import LATE, REFUSED
from lensq.store.tree.page_format import runs
from lensq.store.tree.rows import Events, apply_events, erase_rows
from lensq.store.tree.totals import Totals

_ALWAYS = np.iinfo(np.int64).max


def apply(session: Session, events: Events, totals: Totals) -> tuple[Array, list[tuple[Indices, Events]]]:
    """What became of each event: 0, LATE or REFUSED.

    Also returns the adds that merges could not make, as the merge's position and the add.
    """
    fates = np.zeros(len(events.ops), np.int8)
    spilled = []
    for step in _steps(session, events):
        ops = events.ops[step]
        if len(rating := step[ops <= Op.DELETE]):
            fates[rating] = _rate(session, events.take(rating), totals)
        if len(deleting := step[ops == Op.DELETE_USER]):
            rows, times = users.members(session, events.rows[deleting]), events.times[deleting]
            users.delete(session, rows, times)
            totals.add(erase_rows(session, rows, times)[0])
            totals.count(erasures=len(rows))
        if len(merging := step[ops == Op.MERGE_USER]):
            fates[merging], causes, adds = _merge(session, events.take(merging), totals)
            spilled.append((merging[causes], adds))
    totals.count(events=np.count_nonzero(fates != REFUSED), late=np.count_nonzero(fates == LATE))
    return fates, spilled


def _rate(session: Session, events: Events, totals: Totals) -> Array:
    rows = users.members(session, events.rows)
    timely = events.times >= users.deletions(session, events.rows, rows)
    events, fates = events._replace(rows=rows), np.full(len(rows), LATE, np.int8)
    if timely.any():
        change, fates[timely] = apply_events(session, events if timely.all() else events.take(timely))
        totals.add(change)
    return fates


def _merge(session: Session, merges: Events, totals: Totals) -> tuple[Array, Indices, Events]:
    """Merges that share no user. A guest's ratings reach the member as events, with their own times."""
    guests, times = merges.rows, merges.times
    into, present = users.members(session, merges.items), users.members(session, guests)
    # A guest id may be merged again, on a shared device say. The newest merge takes the id from then on,
    # and the earlier member keeps their ratings.
    older = times < users.merge_times(session, guests)
    late = (times < users.deletions(session, guests, merges.items, into)) | (older & (into != present))
    linked = np.flatnonzero(~late & ~older & (into != guests) & (merges.items != guests))
    linked = linked[np.argsort(guests[linked])]
    if not len(linked):
        return LATE * late, linked, merges.take(linked)
    users.link(session, guests[linked], into[linked], times[linked])

    change, moved = erase_rows(session, guests[linked], np.full(len(linked), _ALWAYS))
    totals.add(change)
    causes = linked[guests[linked].searchsorted(moved.rows)]
    moved = moved._replace(rows=into[causes])
    refused = _rate(session, moved, totals) == REFUSED
    return LATE * late, causes[refused], moved.take(refused)


def _steps(session: Session, events: Events) -> list[Indices]:
    """Groups of events to apply in turn, so that a person's events keep their side of a merge or deletion."""
    turning = events.ops >= Op.DELETE_USER
    if not turning.any():
        return [np.arange(len(turning))]
    persons = _persons(session, events)
    order = np.argsort(persons, kind="stable")
    _, bounds = runs(persons[order])
    earlier: Indices = np.cumsum(turning[order]) - turning[order]
    earlier -= np.repeat(earlier[bounds[:-1]], np.diff(bounds))
    turn = 2 * earlier + turning[order]
    by_turn = np.argsort(turn, kind="stable")
    return np.split(order[by_turn], runs(turn[by_turn])[1][1:-1])


def _persons(session: Session, events: Events) -> Indices:
    """A label for each event. Users who are linked, or whom these events may link, share one."""
    merging = events.ops == Op.MERGE_USER
    persons = users.members(session, events.rows)
    into = users.members(session, events.items[merging])
    joined: dict[int, int] = {}

    def label(row: int) -> int:
        while (above := joined.get(row, row)) != row:
            joined[row] = row = joined.get(above, above)
        return row

    for guest, member in zip(persons[merging].tolist(), into.tolist(), strict=True):
        joined[label(guest)] = label(member)
    affected = np.flatnonzero(np.isin(persons, list(joined)))
    labels = persons.copy()
    labels[affected] = [label(row) for row in persons[affected].tolist()]
    return labels
