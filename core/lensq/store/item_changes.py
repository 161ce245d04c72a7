"""Applies item events. Each field takes the value of its newest event, in whatever order they arrive.

Of two events with the same time, the later to arrive wins. So each item keeps the time at which each of its
fields was last set, and that of its newest deletion, which ends all that came before it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from lensq import limits
from lensq.errors import InvalidInputError, LensqError, LimitError
from lensq.events.event import ItemEvent
from lensq.sql.session import Session
from lensq.store import item_table, schema

# The column of each field that holds one value, and the most names in each field that holds values by name.
_COLUMNS = {
    "title": "title",
    "tags": "tags",
    "hidden": "hidden",
    "group": "group_id",
    "expires": "expires",
    "available": "available",
}
_NAMED = {"numbers": limits.NUMBERS_PER_ITEM, "texts": limits.TEXTS_PER_ITEM}
_STORED = "slot", "id", *_COLUMNS.values(), *_NAMED, "deleted", "times"
_SWITCHES = "hidden", "available", "deleted"
# Other keys of `times`: the newest deletion, and an item event that set nothing. "numbers." and "texts."
# stand for removals that are forgotten.
_DELETED, _LISTED = "deleted", "listed"
_NEVER = -(2**63)


class Misfit(NamedTuple):
    """The part of an event that the catalogue cannot take, as an event of its own. The rest applies."""

    event: ItemEvent
    error: LensqError


def apply(session: Session, events: Sequence[ItemEvent], revision: int, now: int) -> tuple[int, list[Misfit]]:
    """The events' items must have indices already. Returns how many were too old, and the misfits."""
    found = session.fetch_by(schema.items, ", ".join(_STORED), "id", list({event.item for event in events}))
    items = {row[1]: _Item(row) for row in found}
    length = item_table.vector_length(session) if any(event.vector for event in events) else 0
    late, misfits = 0, []
    for event in events:
        item, time = items[event.item], now if event.time is None else min(event.time, now)
        if event.deleted:
            late += not item.delete(time)
            continue
        size = len(event.vector or b"") // 4
        length = length or size
        stated = _fields(event)
        timely = {key: value for key, value in stated.items() if time >= item.last_set(key)}
        late += bool(stated) and not timely
        if size not in (0, length):
            timely.pop("vector", None)
            reason = f"vector of {event.item!r} has length {size}, but the others have {length}"
            misfits.append(Misfit(_only(event, vector=event.vector), InvalidInputError(reason)))
        for name, surplus in item.describe(timely, time).items():
            reason = f"{name} of {event.item!r} would pass the limit of {_NAMED[name]}: remove some with null"
            misfits.append(Misfit(_only(event, **{name: surplus}), LimitError(reason)))
    _write(session, list(items.values()), revision)
    return late, misfits


