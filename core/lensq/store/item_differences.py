"""Compares a catalogue with the stored one, so that a nightly feed writes only what has changed.

It reads a snapshot, and takes no lock. That is safe, since the rows have the time at which their import
began, or an earlier one: what is recorded meanwhile is newer, and wins whether or not they are written.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import msgspec

from lensq import limits
from lensq.events.event import FIELDS_OF, NAMED, ItemEvent
from lensq.store import item_table, schema
from lensq.store.item_table import CatalogueItem
from lensq.store.snapshot import Snapshot
from lensq.store.transaction import SELECT_SETTING, Transaction

_AT_ONCE = 20_000
_NAMED = [name for name, each in FIELDS_OF["item"].items() if each.form in NAMED]
_SINGLE = [name for name in FIELDS_OF["item"] if name not in ("item", *_NAMED)]
# The times at which items became unavailable only because a whole catalogue lacked them.
_ABSENCES = "absences"


class Scope(NamedTuple):
    """What the rows of a catalogue speak for.

    A row's tags replace only those with its `prefixes`, if there are any. A `whole` catalogue lists every
    item, and its rows hold every number or text if they have one of the `complete` fields.
    """

    prefixes: tuple[str, ...] = ()
    whole: bool = False
    complete: tuple[str, ...] = ()


class _Stored(NamedTuple):
    item: CatalogueItem
    times: dict[str, int]
    vector: bytes


@dataclass(slots=True)
class Differences:
    """The `events` that make the store agree with a catalogue whose undated rows are of this `time`.

    `late` counts the rows that have a field which the store has a newer value for. `absent` has the items
    that a whole catalogue lacks. `lost` of them are among the `offered` ones that were available.
    """

    time: int
    events: list[ItemEvent] = field(default_factory=list)
    late: int = 0
    absent: list[str] = field(default_factory=list)
    lost: int = 0
    offered: int = 0
    _absences: list[int] = field(default_factory=list)

    def compare(self, snapshot: Snapshot, rows: Sequence[ItemEvent], scope: Scope) -> None:
        absences = set(_saved_absences(snapshot))
        changed = {event.item for event in self.events}
        for start in range(0, len(rows), _AT_ONCE):
            some = rows[start : start + _AT_ONCE]
            found = _read(snapshot, {row.item for row in some}, any(row.vector is not None for row in some))
            for row in some:
                # Once an item has changed, its stored row says nothing of what a second row would change.
                again = row.item in changed
                if events := list(self._changes(row, found.get(row.item), scope, absences, again)):
                    self.events += events
                    changed.add(row.item)

    def _changes(
        self, row: ItemEvent, stored: _Stored | None, scope: Scope, absences: Collection[int], every: bool
    ) -> Iterator[ItemEvent]:
        time = self.time if row.time is None else row.time
        if stored is None or not stored.item.listed:
            yield replace(row, time=time)
            return
        item, times = stored.item, stored.times
        values = {name: value for name in _SINGLE if (value := getattr(row, name)) is not None}
        if row.tags is not None and scope.prefixes:
            values["tags"] = _merged(item.tags, row.tags, scope)
        if (
            not item.available
            and times.get("available") in absences
            and (scope.whole or "available" in values)
        ):
            # It is back in the catalogue, however long ago its row was last updated.
            since = self.time + (times["available"] == self.time + 1)
            yield ItemEvent(row.item, available=values.pop("available", True), time=since)
        cells = [
            (name, "", value, stored.vector if name == "vector" else getattr(item, name))
            for name, value in values.items()
        ]
        for name in _NAMED:
            held, stated = getattr(item, name) or {}, getattr(row, name)
            if stated is not None:
                stated = {**dict.fromkeys(held), **stated} if name in scope.complete else stated
                cells += [(name, key, value, held.get(key)) for key, value in stated.items()]

        news: dict[str, Any] = {}
        late = False
        for name, key, value, held in cells:
            if value == held and row.time is None and not every:
                continue
            last = times.get(f"{name}.{key}" if key else "group_id" if name == "group" else name)
            if last is not None and time < last:
                late = late or value != held
            # A row with a time of its own also dates a value that stays, against older files.
            elif value != held or every or time != last:
                news[name] = news.get(name, {}) | {key: value} if key else value
        self.late += late
        if news:
            yield ItemEvent(row.item, **news, time=time, place=row.place)

    def withdraw_all_but(self, snapshot: Snapshot, rows: Sequence[ItemEvent], rated: Sequence[str]) -> None:
        """Make the other items unavailable, except those that an event has described since `time`.

        `rated` has the items of the ratings that come with the rows, which the store may not have yet.
        """
        session, table = snapshot.session, schema.items.name
        listed, groups = {row.item for row in rows}, {row.group for row in rows}
        available = session.fetch(
            f"SELECT id, times IS NULL FROM {table} WHERE available IS NOT FALSE AND deleted IS NOT TRUE"
        )
        # A group's name that only ratings use is never recommended anyway.
        offered = [item for item, bare in available if not (bare and item in groups)]
        others = session.fetch_by(schema.items, "id, times", "id", [i for i in offered if i not in listed])
        self.absent = [item for item, times in others if max(_times(times).values(), default=0) <= self.time]
        self.lost, self.offered = len(self.absent), len(offered)
        unlisted = [item for item in rated if item not in listed and item not in groups]
        known = {item for (item,) in session.fetch_by(schema.items, "id", "id", unlisted)}
        self.absent += [item for item in unlisted if item not in known]
        if self.absent:
            # One µs tells these from the rows that say themselves that they are out of stock.
            self.events += [ItemEvent(item, available=False, time=self.time + 1) for item in self.absent]
            unavailable = session.fetch(f"SELECT times FROM {table} WHERE available IS FALSE")
            in_use = {_times(times).get("available") for (times,) in unavailable}
            self._absences = [*filter(in_use.__contains__, _saved_absences(snapshot)), self.time + 1]

    def remember_absences(self, transaction: Transaction) -> None:
        if self._absences:
            transaction.set_setting(_ABSENCES, msgspec.json.encode(self._absences).decode())


def _saved_absences(snapshot: Snapshot) -> list[int]:
    saved = snapshot.session.fetch(SELECT_SETTING, _ABSENCES)
    return msgspec.json.decode(saved[0][0]) if saved else []


def _read(snapshot: Snapshot, ids: Collection[str], with_vectors: bool) -> dict[str, _Stored]:
    session = snapshot.session
    items = item_table.read_by(session, snapshot.state.version, "id", list(ids))
    slots = [item.index for item in items]
    times = dict(session.fetch_by(schema.items, "slot, times", "slot", slots))
    vectors = dict(session.fetch_by(schema.vectors, "slot, data", "slot", slots if with_vectors else []))
    return {
        item.item: _Stored(item, _times(times[item.index]), bytes(vectors.get(item.index) or b""))
        for item in items
    }


def _times(stored: str | None) -> dict[str, int]:
    return msgspec.json.decode(stored) if stored else {}


def _merged(held: tuple[str, ...], stated: tuple[str, ...], scope: Scope) -> tuple[str, ...]:
    """Unless the catalogue is whole, an empty cell keeps the tags of its prefix too."""
    replaced = tuple(p for p in scope.prefixes if scope.whole or any(tag.startswith(p) for tag in stated))
    tags = (*(tag for tag in held if not tag.startswith(replaced)), *stated)
    return held if set(tags) == set(held) else tags[-limits.TAGS_PER_ITEM :]
