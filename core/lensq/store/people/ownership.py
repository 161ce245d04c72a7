"""Finds the owners of many events at once, from periods and ends."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from lensq.linalg.arrays import Indices, Mask
from lensq.store.people.lives import ERASED, NEVER, row_of

# An owner is a row, or it is negative for an erased event. Until the erasure is purged, such an event is
# hidden under a number that names the erased life, in case a late merge gives it to someone else.
GONE = -1


def hidden_under(life: Indices) -> Indices:
    """The owner of a life's erased events. The same function turns that owner back into the life."""
    return GONE - 1 - life


class Ownership:
    """`periods` and `ends` must include all that lies on the way of each event that is asked about."""

    def __init__(self, periods: Iterable[tuple[int, ...]] = (), ends: Iterable[tuple[int, ...]] = ()) -> None:
        rows = _table(periods)
        self.users, self.times, self.sequence, self._period_lives = rows[np.lexsort(rows.T[::-1])].T.copy()
        ended, _, _, successors = _table(ends).T
        self._lives = np.unique(np.concatenate([ended, successors[successors != ERASED], self._period_lives]))

        # An erasure also covers what came before it through a guest who logs in after it. So each life gets
        # the latest birth on its way, as a place among the periods.
        born = np.flatnonzero((row_of(self._period_lives) == self.users) & (self._period_lives > self.users))
        self._births = born[np.lexsort((self.sequence[born], self.times[born]))]
        latest = np.full(len(self._lives), -1)
        latest[self._lives.searchsorted(self._period_lives[self._births])] = np.arange(len(born))

        final, merged = np.arange(len(self._lives)), successors != ERASED
        final[self._lives.searchsorted(ended[merged])] = self._lives.searchsorted(successors[merged])
        # Each round doubles the stretch of every chain that has been followed.
        for _ in range(len(final).bit_length() + 1):
            latest, final = np.maximum(latest, latest[final]), final[final]
        last = self._lives[final]
        self._latest_births = latest
        self._owners = np.where(np.isin(last, ended[~merged]), hidden_under(last), row_of(last))
        # Version 3 of the schema marks an erased period with a negative life.
        self._owners[last < 0] = GONE

    def rows(self) -> Indices:
        """The rows of all who own something here, or did until they were erased."""
        owners = np.where(self._owners < 0, hidden_under(self._owners), self._owners)
        return np.unique(row_of(np.append(owners, self._period_lives[self._births])))

    def owners_at(self, users: Indices, times: Indices, sequence: Indices | int = NEVER) -> Indices:
        """By default an event comes before any change of the same time."""
        if not len(self._lives):
            return users
        sequence = np.broadcast_to(sequence, users.shape)
        lives = self.lives_at(users, times, sequence)
        owners = self.owners_of(lives)
        if len(self._births):
            births = self._lookup(self._latest_births, lives, -1)
            at = np.flatnonzero(births >= 0)
            periods = self._births[births[at]]
            early = ~self._has_begun(periods, times[at], sequence[at])
            owners[at[early]] = hidden_under(self._period_lives[periods[early]])
        return owners

    def owners_of(self, lives: Indices) -> Indices:
        """The owner of each life's newest events."""
        return self._lookup(self._owners, lives, row_of(lives))

    def cutoffs_of(self, lives: Indices) -> Indices:
        """For each life, the one on its way that was born last. What came before that birth is erased."""
        births, found = self._lookup(self._latest_births, lives, -1), lives.copy()
        found[births >= 0] = self._period_lives[self._births[births[births >= 0]]]
        return found

    def lives_at(self, users: Indices, times: Indices, sequence: Indices) -> Indices:
        first, end = self.users.searchsorted(users), self.users.searchsorted(users, "right")
        begun = first.copy()
        # A binary search within each user's periods, all at once.
        wide = np.flatnonzero(begun < end)
        while len(wide):
            middle = (begun[wide] + end[wide]) // 2
            passed = self._has_begun(middle, times[wide], sequence[wide])
            begun[wide[passed]], end[wide[~passed]] = middle[passed] + 1, middle[~passed]
            wide = wide[begun[wide] < end[wide]]
        lives = users.astype(np.int64)
        lives[begun > first] = self._period_lives[begun[begun > first] - 1]
        return lives

    def _has_begun(self, periods: Indices, times: Indices, sequence: Indices) -> Mask:
        starts = self.times[periods]
        return np.asarray((starts < times) | ((starts == times) & (self.sequence[periods] <= sequence)))

    def _lookup(self, column: Indices, lives: Indices, default: Indices | int) -> Indices:
        if not len(self._lives):
            return np.broadcast_to(default, lives.shape).copy()
        at = self._lives.searchsorted(lives).clip(max=len(self._lives) - 1)
        return np.where(self._lives[at] == lives, column[at], default)


def _table(rows: Iterable[tuple[int, ...]]) -> Indices:
    return np.fromiter(chain.from_iterable(rows), np.int64).reshape(-1, 4)
