"""The catalogue as it is stored: each item's title, tags, hidden mark, numbers, group, expiry and vector."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from lensq.events.event import NO_EXPIRY, ItemEvent
from lensq.linalg.arrays import Floats32, Indices
from lensq.sql.session import Session
from lensq.store import schema

_PLAIN = "title", "tags", "hidden", "group_id", "expires"
_VECTORS_AT_ONCE = 20_000


class CatalogueItem(NamedTuple):
    index: int  # type: ignore[assignment]
    item: str
    title: str
    tags: tuple[str, ...]
    hidden: bool
    revision: int
    numbers: dict[str, float] | None = None
    group: str = ""
    expires: int = NO_EXPIRY


def read_since(session: Session, revision: int, outdated: bool = False) -> list[CatalogueItem]:
    newer = "NULL, NULL, NULL" if outdated else "numbers, group_id, expires"
    sql = (
        f"SELECT slot, id, title, tags, hidden, revision, {newer} FROM {schema.items.name} WHERE revision > ?"
    )
    return [
        CatalogueItem(
            slot,
            item,
            title or "",
            _tags(tags),
            bool(hidden),
            at,
            msgspec.json.decode(numbers) if numbers else None,
            group or "",
            NO_EXPIRY if expires is None else expires,
        )
        for slot, item, title, tags, hidden, at, numbers, group, expires in sorted(
            session.fetch(sql, revision)
        )
    ]


def read_described(session: Session) -> dict[int, tuple[tuple[str, ...], str]]:
    sql = f"SELECT slot, tags, title FROM {schema.items.name} WHERE title <> '' OR tags <> '[]'"
    return {slot: (_tags(tags), title or "") for slot, tags, title in sorted(session.fetch(sql))}


def _tags(stored: str | None) -> tuple[str, ...]:
    return tuple(msgspec.json.decode(stored)) if stored else ()


def vector_length(session: Session) -> int:
    """The length of every stored vector, or 0 if there is none."""
    found = session.fetch(f"SELECT length(data) FROM {schema.vectors.name} WHERE length(data) > 0 LIMIT 1")
    return int(found[0][0]) // 4 if found else 0


def read_vectors(session: Session, revision: int) -> Iterator[tuple[Indices, Floats32]]:
    """A removed vector is a row of zeros. The rows have no length at all if no item has a vector."""
    found = session.fetch(f"SELECT slot FROM {schema.vectors.name} WHERE revision > ?", revision)
    changed, length = sorted(slot for (slot,) in found), vector_length(session) if found else 0
    for start in range(0, len(changed), _VECTORS_AT_ONCE):
        slots = changed[start : start + _VECTORS_AT_ONCE]
        stored = dict(session.fetch_by(schema.vectors, "slot, data", "slot", slots))
        data = b"".join([stored[slot] or bytes(4 * length) for slot in slots])
        yield np.array(slots), np.frombuffer(data, "<f4").reshape(len(slots), length)


def update(session: Session, events: Sequence[ItemEvent], revision: int, now: int) -> int:
    """Apply the events, whose items must have indices already. Returns how many were too old to count.

    Each field takes the value of its newest event. Of two with the same time, the later in order wins.
    """
    columns = "slot", "id", *_PLAIN, "numbers", "times"
    found = session.fetch_by(schema.items, ", ".join(columns), "id", list({event.item for event in events}))
    items = {row[1]: dict(zip(columns, row, strict=True)) for row in found}
    for item in items.values():
        item.update({name: msgspec.json.decode(item[name] or "{}") for name in ("numbers", "times")})
        item["hidden"] = bool(item["hidden"])
    vectors: dict[int, bytes] = {}
    late = 0
    for event in events:
        item, time, stated = (
            items[event.item],
            now if event.time is None else min(event.time, now),
            _fields(event),
        )
        timely = {name: value for name, value in stated.items() if time >= item["times"].get(name, time)}
        late += bool(stated) and not timely
        for name, value in timely.items():
            item["times"][name] = time
            if name == "vector":
                vectors[item["slot"]] = value
            elif name in _PLAIN:
                item[name] = value
            else:
                item["numbers"][name.removeprefix("numbers.")] = value
    for item in items.values():
        numbers = {name: value for name, value in item["numbers"].items() if value is not None}
        item.update(numbers=_text(numbers) if numbers else None, times=_text(item["times"]))
    stored = {name: [item[name] for item in items.values()] for name in columns}
    session.upsert(schema.items, **stored, revision=[revision] * len(items))
    session.upsert(
        schema.vectors, slot=list(vectors), revision=[revision] * len(vectors), data=list(vectors.values())
    )
    return late


def _fields(event: ItemEvent) -> dict[str, Any]:
    values = (
        event.title,
        None if event.tags is None else _text(event.tags),
        event.hidden,
        event.group,
        event.expires,
    )
    stated = zip((*_PLAIN, "vector"), (*values, event.vector), strict=True)
    numbers = {f"numbers.{name}": value for name, value in (event.numbers or {}).items()}
    return {name: value for name, value in stated if value is not None} | numbers


def _text(value: object) -> str:
    return msgspec.json.encode(value).decode()
