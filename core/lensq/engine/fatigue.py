"""Lowers the scores of what a user was shown and ignored."""

import numpy as np

from lensq.events.times import now_micros
from lensq.search.eligibility import Eligible
from lensq.store import Row, Store
from lensq.store.fatigue import shown_since

_DAY = 86_400 * 10**6
# A showing counts in full for a day, and then less and less until it is two weeks old.
_FULL, _GONE = _DAY, 14 * _DAY


def with_fatigue(eligible: Eligible, store: Store, user: str, row: Row, factor: float) -> Eligible:
    """A showing is ignored unless the user has rated the item, or another of its group, at or after it."""
    now = now_micros()
    items, times = shown_since(store.database, user, now - _GONE)
    known = items < len(eligible.blocked)
    tired, which = np.unique(eligible.products_of(items[known]), return_inverse=True)
    if not len(tired):
        return eligible
    rated, times = eligible.products_of(row.items), times[known]
    places = tired.searchsorted(rated).clip(max=len(tired) - 1)
    # An impression is stored as a rating of 0, and is no answer to a showing.
    answered = (tired[places] == rated) & (row.values != 0)
    latest = np.full(len(tired), np.iinfo(np.int64).min)
    np.maximum.at(latest, places[answered], row.times[answered])
    counts = np.bincount(which, np.interp(now - times, (_FULL, _GONE), (1, 0)) * (times > latest[which]))
    fatigue = np.power(factor, counts, dtype=np.float64)
    return eligible._replace(boost=eligible.boost._replace(tired=tired, fatigue=fatigue))
