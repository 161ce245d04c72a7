"""The terms for items that the user comes back to, by how often other users come back to each."""

from typing import Self

import numpy as np

from lensq.linalg.arrays import Array, Floats
from lensq.ranking.profile import Profile
from lensq.ranking.rows import Rows
from lensq.ranking.terms.term import Evidence, OwnTerm

# An item's own rate counts half with this many users, and once it should have had one repeat.
_PRIOR_USERS = 10
_MOST_DOUBLINGS = 20


class Again(OwnTerm):
    """The newest ratings count most."""

    name = prefix = "again"
    start = {"next": 0.0, "repeat": 0.5}  # noqa: RUF012

    @classmethod
    def fit(cls, evidence: Evidence) -> Self:
        rates = _repeat_rates(evidence.events)
        return cls() if rates is None else cls.with_rates(rates)

    def unrated(self, profile: Profile) -> Floats:
        return np.maximum(profile.recent, 0)


class Habit(OwnTerm):
    """About the share of the user's baskets that held the item.

    The other terms raise a user's own items too. So where nobody comes back, its weight goes below zero.
    """

    name = prefix = "habit"
    start = {"next": 0.0, "taste": 0.0, "repeat": 0.5}  # noqa: RUF012
    least, derived = -32.0, True

    @classmethod
    def fit(cls, evidence: Evidence) -> Self:
        rates = evidence.links.get(Again.name)
        return cls() if rates is None else cls.with_rates(np.sqrt(rates.values, dtype=np.float64))

    def unrated(self, profile: Profile) -> Floats:
        # An amount that is n times the typical one is worth log₂(1 + n).
        counts = np.exp2(profile.likes.clip(0, _MOST_DOUBLINGS)) - 1
        return np.asarray(counts * profile.lasting * np.repeat(profile.mass, np.diff(profile.starts)))


class Same(OwnTerm):
    """The newest rating alone, by how often an event of its item is followed by another."""

    name = prefix = "same"
    start = {"next": 0.0, "repeat": 0.0}  # noqa: RUF012

    @classmethod
    def fit(cls, evidence: Evidence) -> Self:
        events = evidence.events
        followed = np.diff(events.users) == 0
        items, stays = events.items[1:][followed], (np.diff(events.items) == 0)[followed]
        chances = np.bincount(events.items[:-1][followed], minlength=events.width)
        rates = _smoothed(np.bincount(items[stays], minlength=events.width), chances)
        return cls() if rates is None else cls.with_rates(rates)

    def unrated(self, profile: Profile) -> Floats:
        return np.maximum(profile.newest, 0)


def _repeat_rates(events: Rows) -> Floats | None:
    counts = events._replace(values=np.ones(len(events.items))).matrix.copy()
    counts.sum_duplicates()
    # The logarithm keeps one devoted user from making an item everybody's habit.
    repeats = np.bincount(counts.indices, np.log2(counts.data), events.width)
    return _smoothed(repeats, np.bincount(counts.indices, minlength=events.width))


def _smoothed(repeats: Array, chances: Array) -> Floats | None:
    """Each item's repeats for a chance, over the mean of all items. None if there is no repeat."""
    if not repeats.any():
        return None
    mean = repeats.sum() / chances.sum()
    prior = max(_PRIOR_USERS * mean, 1)
    return np.asarray((repeats + prior) / (chances * mean + prior))