class _Item:
    """One stored row while it changes. `vector` is None unless that changes too."""

    def __init__(self, row: Sequence[Any]) -> None:
        self.columns = columns = dict(zip(_STORED, row, strict=True))
        for name in (*_NAMED, "times"):
            columns[name] = msgspec.json.decode(columns[name]) if columns[name] else {}
        for name in _SWITCHES:
            columns[name] = None if columns[name] is None else bool(columns[name])
        self.times: dict[str, int] = columns["times"]
        self.vector: bytes | None = None
        self._searched = self._searchable()

    def last_set(self, key: str) -> int:
        if key in self.times:
            return self.times[key]
        return max(self.times.get(_DELETED, _NEVER), self.times.get(key[: key.find(".") + 1], _NEVER))

    def describe(self, values: Mapping[str, Any], time: int) -> dict[str, dict[str, Any]]:
        """Set fields by their keys in `times`. Returns any new numbers or texts that have no room."""
        if time < self.times.get(_DELETED, _NEVER):
            return {}
        if self.columns["deleted"]:
            self.columns.update(deleted=None, group_id=None)
        named: dict[str, dict[str, Any]] = {}
        for key, value in values.items():
            if "." in key:
                field, _, name = key.partition(".")
                named.setdefault(field, {})[name] = value
            else:
                self._set(key, value)
                self.times[key] = time
        surplus = {
            field: left for field, each in named.items() if (left := self._set_named(field, each, time))
        }
        if time > max(self.times.values(), default=_NEVER):
            self.times[_LISTED] = time
        return surplus

    def delete(self, time: int) -> bool:
        """Clear what is no newer. False if the item stays, since an item event came later."""
        if time < self.times.get(_DELETED, _NEVER):
            return False
        newer, group = {key: at for key, at in self.times.items() if at > time}, self.columns["group_id"]
        for key in (*_COLUMNS.values(), *self.times.keys() & {"vector"}):
            if key not in newer:
                self._set(key, b"" if key == "vector" else None)
        for field in _NAMED:
            self.columns[field] = {n: v for n, v in self.columns[field].items() if f"{field}.{n}" in newer}
        self.times = newer | {_DELETED: time}
        if not newer:
            self.columns.update(deleted=True, group_id=group)
        return not newer

    def _set(self, key: str, value: Any) -> None:
        if key == "vector":
            self.vector = value
        else:
            self.columns[key] = value

    def _set_named(self, field: str, values: Mapping[str, Any], time: int) -> dict[str, Any]:
        held, prefix, most = self.columns[field], f"{field}.", _NAMED[field]
        added = {name: value for name, value in values.items() if value is not None and name not in held}
        removed = [name for name, value in values.items() if value is None]
        surplus = added if len(held.keys() - removed) + len(added) > most else {}
        for name, value in values.items():
            if name not in surplus:
                held[name], self.times[prefix + name] = value, time
        if removed:
            self.columns[field] = held = {name: value for name, value in held.items() if value is not None}
            # The time of a removal keeps an older event from undoing it. One time stands for the oldest ones.
            gone = [key for key in self.times if key.startswith(prefix) and key[len(prefix) :] not in held]
            if forgotten := sorted(gone, key=self.times.__getitem__)[:-most]:
                self.times[prefix] = max(self.times.get(prefix, _NEVER), *map(self.times.pop, forgotten))
        return surplus

    def _searchable(self) -> tuple[Any, ...]:
        return self.columns["title"], self.columns["tags"], self.columns["deleted"]

    def new_search_text(self) -> str | None:
        title, tags, deleted = now = self._searchable()
        if now == self._searched:
            return None
        return (
            ""
            if deleted
            else item_table.search_text(self.columns["id"], title or "", item_table.tags_from(tags))
        )


def _write(session: Session, items: list[_Item], revision: int) -> None:
    stored = {name: [item.columns[name] for item in items] for name in _STORED}
    stored |= {name: [_text(values) if values else None for values in stored[name]] for name in _NAMED}
    stored["times"] = [_text(item.times) for item in items]
    session.upsert(schema.items, **stored, revision=[revision] * len(items))
    vectors = {item.columns["slot"]: item.vector for item in items if item.vector is not None}
    session.upsert(
        schema.vectors, slot=list(vectors), revision=[revision] * len(vectors), data=list(vectors.values())
    )
    texts = {item.columns["slot"]: text for item in items if (text := item.new_search_text()) is not None}
    item_table.add_searchable(session, list(texts), list(texts.values()))


def _fields(event: ItemEvent) -> dict[str, Any]:
    """What the event sets, by the keys of `times`."""
    stated = {column: getattr(event, name) for name, column in _COLUMNS.items()} | {"vector": event.vector}
    stated["tags"] = None if event.tags is None else _text(event.tags)
    named = {f"{field}.{name}": v for field in _NAMED for name, v in (getattr(event, field) or {}).items()}
    return {key: value for key, value in stated.items() if value is not None} | named


def _only(event: ItemEvent, **fields: Any) -> ItemEvent:
    return ItemEvent(event.item, time=event.time, place=event.place, **fields)


def _text(value: object) -> str:
    return msgspec.json.encode(value).decode()
