"""Works out which row owns an id's events at each moment. Nothing here reads the database."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from lensq.linalg.arrays import Indices

# The owners of erased events. HIDDEN ones are still in the log, in case a late merge gives them to someone
# else. PURGED ones are gone for good.
HIDDEN, PURGED = -1, -2
NEVER = np.iinfo(np.int64).min

# A time, and a sequence number that breaks ties.
Moment: TypeAlias = tuple[int, int]
_START: Moment = NEVER, NEVER


class Change(NamedTuple):
    """A merge of `user` into `member`, or an erasure of `user` if `member` is HIDDEN or PURGED.

    A user or member below PURGED is a nameless stand-in for someone whose erasure has been purged.
    """

    time: int
    sequence: int
    user: int
    member: int

    @property
    def people(self) -> tuple[int, ...]:
        return (self.user,) if self.member in (HIDDEN, PURGED) else (self.user, self.member)


class Timeline(NamedTuple):
    """From each moment on, a user's events belong to `owners`. It is sorted, and starts each user at NEVER.

    A user who is not listed owns all their own events.
    """

    users: Indices
    times: Indices
    sequence: Indices
    owners: Indices

    @classmethod
    def of(cls, periods: Iterable[tuple[int, ...]]) -> "Timeline":
        return cls(*np.array(sorted(periods), np.int64).reshape(-1, 4).T)

    def owners_at(self, users: Indices, times: Indices, sequence: Indices | int) -> Indices:
        if not len(self.users):
            return users
        first, end = self.users.searchsorted(users), self.users.searchsorted(users, "right")
        listed, sequence = np.flatnonzero(end > first), np.broadcast_to(sequence, users.shape)
        # A binary search within each user's periods, all at once.
        while len(wide := listed[end[listed] - first[listed] > 1]):
            middle = (first[wide] + end[wide]) // 2
            tied = (self.times[middle] == times[wide]) & (self.sequence[middle] <= sequence[wide])
            begun = (self.times[middle] < times[wide]) | tied
            first[wide[begun]], end[wide[~begun]] = middle[begun], middle[~begun]
        owners = users.copy()
        owners[listed] = self.owners[first[listed]]
        return owners


@dataclass(slots=True)
class _Period:
    user: int
    start: Moment
    owner: int
    # Events before this moment were erased with the member whom they reached later.
    erased: tuple[Moment, int] | None = None


@dataclass(slots=True)
class _Row:
    """What has come into one row since it was last erased."""

    periods: list[_Period] = field(default_factory=list)
    merges: list[Change] = field(default_factory=list)
    guests: set[int] = field(default_factory=set)


class History:
    """Plays merges and erasures in order of time.

    Attributes:
        links: The member of each user who is a guest at the end, and the time of that merge.
        repeats: Each guest's merges into the member whom it had already.
        erasures: Each erasure, the member whom it reached, and the merges that led to that member.
        ignored: The merges that would have made a cycle.
    """

    def __init__(self, changes: Iterable[Change]) -> None:
        self.links: dict[int, tuple[int, int]] = {}
        self.repeats: dict[int, list[Change]] = defaultdict(list)
        self.erasures: list[tuple[Change, int, list[Change]]] = []
        self.ignored: set[Change] = set()
        self._rows: dict[int, _Row] = {}
        self._periods: list[_Period] = []
        self._erased: dict[int, tuple[Moment, int]] = {}
        for change in sorted(changes):
            (self._erase if change.member in (HIDDEN, PURGED) else self._merge)(change)

    def timeline(self) -> Timeline:
        owners: dict[tuple[int, ...], int] = {}
        ends: dict[int, Moment] = {}
        for period in reversed(self._periods):
            end, start = ends.get(period.user), period.start
            ends[period.user] = start
            if period.erased and period.erased[0] > start:
                owners.setdefault((period.user, *start), period.erased[1])
                start = period.erased[0]
            if end is None or start < end:
                owners.setdefault((period.user, *start), period.owner)
        kept: list[tuple[int, ...]] = []
        for key, owner in sorted(owners.items()):
            if key[0] >= 0 and not (kept and (kept[-1][0], kept[-1][3]) == (key[0], owner)):
                kept.append((*key, owner))
        return Timeline.of(kept)

    def _member(self, user: int) -> int:
        if user not in self._rows:
            self._restart(user, _START)
        return self.links[user][0] if user in self.links else user

    def _restart(self, user: int, moment: Moment) -> None:
        self._rows[user] = _Row()
        self._begin(user, moment, user)

    def _begin(self, user: int, moment: Moment, owner: int) -> None:
        self._periods.append(period := _Period(user, moment, owner))
        self._rows[owner].periods.append(period)

    def _merge(self, merge: Change) -> None:
        guest, former, member = merge.user, self._member(merge.user), self._member(merge.member)
        row = self._rows[member]
        row.merges.append(merge)
        if guest in (member, merge.member):
            self.ignored.add(merge)
            return
        if former == guest:
            self._absorb(guest, member)
        elif former == member:
            self.repeats[guest].append(merge)
        else:
            # A shared device. The former member keeps what it did until now.
            self._rows[former].guests.remove(guest)
            self._begin(guest, merge[:2], member)
        row.guests.add(guest)
        self.links[guest] = member, merge.time

    def _absorb(self, guest: int, member: int) -> None:
        moved, row, erased = self._rows[guest], self._rows[member], self._erased.get(member)
        for period in moved.periods:
            period.owner, period.erased = member, max(filter(None, (period.erased, erased)), default=None)
        for follower in moved.guests:
            self.links[follower] = member, self.links[follower][1]
        row.periods += moved.periods
        row.merges += moved.merges
        row.guests |= moved.guests

    def _erase(self, erasure: Change) -> None:
        member = self._member(erasure.user)
        row = self._rows[member]
        self.erasures.append((erasure, member, row.merges))
        for period in row.periods:
            period.owner = erasure.member
        for user in (member, *row.guests):
            self.links.pop(user, None)
            self._erased[user] = erasure[:2], erasure.member
            self._restart(user, erasure[:2])
