"""What the network is told of each item, whoever asks. Every refit counts these anew."""

from typing import NamedTuple

import numpy as np

from lensq.linalg.arrays import Array, Floats, Floats32, Indices
from lensq.linalg.parts import Whole
from lensq.ranking.likes import Likes
from lensq.ranking.rows import Rows
from lensq.ranking.terms.trend import Ages, credits_of
from lensq.ranking.timeline import Timeline

DAY = 86_400 * 10**6
# As shares of all likes. The last is as good as no fading.
_HALF_LIVES = 0.001, 0.005, 0.02, 0.08, 100.0
# The columns of an item's likes over all time and of its repeat rate, and the number of columns.
ALL_TIME, REPEATS, TRAITS = len(_HALF_LIVES) - 1, len(_HALF_LIVES) + 2, len(_HALF_LIVES) + 8
# An item's own mean counts half with this many likes.
_PRIOR_LIKES = 5.0


class Traits(NamedTuple):
    """`table` is items × TRAITS, with no negative entry. `clock` is the time of the newest likes, in µs."""

    table: Floats32
    clock: int


def traits_of(timeline: Timeline, likes: Likes) -> Traits:
    """A like counts as it does in the trend, so that bots move these no more than they move that."""
    rows = likes.of(timeline.ratings())
    ages, liked = Ages.of(rows), rows.values > 0
    if not liked.any():
        return Traits(np.zeros((rows.width, TRAITS), np.float32), 0)
    total = ages.counts.sum()
    counts = ages.likes(Whole(rows), [ages.faded(share * total) for share in _HALF_LIVES])
    # Against the item of a typical like, so that they keep their meaning as the shop grows.
    typical = counts @ counts[-1] / counts[-1].sum()
    credits = credits_of(rows)

    def mean(values: Array, items: Indices = rows.items, weights: Floats = credits) -> Floats:
        """Each item's mean over that of all items."""
        overall = values @ weights / max(weights.sum(), 1e-9)
        sums = np.bincount(items, weights * values, rows.width) / (overall or 1)
        return np.asarray((sums + _PRIOR_LIKES) / (np.bincount(items, weights, rows.width) + _PRIOR_LIKES))

    events = timeline.states.select(timeline.still_liked(likes))
    event_credits = credits_of(events)
    # The events of one rating stand together, from the oldest.
    again = np.append(False, np.diff(events.keys) == 0)
    waits = np.log1p(np.diff(events.times, prepend=0)[again].clip(0) / DAY)
    in_order = events.by_time()
    stays = np.append(np.diff(in_order.keys) == 0, False)
    columns = (
        *(30 * counts / typical[:, None]),
        *_age_and_idleness(events.select(event_credits > event_credits.mean() / 4), ages),
        4 * mean(again, events.items, event_credits),
        4 * mean(waits, events.items[again], event_credits[again]),
        4 * mean(stays, in_order.items, credits_of(in_order)),
        4 * mean(np.clip(rows.values, -1, 2) + 1),
        4 * mean(rows.seen),
        4 * mean(np.log(np.repeat(rows.lengths, rows.lengths))),
    )
    # A few events with a wrong date must not make all the others old.
    clock = int(np.quantile(rows.times[liked], 0.999, method="lower"))
    return Traits(np.column_stack(columns).astype(np.float32), clock)


def _age_and_idleness(events: Rows, ages: Ages) -> tuple[Floats, Floats]:
    """The thousandths of all likes that came after each item's first event, and after its last."""
    later = 1000 * (1 - ages.counts.cumsum() / ages.counts.sum())
    first, last = np.full(events.width, ages.moments[-1]), np.full(events.width, ages.moments[0])
    np.minimum.at(first, events.items, events.times)
    np.maximum.at(last, events.items, events.times)
    age, idleness = (np.interp(times, ages.moments, later).clip(0) for times in (first, last))
    return age, np.minimum(idleness, age)
