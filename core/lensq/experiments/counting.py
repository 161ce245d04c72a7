"""Counts each variant's users, conversions, answers and clicks, with merges and erasures as they are now."""

from typing import NamedTuple

import numpy as np

from lensq import limits
from lensq.events.event import Op
from lensq.linalg.arrays import Indices, Mask
from lensq.store import Snapshot, event_log, schema
from lensq.store.people import tables
from lensq.store.people.timeline import NEVER, Timeline
from lensq.store.watches import Watch

# No statement may grow with the store, since each has the same deadline.
_USERS_AT_ONCE, _ROWS_AT_ONCE = 200_000, 10_000
_ITEM_BITS = 32
# Without an end, people who find an item by themselves would raise the click rate for ever.
_CLICK_MICROS = 86_400 * 10**6


class Counts(NamedTuple):
    """Each list has an entry for each variant. `clicked` is out of the `recent` answers.

    `mixed` counts the users who were shown more than one variant.
    """

    users: list[int]
    converted: list[int]
    answers: list[int]
    recent: list[int]
    clicked: list[int]
    mixed: int


def count(snapshot: Snapshot, watch: Watch) -> Counts:
    timeline = tables.read_timeline(snapshot.session)

    def tally(variants: Indices, weights: Indices | None = None) -> list[int]:
        return [int(total) for total in np.bincount(variants, weights, len(watch.variants))]

    exposures = [
        _read(snapshot, timeline, f"answers FROM {schema.exposures.name} WHERE variant = ?", key)
        for key in watch.variants
    ]
    users, times, answers = np.concatenate(exposures).T
    variants = np.repeat(np.arange(len(exposures)), [len(each) for each in exposures])
    # A guest who logs in may change variant. The person counts once, in the one that chance gave them first.
    order = np.lexsort((variants, times))
    first = order[np.unique(users[order], return_index=True)[1]]
    assigned = np.zeros(snapshot.state.user_slots, np.int64)
    assigned[users[first]] = variants[first]
    mixed = len(np.unique(users[assigned[users] != variants]))

    outcomes = _read(snapshot, timeline, f"0 FROM {schema.outcomes.name} WHERE kind = ?", watch.outcome.key)
    latest = np.full(snapshot.state.user_slots, NEVER)
    np.maximum.at(latest, outcomes[:, 0], outcomes[:, 1])
    converted = first[latest[users[first]] >= times[first]]

    recent, clicked = _clicks(snapshot, timeline, watch)
    return Counts(
        tally(variants[first]),
        tally(variants[converted]),
        tally(variants, answers),
        tally(recent),
        tally(recent[clicked]),
        mixed,
    )


def _read(snapshot: Snapshot, timeline: Timeline, rest: str, key: int) -> Indices:
    """Rows of a present owner, a time and one more number, less those that have been erased."""
    sql, parts = f"SELECT slot, time, {rest} AND slot >= ? AND slot < ?", []
    for start in range(0, snapshot.state.user_slots + 1, _USERS_AT_ONCE):
        found = snapshot.session.fetch(sql, key, start, start + _USERS_AT_ONCE)
        parts.append(np.array(found, np.int64).reshape(-1, 3))
    rows = np.concatenate(parts)
    rows[:, 0] = timeline.owners_at(rows[:, 0], rows[:, 1], NEVER)
    return rows[rows[:, 0] >= 0]


def _clicks(snapshot: Snapshot, timeline: Timeline, watch: Watch) -> tuple[Indices, Mask]:
    """The variant of each recent answer, and whether it last showed an item before an event on it."""
    found = snapshot.session.fetch(
        f"SELECT slot, time, variant, answer, items FROM {schema.showings.name} WHERE number >= ? "
        f"AND variant IN ({', '.join(map(str, watch.variants))}) ORDER BY number DESC LIMIT ?",
        watch.since,
        limits.CLICK_SHOWINGS,
    )
    slots, times, keys, ids = np.array([row[:4] for row in found], np.int64).reshape(-1, 4).T
    users = timeline.owners_at(slots, times, NEVER)
    # The answer's id breaks ties of time, so that the order of arrival does not.
    order = np.lexsort((ids, times))
    order = order[users[order] >= 0]
    users, times, packed = users[order], times[order], [found[at][4] for at in order.tolist()]
    variants = (keys[order, None] == np.array(watch.variants)).argmax(axis=1)
    clicked = np.zeros(len(order), np.bool_)
    if not any(packed):
        return variants, clicked

    answers = np.repeat(np.arange(len(order)), [len(items) // 4 for items in packed])
    cells, shown = np.unique(
        users[answers] << _ITEM_BITS | np.frombuffer(b"".join(packed), "<u4"), return_inverse=True
    )
    # Answers are in order of time, so this sorts by cell, and by time within a cell.
    showings = np.sort(shown * len(order) + answers)
    touched, when = _events(snapshot, np.unique(users), int(times[0]))
    cell = np.minimum(cells.searchsorted(touched), len(cells) - 1)
    cell, when = cell[cells[cell] == touched], when[cells[cell] == touched]
    before = showings.searchsorted(cell * len(order) + times.searchsorted(when, "right")) - 1
    cell_before, credited = np.divmod(showings[before], len(order))
    clicked[credited[(before >= 0) & (cell_before == cell) & (when - times[credited] <= _CLICK_MICROS)]] = (
        True
    )
    return variants, clicked


def _events(snapshot: Snapshot, users: Indices, since: int) -> tuple[Indices, Indices]:
    """The cell and time of each positive event. Where the log has ended, a rating stands for its latest."""
    log = event_log.read(snapshot.session, since_time=since)
    logged, positive = log.users << _ITEM_BITS | log.items, (log.ops <= Op.ADD) & (log.values > 0)
    rated, times = [], []
    for start in range(0, len(users), _ROWS_AT_ONCE):
        ratings = snapshot.ratings(users[start : start + _ROWS_AT_ONCE])
        kept = (ratings.values > 0) & (ratings.times >= since)
        rated.append(ratings.users[kept] << _ITEM_BITS | ratings.items[kept])
        times.append(ratings.times[kept])
    cells = np.concatenate(rated)
    unlogged = ~np.isin(cells, logged)
    return (
        np.append(logged[positive], cells[unlogged]),
        np.append(log.times[positive], np.concatenate(times)[unlogged]),
    )
