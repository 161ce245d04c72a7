"""Items' titles, tags and whether they are hidden."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from sqlalchemy import Boolean, bindparam, func

from lensq.events.batch import ItemEvent
from lensq.store import schema
from lensq.store.database import Database, Session


class CatalogueItem(NamedTuple):
    index: int  # type: ignore[assignment]
    item: str
    title: str
    tags: tuple[str, ...]
    hidden: bool
    revision: int


def read_since(database: Database, revision: int) -> list[CatalogueItem]:
    sql = f"SELECT slot, id, title, tags, hidden, revision FROM {schema.items.name} WHERE revision > ?"
    return [
        CatalogueItem(slot, item, title or "", _tags(tags), bool(hidden), at)
        for slot, item, title, tags, hidden, at in sorted(database.fetch(sql, revision))
    ]


def read_described(session: Session) -> dict[int, tuple[tuple[str, ...], str]]:
    sql = f"SELECT slot, tags, title FROM {schema.items.name} WHERE title <> '' OR tags <> '[]'"
    return {slot: (_tags(tags), title or "") for slot, tags, title in sorted(session.fetch(sql))}


def _tags(stored: str | None) -> tuple[str, ...]:
    return tuple(msgspec.json.decode(stored)) if stored else ()


def update(session: Session, events: Sequence[ItemEvent], revision: int) -> None:
    """Apply the events in order. Their items must have indices already."""
    columns = schema.items.c
    statement = (
        schema.items.update()
        .where(columns.id == bindparam("item"))
        .values(
            revision=revision,
            title=func.coalesce(bindparam("new_title"), columns.title),
            tags=func.coalesce(bindparam("new_tags"), columns.tags),
            hidden=func.coalesce(bindparam("new_hidden", type_=Boolean), columns.hidden),
        )
    )
    changes = [
        {
            "item": event.item,
            "new_title": event.title,
            "new_tags": None if event.tags is None else msgspec.json.encode(event.tags).decode(),
            "new_hidden": event.hidden,
        }
        for event in events
    ]
    session.connection.execute(statement, changes)
