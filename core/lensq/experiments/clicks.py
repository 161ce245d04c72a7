"""Finds which of a placement's recent answers were clicked, and the revenue that followed each click."""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from lensq import limits
from lensq.answers import DayReport
from lensq.events.event import Op
from lensq.events.times import DAY
from lensq.experiments.money import Amounts
from lensq.linalg.arrays import Floats, Indices, Mask
from lensq.store import Snapshot, event_log, schema
from lensq.store.people import tables
from lensq.store.placement_table import Saved
from lensq.store.watches import key_of, misnamed_key

# Without an end, people who find an item by themselves would raise the figures for ever.
_CLICK_MICROS, _REVENUE_MICROS = DAY, 7 * DAY
# In a click rate, all of one user's answers together weigh at most as much as this many.
_ANSWERS_OF_A_USER = 20
_DAYS = 90
_COLUMNS = "number, slot, time, variant, answer, items"
_ITEM_BITS = 32
_ROWS_AT_ONCE = 10_000


class Recent(NamedTuple):
    """Some recent showings, in order of user and time.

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
    cut: bool = False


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
        f"SELECT {_COLUMNS} FROM {table} "
        f"WHERE number >= ? AND variant IN ({wanted}) ORDER BY number DESC LIMIT ?",
        saved.watch.first,
        limits.CLICK_SHOWINGS,
    )
    shown, cut = _unpack(snapshot, found), len(found) == limits.CLICK_SHOWINGS
    if len(shown.times) and snapshot.state.showings - limits.SHOWINGS > saved.watch.first:
        ((oldest,),) = session.fetch(f"SELECT time FROM {table} ORDER BY number LIMIT 1")
        cut |= oldest // DAY >= int(shown.times.min()) // DAY
    return shown._replace(cut=cut)


def _unpack(snapshot: Snapshot, rows: list[Any]) -> Recent:
    numbers, users, times, keys, ids = (np.fromiter(map(itemgetter(at), rows), np.int64) for at in range(5))
    if (version := snapshot.state.version) < 4:
        users = tables.read_ownership(snapshot.session, users, times, version).owners_at(users, times)
    # The answer's id breaks ties of time, so that the order of arrival does not.
    order = np.lexsort((ids, times, users))
    order = order[users[order] >= 0]
    packed = [rows[at][5] for at in order.tolist()]
    items = np.frombuffer(b"".join(packed), "<u4").astype(np.int64)
    answers = np.repeat(np.arange(len(order)), np.fromiter(map(len, packed), np.int64) // 4)
    return Recent(numbers[order], users[order], times[order], keys[order], items, answers)


def find_clicks(snapshot: Snapshot, shown: Recent, lines: Amounts) -> Clicks:
    """A click is a positive event on a product. The last answer that showed the product gets it.

    Its revenue goes to the last such answer of any placement, so that the placements' days add up.
    """
    clicks = Clicks(shown, np.zeros(len(shown.users), np.bool_), np.zeros(len(shown.users)))
    if not len(shown.items):
        return clicks
    since, watched = int(shown.times.min()), np.zeros(snapshot.state.user_slots, np.bool_)
    watched[shown.users] = True
    lines = lines.take(watched[lines.users] & (lines.times >= since))
    sales = lines.take(lines.amounts > 0)
    # A purchase is a click too, and its line outlives the log.
    users, items, times = map(np.append, _events(snapshot, watched, since), sales[:3])
    of_placements = f"time >= {since} AND variant <> {key_of('', '', '')}"
    buyers = np.unique(sales.users).tolist()
    rivals = _unpack(
        snapshot, snapshot.session.fetch_by(schema.showings, _COLUMNS, "slot", buyers, of_placements)
    )

    # A cell is a user and a product.
    products = _products(snapshot, np.concatenate([shown.items, rivals.items, items, lines.items]))
    touched, paid = users << _ITEM_BITS | products[items], lines.users << _ITEM_BITS | products[lines.items]
    clicks.clicked[_showings_of(shown, products, touched, times)[1]] = True
    found, last = _showings_of(rivals, products, touched, times)
    credited, click = _clicks_of(lines, paid, touched[found], times[found])
    _, own, theirs = np.intersect1d(shown.numbers, rivals.numbers, assume_unique=True, return_indices=True)
    clicks.revenue[own] = np.bincount(last[click], lines.amounts[credited], len(rivals.numbers))[theirs]
    return clicks


def _showings_of(shown: Recent, products: Indices, cells: Indices, times: Indices) -> tuple[Indices, Indices]:
    """The events that are clicks, and the showing of each."""
    offered, distinct = shown.users[shown.answers] << _ITEM_BITS | products[shown.items], np.unique(cells)
    # Most of what is shown is never touched, and need not be sorted.
    wanted = np.append(distinct, -1)[distinct.searchsorted(offered)] == offered
    answers = shown.answers[wanted]
    found, last = _latest(offered[wanted], shown.times[answers], cells, times, _CLICK_MICROS)
    return found, answers[last]


def _clicks_of(lines: Amounts, cells: Indices, clicked: Indices, times: Indices) -> tuple[Indices, Indices]:
    """The lines that follow a click, and that click. `cells` are those of the lines."""
    sales, refunds = np.flatnonzero(lines.amounts > 0), np.flatnonzero(lines.amounts < 0)
    clicks = np.full(len(cells), -1)
    found, last = _latest(clicked, times, cells[sales], lines.times[sales], _REVENUE_MICROS)
    clicks[sales[found]] = last
    # A refund goes wherever the product's last purchase went, however long ago that was.
    found, last = _latest(cells[sales], lines.times[sales], cells[refunds], lines.times[refunds], 2**62)
    clicks[refunds[found]] = clicks[sales[last]]
    return np.flatnonzero(clicks >= 0), clicks[clicks >= 0]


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
