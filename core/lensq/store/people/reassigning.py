"""Moves stored ratings to their new owners, after merges and erasures.

A row usually goes whole to its heir. Where that would be wrong for any of its events, the rating is taken
apart: its logged events are applied again one by one. What has left the log is settled, and moves as a sum.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lensq.events.event import Op
from lensq.linalg.arrays import Indices, Mask
from lensq.sql.session import Session
from lensq.store.event_log import LogWriter
from lensq.store.people.amending import Amendment
from lensq.store.people.lives import FOREVER, NEVER
from lensq.store.people.ownership import Ownership
from lensq.store.tree.page_format import BLANK, ROW_SHIFT, Events, union
from lensq.store.tree.rows import read_rows, take_rows
from lensq.store.tree.totals import Totals

_RESIDUE = 1e-9


class Moves:
    """Compares the owners before and after an amendment, at the start and the end of every period.

    Attributes:
        strays: The ids that may have events whose new owner is not the heir of the old one, and since when.
        disturbed: The owners who may lose events, each with the time of the earliest.
        erased: The owners under which events are newly hidden.
    """

    def __init__(self, amendment: Amendment) -> None:
        self._heirs = np.array([*sorted(amendment.heirs.items()), (FOREVER, FOREVER)], np.int64).T
        periods = amendment.old.periods | amendment.new.periods
        starts = [
            *(period[:3] for period in periods),
            *((user, NEVER, NEVER) for user in amendment.old.users),
        ]
        users, times, sequence = np.array(starts, np.int64).reshape(-1, 3).T
        old, new = (
            np.append(
                each.owners_at(users, times, sequence), each.owners_of(each.lives_at(users, times, sequence))
            )
            for each in (amendment.old.ownership(), amendment.ownership())
        )
        users, times, astray, moved = (
            np.tile(users, 2),
            np.tile(times, 2),
            new != self.heirs_of(old),
            new != old,
        )
        self.strays = union(users[astray]), int(times[astray].min(initial=FOREVER))
        latest_first = np.flatnonzero(moved)[np.argsort(times[moved])[::-1]]
        self.disturbed = dict(zip(old[latest_first].tolist(), times[latest_first].tolist(), strict=True))
        self.disturbed |= dict.fromkeys(amendment.heirs, NEVER)
        self.erased = union(new[moved & (new < 0)])

    def heirs_of(self, owners: Indices) -> Indices:
        rows, heirs = self._heirs
        at = rows.searchsorted(owners)
        return np.where(rows[at] == owners, heirs[at], owners)


class Reassigner(NamedTuple):
    """Takes ratings out of the tree, and returns the events that put them back, in the order to apply them.

    A stored rating has no sequence number of its own. It gets `sequence`, which is before all new events.
    """

    session: Session
    log: LogWriter
    totals: Totals
    sequence: int
    now: int

    def reassign(self, amendment: Amendment, moves: Moves) -> Events:
        """Call this before the amendment is written."""
        shaken = np.array(sorted(amendment.altered_users()), np.int64)
        cells = read_rows(self.session, shaken, self.sequence)
        with amendment.reading_more() as excerpt:
            excerpt.read_windows((row, FOREVER, FOREVER) for row in union(cells.rows).tolist())
        old, new = amendment.old.ownership(), amendment.ownership()

        # When events arrive in order none strays, and the log's times show that without reading it.
        logged = self.log.events_of(*moves.strays)
        before = _owners(old, logged)
        astray = _owners(new, logged) != moves.heirs_of(before)
        heirs = moves.heirs_of(cells.rows)
        split = Events.join(
            logged._replace(rows=before).take(astray & (before >= 0)),
            cells.take(self._owners_of_sums(new, cells) != heirs),
            self._interleaved(cells.take((heirs != cells.rows) & (heirs >= 0)), moves),
        )
        revived = logged.take(astray & (before < 0))
        revived = revived._replace(rows=_owners(new, revived))
        whole = cells.rows[heirs != cells.rows]
        return self._take_apart(amendment, split, whole, revived.take(revived.rows >= 0))

    def replay(self, behind: Events) -> Events:
        """Make room for sets and deletes that are older than some adds. Their `rows` are their owners."""
        return self._take_apart(Amendment(self.session, ()), behind, behind.rows[:0], behind)

    def _take_apart(self, amendment: Amendment, split: Events, whole: Indices, waiting: Events) -> Events:
        """Empty the rows of `split` and `whole`. Only the sums of the items in `split` are taken apart.

        `waiting` has events, under their owners, that no sum holds.
        """
        rows = union(split.rows)
        with amendment.reading_more() as excerpt:
            excerpt.read_windows((row, FOREVER, FOREVER) for row in rows.tolist())
            forever = np.full(len(rows), FOREVER)
            excerpt.gather(excerpt.ownership().lives_at(rows, forever, forever).tolist())
        old, new = amendment.old.ownership(), amendment.ownership()
        logged = self.log.events_of(np.fromiter(excerpt.users, np.int64), NEVER, split.items)
        logged = logged.take(np.isin(_owners(old, logged), rows))
        logged = logged.take(~_among(logged._replace(rows=_owners(new, logged)), waiting))

        change, cells = take_rows(self.session, union(rows, whole), self.sequence)
        self.totals.add(change)
        sums = _settled(cells, logged._replace(rows=_owners(old, logged)), self.log)
        sums = sums._replace(rows=self._owners_of_sums(new, sums))
        logged = Events.join(logged._replace(rows=_owners(new, logged)), waiting)
        events = Events.join(_in_order(sums), _in_order(logged))
        self.totals.count(erasures=len(union(events.rows[events.rows < 0])))
        return events.take(events.rows >= 0)

    def _owners_of_sums(self, ownership: Ownership, sums: Events) -> Indices:
        # Release 0.2 stored times that were still to come. Those ratings too came before this change.
        return _owners(
            ownership, sums._replace(times=np.where(sums.times > self.now, self.now - 10**6, sums.times))
        )

    def _interleaved(self, moving: Events, moves: Moves) -> Events:
        """The sums that cannot be joined, since one has adds from after another's set or delete."""
        staying = np.setdiff1d(moves.heirs_of(moving.rows), moving.rows)
        cells = Events.join(moving, read_rows(self.session, staying, self.sequence))
        _, rating = np.unique(moves.heirs_of(cells.rows) << ROW_SHIFT | cells.items, return_inverse=True)
        floors = np.flatnonzero(cells.ops != Op.ADD)
        floors = floors[np.argsort(cells.times[floors])]
        newest_floor = np.full(len(rating), -1)
        newest_floor[rating[floors]] = floors
        floor = newest_floor[rating]
        clash = (floor >= 0) & (cells.rows != cells.rows[floor]) & (cells.times >= cells.times[floor])
        return cells.take(np.isin(rating, rating[clash]))


