"""Fits new merges and erasures in among the stored ones.

The new changes are played on what came before them. Wherever that alters a period or an end, the stored
changes that had read it are played again too, until nothing more is altered. So the result is that of playing
everything in order of time, and its cost follows what is altered, however long the past is.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from lensq.events.event import Op
from lensq.linalg.arrays import Indices
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.people import tables
from lensq.store.people.lives import ERASED, Effect, End, Lives, Period, UserChange, row_of
from lensq.store.people.ownership import Ownership
from lensq.store.people.tables import Excerpt, Window
from lensq.store.tree.page_format import Events

# Some producers repeat a merge with every page view. A repeat is forgotten once its id has this many newer.
KEPT_CHANGES = 100

_TABLE = schema.user_changes
_CHANGE = "time, sequence, slot, member"
_SELECT = f"SELECT {_CHANGE} FROM {_TABLE.name}"


def changes_of(events: Events) -> set[UserChange]:
    """The merges and erasures among some events. A merge of an id into itself says nothing."""
    events = events.take(events.ops > Op.DELETE)
    members = np.where(events.ops == Op.DELETE_USER, ERASED, events.items)
    rows = np.stack([events.times, events.sequence, events.rows, members], axis=1)
    return set(map(UserChange._make, rows[events.rows != members].tolist()))


def changes_reaching(session: Session, lives: Collection[int]) -> dict[UserChange, int]:
    """The stored changes whose target is one of these lives, each with that life."""
    found = session.fetch_by(_TABLE, f"{_CHANGE}, target", "target", list(lives))
    return {UserChange._make(row[:4]): row[4] for row in found}


class Amendment:
    """What adding some changes, and removing some stored ones, would do. Only `write` alters the database.

    Attributes:
        old: The stored periods and ends that were read.
        new: The same, as they would be.
        heirs: For each row whose life would now end, the owner of that life's events.
    """

    def __init__(
        self, session: Session, added: Collection[UserChange], removed: Collection[UserChange] = ()
    ) -> None:
        self._session, self._added, self._removed = session, set(added), set(removed)
        self._undone = set(removed)
        self.old = Excerpt(session)
        self.old.read_windows(_windows_for([*added, *removed]))
        while True:
            before = self.old.lives()
            self._play(before)
            if self._read_guests(before):
                continue
            if not (affected := self._affected(before) - self._undone):
                break
            self._undone |= affected
            self.old.read_windows(_windows_for(affected))
        self.heirs = self._find_heirs()

    def _play(self, before: Lives) -> None:
        self._former = {change: before.effect_of(change) for change in self._undone}
        periods = {period for effect in self._former.values() for period in effect.periods}
        ends = {end for effect in self._former.values() for end in effect.ends}
        self.new = Lives(before.periods - periods, set(before.ends.values()) - ends)
        played = sorted((self._undone - self._removed) | self._added)
        self._effects: dict[UserChange, Effect] = {change: self.new.play(change) for change in played}

    def _read_guests(self, before: Lives) -> bool:
        """An erasure frees a person's guests, so all of them must have been read. False if they had been."""
        erased = [
            lives.merged_into(effect.target, change[:2])
            for lives, effects in ((before, self._former), (self.new, self._effects))
            for change, effect in effects.items()
            if change.member == ERASED
        ]
        known = len(self.old.periods), len(self.old.ends)
        self.old.gather(set().union(*erased))
        return known != (len(self.old.periods), len(self.old.ends))

    def altered(self) -> tuple[set[Period], set[End]]:
        """The periods and the ends that would be added or removed."""
        return self.old.periods ^ self.new.periods, set(self.old.ends.values()) ^ set(self.new.ends.values())

    def altered_users(self) -> set[int]:
        periods, ends = self.altered()
        return {*(each.user for each in periods), *(row_of(each.life) for each in ends)}

    def _affected(self, before: Lives) -> set[UserChange]:
        """The stored changes that may have read something that is altered."""
        periods, ends = self.altered()
        # 1. Those that name an id whose period or own life is altered, up to its next period.
        named = _merged([*(each[:2] for each in periods), *((row_of(each.life), each.time) for each in ends)])
        found = [
            row
            for column in ("slot", "member")
            for row in self._session.fetch_each(
                f"{_SELECT} WHERE {column} = ?1 AND time >= ?2 AND time <= {tables.NEXT_PERIOD}", named
            )
        ]
        # 2. Those that reached their target by way of a life whose end is altered.
        reached = dict(_ways(before, sorted((end.time, end.life) for end in ends)))
        # 3. The erasure of a person who gains or loses a guest.
        hosts = [(end.time, end.next) for end in ends if end.next != ERASED]
        hosts += [(period.time, period.life) for period in periods]
        for lives in (before, self.new):
            left = [(each.time, lives.life_before(each.user, each[1:3])) for each in periods]
            for life, _ in _ways(lives, hosts + left):
                if (end := before.ends.get(life)) and end.next == ERASED:
                    reached.setdefault(life, end.time)
        found += self._session.fetch_each(
            f"{_SELECT} WHERE target = ?1 AND time >= ?2", list(reached.items())
        )
        return set(map(UserChange._make, found))

    def _find_heirs(self) -> dict[int, int]:
        """Also reads the guests of every life whose events do not all go to one heir."""
        periods, ends = self.altered()
        ending, ended = {end.life for end in ends}, set(self.old.ends)
        unborn = {each.life for each in periods - self.old.periods if row_of(each.life) == each.user}
        lives = np.array(sorted(ending - ended - unborn), np.int64)
        old, new = self.old.ownership(), self.ownership()
        with self.reading_more() as excerpt:
            excerpt.gather(
                {*lives[new.cutoffs_of(lives) != old.cutoffs_of(lives)].tolist(), *(ending & ended)}
            )
        return dict(zip(row_of(lives).tolist(), new.owners_of(lives).tolist(), strict=True))

    @contextmanager
    def reading_more(self) -> Iterator[Excerpt]:
        """What is read now is not altered, so it joins both sides."""
        periods, ends = set(self.old.periods), set(self.old.ends)
        yield self.old
        self.new.add(
            self.old.periods - periods, [self.old.ends[life] for life in self.old.ends.keys() - ends]
        )

    def ownership(self) -> Ownership:
        return Ownership(self.new.periods, self.new.ends.values())

    def rows(self) -> Indices:
        """The users who must be locked for this amendment to hold."""
        lives = {period.life for period in self.old.periods} | {end.next for end in self.old.ends.values()}
        return np.array(sorted(self.old.users | set(map(row_of, lives - {ERASED}))), np.int64)

    def write(self) -> None:
        session = self._session
        tables.write_records(session, self.old, self.new)
        stale = {
            change
            for change, former in self._former.items()
            if change not in self._effects or former[:2] != self._effects[change][:2]
        }
        session.delete_each(_TABLE, _CHANGE.split(", "), list(stale))
        rows = [(*change, *self._effects[change][:2]) for change in (stale - self._removed) | self._added]
        tables.insert_rows(session, _TABLE, f"{_CHANGE}, target, repeated", rows)
        tables.write_links(session, self.altered_users())
        self._forget_repeats()

    def _forget_repeats(self) -> None:
        counts = Counter(change.user for change in self._added)
        repeating = {change.user for change in self._added if self._effects[change].repeated}
        older = self._session.fetch_each(
            f"SELECT {_CHANGE}, repeated FROM {_TABLE.name} WHERE slot = ?1 "
            f"ORDER BY time DESC, sequence DESC LIMIT ?2 OFFSET {KEPT_CHANGES}",
            [(user, counts[user]) for user in repeating],
        )
        repeats = [row[:3] for row in older if row[4]]
        for table in (_TABLE, schema.owners):
            self._session.delete_each(table, ("time", "sequence", "slot"), repeats)


def _windows_for(changes: Iterable[UserChange]) -> list[Window]:
    return _merged((user, each.time) for each in changes for user in each[2:] if user != ERASED)


def _merged(points: Iterable[tuple[int, int]]) -> list[Window]:
    """One window for each id, around all its times."""
    users, times = np.array(list(points), np.int64).reshape(-1, 2).T
    return list(map(tuple, tables.windows_of(users, times).tolist()))


def _ways(lives: Lives, starts: Iterable[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    """Each life on the way from some starts, which are a time and a life, with the first one's time."""
    seen = {ERASED}
    for time, life in starts:
        while life not in seen:
            seen.add(life)
            yield life, time
            life = lives.ends[life].next if life in lives.ends else ERASED
