"""Finds which of a placement's recent answers were clicked, and the revenue that followed each click."""

from typing import NamedTuple

import numpy as np

from lensq import limits
from lensq.answers import DayReport
from lensq.events.event import Op
from lensq.experiments.counting import DAY
from lensq.experiments.money import Amounts
from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.store import Snapshot, event_log, schema
from lensq.store.people import tables
from lensq.store.placement_table import Saved
from lensq.store.watches import misnamed_key

# Without an end, people who find an item by themselves would raise the figures for ever.
_CLICK_MICROS, _REVENUE_MICROS = DAY, 7 * DAY
# In a click rate, all of one user's answers together weigh at most as much as this many.
_ANSWERS_OF_A_USER = 20
_DAYS = 90
_ITEM_BITS = 32
_ROWS_AT_ONCE = 10_000


class Recent(NamedTuple):
    """A placement's newest showings, in order of user and time.

    Attributes:
        keys: Each one's variant.
        items: The items of them all. `answers` has the showing of each.
        cut: Whether older showings of the first day may be out of reach.
    """

    numbers: Indices
    users: Indices
    times: Indices
    keys: Indices
    items: Indices
    answers: Indices
    cut: bool


class Clicks(NamedTuple):
    """Whether each of the `shown` answers was clicked, and the revenue that is credited to it."""

    shown: Recent
    clicked: Mask
    revenue: Floats

    def rate(self, chosen: Mask) -> float | None:
        """The share of the chosen answers that were clicked. No one user can make it."""
        if not chosen.any():
            return None
        _, which, answers = np.unique(self.shown.users[chosen], return_inverse=True, return_counts=True)
        weights = np.minimum(_ANSWERS_OF_A_USER / answers, 1)[which]
        return float(weights[self.clicked[chosen]].sum() / weights.sum())

    def days(self) -> tuple[DayReport, ...]:
        dates, which = np.unique(self.shown.times // DAY, return_inverse=True)
        totals = (np.bincount(which, each).tolist() for each in (None, self.clicked, self.revenue))
        days = [
            DayReport(str(date), showings, int(clicks), round(revenue, 6))
            for date, showings, clicks, revenue in zip(dates.astype("datetime64[D]"), *totals, strict=True)
        ]
        # Where older showings are out of reach, the first day is only a part of one.
        return tuple(days[self.shown.cut and len(days) > 1 :][-_DAYS:])


def recent_showings(snapshot: Snapshot, saved: Saved) -> Recent:
    session, table = snapshot.session, schema.showings.name
    wanted = ", ".join(map(str, [*saved.watch.known_keys(saved.name), misnamed_key(saved.name)]))
    found = session.fetch(
        f"SELECT number, slot, time, variant, answer, items FROM {table} "
        f"WHERE number >= ? AND variant IN ({wanted}) ORDER BY number DESC LIMIT ?",
        saved.watch.first,
        limits.CLICK_SHOWINGS,
    )
    numbers, users, times, keys, ids = (np.array([row[at] for row in found], np.int64) for at in range(5))
    if (version := snapshot.state.version) < 4:
        users = tables.read_ownership(session, users, times, version).owners_at(users, times)
    # The answer's id breaks ties of time, so that the order of arrival does not.
    order = np.lexsort((ids, times, users))
    order = order[users[order] >= 0]
    packed = [found[at][5] for at in order.tolist()]
    items = np.frombuffer(b"".join(packed), "<u4").astype(np.int64)
    answers = np.repeat(np.arange(len(order)), [len(each) // 4 for each in packed])

    cut = len(found) == limits.CLICK_SHOWINGS
    if found and snapshot.state.showings - limits.SHOWINGS > saved.watch.first:
        ((oldest,),) = session.fetch(f"SELECT time FROM {table} ORDER BY number LIMIT 1")
        cut |= oldest // DAY >= int(times.min()) // DAY
    return Recent(numbers[order], users[order], times[order], keys[order], items, answers, cut)


def find_clicks(snapshot: Snapshot, shown: Recent, lines: Amounts) -> Clicks:
    """A click is a positive event on a product. The last answer that showed the user that product gets it."""
    clicks = Clicks(shown, np.zeros(len(shown.users), np.bool_), np.zeros(len(shown.users)))
    if not len(shown.items):
        return clicks
    since, watched = int(shown.times.min()), np.zeros(snapshot.state.user_slots, np.bool_)
    watched[shown.users] = True
    lines = lines.take(watched[lines.users] & (lines.times >= since))
    sold = lines.amounts > 0
    users, items, times = _events(snapshot, watched, since)
    # A purchase is a click too, and its line outlives the log.
    users, items = np.append(users, lines.users[sold]), np.append(items, lines.items[sold])
    times = np.append(times, lines.times[sold])
    if not len(times):
        return clicks

    # A cell is a user and a product.
    products = _products(snapshot, np.concatenate([shown.items, items, lines.items]))
    touched = users << _ITEM_BITS | products[items]
    offered = shown.users[shown.answers] << _ITEM_BITS | products[shown.items]
    distinct = np.unique(touched)
    wanted = distinct.take(distinct.searchsorted(offered), mode="clip") == offered
    answers = shown.answers[wanted]
    found, last = _latest(offered[wanted], shown.times[answers], touched, times, _CLICK_MICROS)
    clicks.clicked[answers[last]] = True

    cells = lines.users << _ITEM_BITS | products[lines.items]
    credited, click = _latest(touched[found], times[found], cells[sold], lines.times[sold], _REVENUE_MICROS)
    credit = np.full(np.count_nonzero(sold), -1)
    credit[credited] = answers[last[click]]
    # A refund goes wherever the product's last purchase went, however long ago that was.
    followed, purchase = _latest(cells[sold], lines.times[sold], cells[~sold], lines.times[~sold], 2**62)
    credit = np.append(credit, credit[purchase])
    amounts = np.append(lines.amounts[sold], lines.amounts[~sold][followed])
    np.add.at(clicks.revenue, credit[credit >= 0], amounts[credit >= 0])
    return clicks


def _latest(
    keys: Indices, times: Indices, asked: Indices, when: Indices, span: int
) -> tuple[Indices, Indices]:
    """The questions that have an entry of their key within `span` before them, and the last such entry."""
    # The sort is stable, so an entry comes before a question of the same time.
    order = np.lexsort((np.append(times, when), np.append(keys, asked)))
    is_entry = order < len(keys)
    last = np.maximum.accumulate(np.where(is_entry, np.arange(len(order)), -1))
    places = np.flatnonzero(~is_entry & (last >= 0))
    questions, entries = order[places] - len(keys), order[last[places]]
    fits = (keys[entries] == asked[questions]) & (when[questions] - times[entries] <= span)
    return questions[fits], entries[fits]


def _products(snapshot: Snapshot, items: Indices) -> Indices:
    """A number for the product of each of these items, by index. A group and its name are one product."""
    products = np.zeros(snapshot.state.item_slots, np.int64)
    slots = np.flatnonzero(np.bincount(items)).tolist()
    numbers: dict[str, int] = {}
    for slot, item, group in snapshot.session.fetch_by(schema.items, "slot, id, group_id", "slot", slots):
        products[slot] = numbers.setdefault(group or item, len(numbers))
    return products


def _events(snapshot: Snapshot, watched: Mask, since: int) -> tuple[Indices, Indices, Indices]:
    """The watched users' positive events. Where the log has ended, a rating stands for its latest."""
    log = event_log.read(snapshot.session, since_time=since, version=snapshot.state.version)
    theirs = watched[log.users]
    positive = theirs & (log.ops <= Op.ADD) & (log.values > 0)
    parts = [(log.users[positive], log.items[positive], log.times[positive])]
    logged, users = np.sort(log.users[theirs] << _ITEM_BITS | log.items[theirs]), np.flatnonzero(watched)
    for start in range(0, len(users), _ROWS_AT_ONCE):
        ratings = snapshot.ratings(users[start : start + _ROWS_AT_ONCE])
        cells = ratings.users << _ITEM_BITS | ratings.items
        unlogged = logged.searchsorted(cells) == logged.searchsorted(cells, "right")
        kept = (ratings.values > 0) & (ratings.times >= since) & unlogged
        parts.append((ratings.users[kept], ratings.items[kept], ratings.times[kept]))
    users, items, times = map(np.concatenate, zip(*parts, strict=True))
    return users, items, times
