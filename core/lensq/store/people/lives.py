"""What a merge or an erasure does. Nothing here reads the database.

A *life* is an id as a person of its own. An id starts in its first life, and an erasure gives it a new one.
Two kinds of record say where an id's events go, and a change only ever adds some:

- An `End` closes a life, because it merged into another life or was erased. All its events follow.
- A `Period` sends an id's later events to another life, because a guest logged in again or was set free.
"""

import secrets
import zlib
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias, TypeVar

from lensq.linalg.arrays import Indices

NEVER, FOREVER = -(2**63), 2**63 - 1
# In the place of a member or a next life.
ERASED = -1
# A life's low bits are its id's row. A first life has no others.
ROW_MASK = 2**32 - 1
# How the id of a stand-in begins. One takes the place of an erased member in each of their guests' merges.
STAND_IN = "lensq-erased-"

# A time, and a sequence number that breaks ties.
Moment: TypeAlias = tuple[int, int]
_Lives = TypeVar("_Lives", int, Indices)


class UserChange(NamedTuple):
    """A merge of `user` into `member`, or an erasure of `user` if `member` is ERASED."""

    time: int
    sequence: int
    user: int
    member: int


class Period(NamedTuple):
    user: int
    time: int
    sequence: int
    life: int


class End(NamedTuple):
    life: int
    time: int
    sequence: int
    next: int


class Effect(NamedTuple):
    """`target` is the life that was merged into or erased. A `repeated` merge gives nobody a new member."""

    target: int
    repeated: bool = False
    periods: tuple[Period, ...] = ()
    ends: tuple[End, ...] = ()


def row_of(life: _Lives) -> _Lives:
    return life & ROW_MASK


def stand_in_name() -> str:
    return STAND_IN + secrets.token_hex(16)


class Lives:
    """Some periods and ends. An answer is right if they include all that it depends on."""

    def __init__(self, periods: Iterable[Period] = (), ends: Iterable[End] = ()) -> None:
        self.periods: set[Period] = set()
        self.ends: dict[int, End] = {}
        self._by_user: dict[int, list[Period]] = defaultdict(list)
        self._periods_in: dict[int, list[Period]] = defaultdict(list)
        self._ends_in: dict[int, list[End]] = defaultdict(list)
        self.add(sorted(periods), ends)

    def play(self, change: UserChange) -> Effect:
        effect = self.effect_of(change)
        self.add(effect.periods, effect.ends)
        return effect

    def effect_of(self, change: UserChange) -> Effect:
        """It depends only on what came before the change."""
        user, moment = change.user, change[:2]
        person = self.person(user, moment)
        if change.member == ERASED:
            freed = (Period(each, *moment, _new_life(each, moment)) for each in self.ids_of(person, moment))
            return Effect(person, periods=tuple(freed), ends=(End(person, *moment, ERASED),))
        member = self.person(change.member, moment)
        if row_of(person) != user:
            # A guest logs in again, as on a shared device. Its former member keeps what it did until now.
            return Effect(member, member == person, periods=(Period(user, *moment, member),))
        if member == person:
            # This would close a cycle.
            return Effect(member, repeated=True)
        return Effect(member, ends=(End(person, *moment, member),))

    def life_before(self, user: int, moment: Moment) -> int:
        periods = self._by_user.get(user, ())
        earlier = bisect_left(periods, (user, *moment))
        return periods[earlier - 1].life if earlier else user

    def person(self, user: int, moment: Moment) -> int:
        """The life that an id stood for just before a moment."""
        life, reached = self.life_before(user, moment), (NEVER, NEVER)
        # Ends follow each other in time. Checking that keeps a half-amended history from making a loop.
        while (end := self.ends.get(life)) and end.next != ERASED and reached < end[1:3] < moment:
            life, reached = end.next, end[1:3]
        return life

    def merged_into(self, life: int, moment: Moment) -> set[int]:
        """A life, and those that had merged into it before a moment, directly or not."""
        found, waiting = {life}, [life]
        while waiting:
            for end in self._ends_in.get(waiting.pop(), ()):
                if end[1:3] < moment and end.life not in found:
                    found.add(end.life)
                    waiting.append(end.life)
        return found

    def ids_ever_in(self, lives: set[int]) -> set[int]:
        return {
            *map(row_of, lives),
            *(each.user for life in lives for each in self._periods_in.get(life, ())),
        }

    def ids_of(self, person: int, moment: Moment) -> list[int]:
        """The person's own id and their guests, just before a moment."""
        lives = self.merged_into(person, moment)
        return [user for user in self.ids_ever_in(lives) if self.life_before(user, moment) in lives]

    def add(self, periods: Iterable[Period], ends: Iterable[End]) -> None:
        for period in periods:
            self.periods.add(period)
            insort(self._by_user[period.user], period)
            self._periods_in[period.life].append(period)
        for end in ends:
            # In a half-amended history a life may end twice. The earlier end shows that it is altered.
            self.ends[end.life] = min(end, self.ends.get(end.life, end))
            self._ends_in[end.next].append(end)


def _new_life(user: int, moment: Moment) -> int:
    """It follows from the erasure, so playing that again gives the same life. This is a storage format."""
    return user | (1 + zlib.crc32(b"%d %d" % moment) % (2**30 - 1)) << 32