def _owners(ownership: Ownership, events: Events) -> Indices:
    return ownership.owners_at(events.rows, events.times, events.sequence)


def _in_order(events: Events) -> Events:
    return events.take(np.lexsort((events.sequence, events.times)))


def _among(events: Events, others: Events) -> Mask:
    def keys(of: Events) -> list[tuple[int, ...]]:
        return list(map(tuple, np.stack([of.rows, of.items, of.times, of.sequence], axis=1).tolist()))

    found, wanted = np.isin(events.sequence, others.sequence), set(keys(others))
    found[found] = [key in wanted for key in keys(events.take(found))]
    return found


class _Logged(NamedTuple):
    time: int
    op: int
    value: float


def _settled(cells: Events, logged: Events, log: LogWriter) -> Events:
    """What is left of stored cells without the logged events. It came from events that have left the log."""
    if not len(logged.ops):
        return cells
    by_cell: dict[tuple[int, int], list[_Logged]] = defaultdict(list)
    for row, item, op, value, time in zip(
        *(column.tolist() for column in _in_order(logged)[:5]), strict=True
    ):
        by_cell[row, item].append(_Logged(time, op, value))
    kept, values, times = np.ones(len(cells.ops), np.bool_), cells.values.copy(), cells.times.copy()
    floors: dict[tuple[int, int], int] = {}
    start = log.start()
    for at, (row, item, op, value, time) in enumerate(zip(*(c.tolist() for c in cells[:5]), strict=True)):
        if not (events := by_cell.get((row, item))):
            continue
        if op != Op.ADD:
            floors[row, item] = time
            kept[at] = not any(each.time == time and each.op != Op.ADD for each in events)
            continue
        floor = floors.get((row, item), NEVER)
        total, latest_is_logged = _sum_since(events, floor), any(each.time == time for each in events)
        empty = abs(value - total) <= _RESIDUE * max(abs(value), *(abs(each.value) for each in events))
        # Rounding undoes the error of the subtraction, so that decimals go on summing exactly.
        values[at] = 0.0 if empty else float(f"{value - total:.12g}") if total else value
        kept[at] = not (empty and (latest_is_logged or not cells.marks[at] & BLANK))
        if latest_is_logged:
            times[at] = max(min(events[0].time, start), floor)
    return cells._replace(values=values, times=times).take(kept)


def _sum_since(events: Sequence[_Logged], floor: int) -> float:
    total = 0.0
    for time, op, value in events:
        if op == Op.ADD and time >= floor:
            total += value
        elif time == floor:
            total = value if op == Op.SET else 0.0
    return total
