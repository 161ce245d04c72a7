"""Each rating as it stood after each of its events, from which a row can be rebuilt as of any moment."""

from typing import NamedTuple

import numpy as np

from lensq.events.event import Op
from lensq.events.logged import LoggedEvents
from lensq.linalg.arrays import Array, Floats, Indices, Mask
from lensq.ranking.likes import Likes
from lensq.ranking.rows import Rows

NOT_LOGGED = -1


class Timeline(NamedTuple):
    """An entry for each event. Where the log has nothing, a rating stands for its latest event.

    Attributes:
        states: Rows that repeat an item for each of its events, from the oldest. Each entry holds the rating
            as that event left it, so an item's last entry is the stored rating.
        raised: False for an event that took value away, and for the sum of those before the log began.
        seen: Whether the event itself is of a seen type.
        sequence: The event's number in the log, or NOT_LOGGED.
    """

    states: Rows
    raised: Mask
    seen: Mask
    sequence: Indices

    @classmethod
    def of(cls, ratings: Rows, log: LoggedEvents | None = None) -> "Timeline":
        """With a log, each row of `ratings` must be in order of item."""
        size = len(ratings.items)
        plain = cls(ratings, np.ones(size, np.bool_), ratings.seen, np.full(size, NOT_LOGGED))
        return plain if log is None or not size or not len(log.users) else _unfolded(plain, log)

    @property
    def is_last(self) -> Mask:
        return last_of_each_item(self.states)

    def ratings(self) -> Rows:
        return self.states.select(self.is_last)

    def liked(self, likes: Likes) -> Mask:
        return self.raised & (likes(self.states.values) > 0)

    def still_liked(self, likes: Likes) -> Mask:
        """The likes, less those of a rating that has since stopped being one."""
        liked, ends = likes(self.states.values) > 0, np.flatnonzero(self.is_last)
        return self.raised & liked & np.repeat(liked[ends], np.diff(ends, prepend=-1))

    def select(self, keep: Mask) -> "Timeline":
        return Timeline(self.states.select(keep), self.raised[keep], self.seen[keep], self.sequence[keep])

    def take(self, users: Indices) -> "Timeline":
        entries = self.states.entries_of(users)[1]
        return Timeline(
            self.states.take(users), self.raised[entries], self.seen[entries], self.sequence[entries]
        )

    def ending_in(self, values: Floats) -> "Timeline":
        """With these values for the stored ratings."""
        states = self.states.values.copy()
        states[self.is_last] = values
        return self._replace(states=self.states._replace(values=states))


def last_of_each_item(states: Rows) -> Mask:
    last = np.ones(len(states.items), np.bool_)
    last[:-1] = states.items[1:] != states.items[:-1]
    last[states.starts[1:][states.lengths > 0] - 1] = True
    return last


def _unfolded(plain: Timeline, log: LoggedEvents) -> Timeline:
    ratings = plain.states
    events, entries = _events_of(ratings, log)
    if not len(events):
        return plain
    values, times, seen = log.values[events], log.times[events], log.seen[events]
    sets, sequence = log.ops[events] == Op.SET, log.sequence[events]
    first, last = np.diff(entries, prepend=-1) != 0, np.diff(entries, append=-1) != 0
    rating, raised = first.cumsum() - 1, sets | (values > 0)
    sums, marked = _running(values, first | sets), _running(seen.astype(np.float64), first) > 0

    # A rating's last event is the stored rating itself, unless a newer one is missing from the log.
    stored = last & (times == ratings.times[entries])
    own = plain._replace(seen=plain.seen.copy())
    for column, logged in zip(own[1:], (raised, seen, sequence), strict=True):
        column[entries[stored]] = logged[stored]

    # What the logged adds leave unexplained came before them.
    rest = ratings.values[entries[last]] - sums[last]
    older = stored[last] & (np.bincount(rating, sets) == 0) & (np.abs(rest) > 1e-6 * np.abs(sums[last]))
    rest_seen = older & ratings.seen[entries[last]] & (~marked[last] | ratings.seen.all())
    sums, marked = sums + (rest * older)[rating], marked | rest_seen[rating]

    places = np.append(entries[last][older], entries[~stored])

    def merged(column: Array, before_log: Array | int, logged: Array) -> Array:
        return np.insert(
            column, places, np.append(np.broadcast_to(before_log, len(older))[older], logged[~stored])
        )

    states = Rows(
        ratings.starts + np.sort(places).searchsorted(ratings.starts),
        np.insert(ratings.items, places, ratings.items[places]),
        merged(ratings.values, rest, sums),
        merged(ratings.times, times.min() - 1, times),
        merged(ratings.seen, rest_seen, marked),
        ratings.width,
    )
    return Timeline(
        states,
        merged(own.raised, False, raised),
        merged(own.seen, rest_seen, seen),
        merged(own.sequence, NOT_LOGGED, sequence),
    )


def _events_of(ratings: Rows, log: LoggedEvents) -> tuple[Indices, Indices]:
    """The logged events that went into a stored rating, by rating and then time, and each one's rating."""
    keys, wanted = ratings.keys, log.users * ratings.width + log.items
    events = np.argsort(wanted)
    entries = keys.searchsorted(wanted[events]).clip(max=len(keys) - 1)
    kept = (keys[entries] == wanted[events]) & (log.times[events] <= ratings.times[entries])
    kept &= ((log.ops != Op.ADD) | (log.values != 0))[events]
    events, entries = events[kept], entries[kept]
    # Only a rating with several events needs more order. Within one moment, a view comes before the purchase.
    several = np.flatnonzero(np.bincount(entries)[entries] > 1)
    some = events[several]
    events[several] = some[np.lexsort((some, log.seen[some], log.times[some], entries[several]))]
    ops, times = log.ops[events], log.times[events]
    # A delete ends all before it.
    deleted = np.full(len(keys), -1)
    np.maximum.at(deleted, entries[ops == Op.DELETE], np.flatnonzero(ops == Op.DELETE))
    kept = np.arange(len(events)) > deleted[entries]
    # The same set again, as from a file that was imported twice, is no new event.
    kept[1:] &= (ops[1:] != Op.SET) | (ops[:-1] != Op.SET) | (np.diff(entries) != 0) | (np.diff(times) != 0)
    return events[kept], entries[kept]


def _running(values: Floats, begins: Mask) -> Floats:
    """Cumulative sums that start anew wherever `begins` is true."""
    sums = values.cumsum()
    return np.asarray(sums - (sums - values)[begins][begins.cumsum() - 1])
