"""Items' titles, tags and whether they are hidden."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from lensq.events.event import ItemEvent
from lensq.sql.session import Session
from lensq.store import schema


class CatalogueItem(NamedTuple):
    index: int  # type: ignore[assignment]
    item: str
    title: str
    tags: tuple[str, ...]
    hidden: bool
    revision: int


def read_since(session: Session, revision: int) -> list[CatalogueItem]:
    sql = f"SELECT slot, id, title, tags, hidden, revision FROM {schema.items.name} WHERE revision > ?"
    return [
        CatalogueItem(slot, item, title or "", _tags(tags), bool(hidden), at)
        for slot, item, title, tags, hidden, at in sorted(session.fetch(sql, revision))
    ]


def read_described(session: Session) -> dict[int, tuple[tuple[str, ...], str]]:
    sql = f"SELECT slot, tags, title FROM {schema.items.name} WHERE title <> '' OR tags <> '[]'"
    return {slot: (_tags(tags), title or "") for slot, tags, title in sorted(session.fetch(sql))}


def _tags(stored: str | None) -> tuple[str, ...]:
    return tuple(msgspec.json.decode(stored)) if stored else ()


def update(session: Session, events: Sequence[ItemEvent], revision: int) -> None:
    """Apply the events in order. Their items must have indices already."""
    ids = list({event.item for event in events})
    found = session.fetch_by(schema.items, "id, slot, title, tags, hidden", "id", ids)
    items = {
        item: [slot, title or "", tags or "[]", bool(hidden)] for item, slot, title, tags, hidden in found
    }
    for event in events:
        tags = None if event.tags is None else msgspec.json.encode(event.tags).decode()
        for place, value in enumerate((event.title, tags, event.hidden), 1):
            if value is not None:
                items[event.item][place] = value
    columns = dict(
        zip(("slot", "title", "tags", "hidden"), map(list, zip(*items.values(), strict=True)), strict=True)
    )
    session.upsert(schema.items, **columns, id=list(items), revision=[revision] * len(items))
