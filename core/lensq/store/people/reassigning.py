"""Moves stored ratings to their new owners, after merges and erasures have changed a timeline."""

from collections import defaultdict

import numpy as np

from lensq.events.event import Op
from lensq.linalg.arrays import Indices, Mask
from lensq.sql.session import Session
from lensq.store.event_log import LogWriter
from lensq.store.people import tables
from lensq.store.people.timeline import HIDDEN, NEVER, Change, History, Timeline
from lensq.store.tree.page_format import BLANK, Events, union
from lensq.store.tree.rows import take_rows
from lensq.store.tree.totals import Totals

# Some producers repeat a merge with every page view, so only a guest's newest repeats are kept.
_KEPT_REPEATS = 100
_RESIDUE = 1e-9


def change_people(session: Session, changes: Events, log: LogWriter, totals: Totals, now: int) -> Events:
    """Take in merges and erasures, and take out the ratings that they affect.

    Returns the events that rebuild those ratings in the rows that now own them, in order of time.
    """
    erasing = changes.ops == Op.DELETE_USER
    named = union(changes.rows, changes.items[~erasing])
    users, stored = tables.read_connected(session, named)
    columns = changes.times, changes.sequence, changes.rows, np.where(erasing, HIDDEN, changes.items)
    wanted = stored | set(map(Change._make, np.stack(columns, axis=1).tolist()))
    history = History(wanted)
    wanted.difference_update(*(repeats[:-_KEPT_REPEATS] for repeats in history.repeats.values()))
    old, new = tables.read_timeline(session, users), history.timeline()
    moves = _Moves(users, old, new)

    tables.write_changes(session, stored, wanted)
    tables.write_derived(session, union(named, moves.users[moves.old != moves.new]), history, new)
    erased = moves.users[(moves.new < 0) & (moves.old != moves.new)]
    tables.await_purge(session, union(changes.rows[erasing], erased), now)

    # A stored rating has no sequence number of its own, but it arrived before these changes.
    sequence = int(changes.sequence.min()) - 1
    rebuilt, logged = _misplaced(moves, log, sequence)
    left = (moves.old == moves.users) & (moves.old != moves.new)
    change, cells = take_rows(session, union(moves.users[left], rebuilt), sequence)
    totals.add(change)
    events = Events.join(_unexplained(cells, logged._replace(rows=_owners(old, logged))), logged)
    # Release 0.2 stored times that were still to come. Those ratings too came before this change.
    owners = _owners(new, events._replace(times=np.where(events.times > now, now - 10**6, events.times)))
    totals.count(erasures=np.count_nonzero(erasing) or (owners < 0).any())
    events = events._replace(rows=owners).take(owners >= 0)
    return events.take(np.lexsort((events.sequence, events.times)))


class _Moves:
    """The periods in which a user's events have one owner under the old timeline, and one under the new."""

    def __init__(self, users: Indices, old: Timeline, new: Timeline) -> None:
        never = np.full(len(users), NEVER)
        starts = [np.concatenate(parts) for parts in zip((users, never, never), old, new, strict=False)]
        order = np.lexsort(starts[::-1])
        self.users, self.times, sequence = (column[order] for column in starts)
        self.before, self.after = old, new
        self.old, self.new = (each.owners_at(self.users, self.times, sequence) for each in (old, new))
        own = np.flatnonzero(self.old == self.users)
        self._rows, first = np.unique(self.users[own], return_index=True)
        self._heirs = self.new[own[first]]

    def strays(self, old: Indices, new: Indices) -> Mask:
        """Whether events go elsewhere than the oldest of the row that held them."""
        heirs = np.append(self._heirs, HIDDEN)[np.where(old < 0, -1, self._rows.searchsorted(old))]
        return np.asarray(np.maximum(heirs, HIDDEN) != np.maximum(new, HIDDEN))


def _misplaced(moves: _Moves, log: LogWriter, sequence: int) -> tuple[Indices, Events]:
    """The rows whose sums must be taken apart, and the logged events that need to be applied again.

    When events arrive in order there are none, and the log's times show that without reading it.
    """

    def read(periods: Mask, since: int) -> tuple[Events, Indices, Mask]:
        events = log.events_of(moves.users[periods], since)
        old, new = _owners(moves.before, events), _owners(moves.after, events)
        as_rating = moves.after.owners_at(old, events.times, sequence)
        return events, old, moves.strays(old, new) | moves.strays(old, as_rating)

    periods = moves.strays(moves.old, moves.new)
    events, old, stray = read(periods, int(moves.times[periods].min(initial=-(NEVER + 1))))
    rebuilt = union(old[stray & (old >= 0)])
    if len(rebuilt):
        events, old, stray = read(periods | np.isin(moves.old, rebuilt), NEVER)
    return rebuilt, events.take(stray | np.isin(old, rebuilt))


def _owners(timeline: Timeline, events: Events) -> Indices:
    return timeline.owners_at(events.rows, events.times, events.sequence)


def _unexplained(cells: Events, logged: Events) -> Events:
    """What is left of stored cells without the logged events. It came from events that have left the log."""
    if not len(logged.ops):
        return cells
    by_cell: dict[tuple[int, int], list[tuple[int, int, float]]] = defaultdict(list)
    in_order = logged.take(np.lexsort((logged.sequence, logged.times)))
    for row, item, op, value, time in zip(*(column.tolist() for column in in_order[:5]), strict=True):
        by_cell[row, item].append((time, op, value))
    kept, values, times = np.ones(len(cells.ops), np.bool_), cells.values.copy(), cells.times.copy()
    floors: dict[tuple[int, int], int] = {}
    for at, (row, item, op, value, time) in enumerate(zip(*(c.tolist() for c in cells[:5]), strict=True)):
        if not (events := by_cell.get((row, item))):
            continue
        if op != Op.ADD:
            floors[row, item] = time
            kept[at] = not any(when == time and kind != Op.ADD for when, kind, _ in events)
            continue
        floor, total = floors.get((row, item), NEVER), 0.0
        for when, kind, amount in events:
            if kind == Op.ADD and when >= floor:
                total += amount
            elif when == floor:
                total = amount
        rest, latest_logged = value - total, any(when == time for when, _, _ in events)
        empty = abs(rest) <= _RESIDUE * max(abs(value), *(abs(amount) for _, _, amount in events))
        # Rounding undoes the error of the subtraction, so that decimals go on summing exactly.
        values[at] = 0.0 if empty else float(f"{rest:.12g}") if total else value
        kept[at] = not (empty and (latest_logged or not cells.marks[at] & BLANK))
        times[at] = max(events[0][0], floor) if latest_logged else time
    return cells._replace(values=values, times=times).take(kept)
