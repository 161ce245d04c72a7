"""Reads the catalogue as it is stored. item_changes.py writes it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from lensq.events.event import NO_EXPIRY
from lensq.linalg.arrays import Floats32, Indices, Mask
from lensq.sql.session import ROWS_AT_ONCE, Session
from lensq.store import schema

_VECTORS_AT_ONCE = 20_000
_ITEMS = schema.items.name
# A deletion clears the expiry.
_ENDED = "(deleted OR expires <= ?)"
# The columns that each version of the schema added. An older one is read without being migrated.
_ADDED_IN = {
    1: ("slot", "id", "title", "tags", "hidden", "revision"),
    3: ("numbers", "group_id", "expires", "times IS NOT NULL"),
    4: ("texts", "available", "deleted"),
}


class CatalogueItem(NamedTuple):
    """An item is `listed` if an item event describes it. Otherwise only ratings name it, or it is deleted.

    A deleted item keeps its group, so that the group's name does not turn into an item of its own.
    """

    index: int  # type: ignore[assignment]
    item: str
    title: str
    tags: tuple[str, ...]
    hidden: bool
    revision: int
    numbers: dict[str, float] | None = None
    group: str = ""
    expires: int = NO_EXPIRY
    texts: dict[str, str] | None = None
    available: bool = True
    deleted: bool = False
    listed: bool = False


def read_since(session: Session, version: int, revision: int) -> list[CatalogueItem]:
    return _items(session.fetch(f"SELECT {_columns(version)} FROM {_ITEMS} WHERE revision > ?", revision))


def read_by(session: Session, version: int, key: str, wanted: Sequence[int | str]) -> list[CatalogueItem]:
    """The items with these distinct values of `slot` or `id`, in order of index."""
    return _items(session.fetch_by(schema.items, _columns(version), key, wanted))


def _columns(version: int) -> str:
    return ", ".join(name if at <= version else "NULL" for at, names in _ADDED_IN.items() for name in names)


def _items(rows: list[Any]) -> list[CatalogueItem]:
    return [_item(row) for row in sorted(rows)]


def _item(row: Sequence[Any]) -> CatalogueItem:
    slot, item, title, tags, hidden, revision, numbers, group, expires, timed, texts, available, deleted = row
    return CatalogueItem(
        slot,
        item,
        title or "",
        tags_from(tags),
        bool(hidden),
        revision,
        msgspec.json.decode(numbers) if numbers else None,
        group or "",
        NO_EXPIRY if expires is None else expires,
        msgspec.json.decode(texts) if texts else None,
        available is None or bool(available),
        bool(deleted),
        # Before version 3, only its fields show that an item was described.
        bool(timed or title or tags or hidden is not None) and not deleted,
    )


def read_described(
    session: Session, slots: Sequence[int] | None = None
) -> dict[int, tuple[tuple[str, ...], str]]:
    """The tags and title of each item, or of each of these, that has either."""
    if slots is None:
        found = session.fetch(f"SELECT slot, tags, title FROM {_ITEMS} WHERE title <> '' OR tags <> '[]'")
    else:
        found = session.fetch_by(schema.items, "slot, tags, title", "slot", slots)
    described = ((slot, (tags_from(tags), title or "")) for slot, tags, title in sorted(found))
    return {slot: each for slot, each in described if any(each)}


def read_ended(session: Session, now: int) -> tuple[Indices, Indices, Mask]:
    """The items that are deleted or have expired, in no order: slots, expiries, and which are deleted."""
    sql = f"SELECT slot, coalesce(expires, {NO_EXPIRY}) FROM {_ITEMS} WHERE {_ENDED}"
    slots, expiries = np.fromiter(chain.from_iterable(session.fetch(sql, now)), np.int64).reshape(-1, 2).T
    return slots, expiries, expiries == NO_EXPIRY


def names_of_ended_groups(session: Session, time: int) -> Indices:
    """The unlisted items whose id is the name of a group in which every item had ended by this time."""
    groups = (
        f"SELECT group_id FROM {_ITEMS} WHERE group_id <> '' GROUP BY group_id "
        f"HAVING count(*) = count(CASE WHEN {_ENDED} THEN 1 END)"
    )
    unlisted = "times IS NULL AND title IS NULL AND tags IS NULL AND hidden IS NULL"
    found = session.fetch(f"SELECT slot FROM {_ITEMS} WHERE id IN ({groups}) AND {unlisted}", time)
    return np.array([slot for (slot,) in found], np.int64)


def tags_from(stored: str | None) -> tuple[str, ...]:
    return tuple(msgspec.json.decode(stored)) if stored else ()


def search_text(item: str, title: str = "", tags: Iterable[str] = ()) -> str:
    """What a search looks through. SQLite itself could fold the case of no letter beyond ASCII."""
    return " ".join((item, title, *tags)).casefold()


def add_searchable(session: Session, slots: Sequence[int], texts: Sequence[str]) -> None:
    session.upsert(schema.item_search, slot=slots, text=texts)


def problems(session: Session, item_slots: int) -> Iterator[str]:
    for first in range(0, item_slots, ROWS_AT_ONCE):
        for slot, item, title, tags, deleted, text in session.fetch(
            f"SELECT slot, id, title, tags, deleted, text FROM {_ITEMS} "
            f"LEFT JOIN {schema.item_search.name} USING (slot) WHERE slot >= ? AND slot < ?",
            first,
            first + ROWS_AT_ONCE,
        ):
            if text != ("" if deleted else search_text(item, title or "", tags_from(tags))):
                yield f"the search text of item {slot} does not follow from its id, title and tags"


def search(session: Session, version: int, text: str, first: int, count: int) -> list[int]:
    """The first `count` items from index `first` whose id, title and tags hold every word of the text."""
    source = schema.item_search.name
    if version < 4:
        whole = "lower(id || ' ' || coalesce(title, '') || ' ' || coalesce(tags, ''))"
        source = f"(SELECT slot, {whole} AS text FROM {_ITEMS}) AS old"
    # The longest word rules out the most.
    words = sorted(set(text.casefold().split()), key=len, reverse=True)
    patterns = ["%" + re.sub("[%_!]", r"!\g<0>", word) + "%" for word in words]
    tests = " AND text LIKE ? ESCAPE '!'" * len(words)
    sql = f"SELECT slot FROM {source} WHERE slot >= ? AND text <> ''{tests} ORDER BY slot LIMIT {count:d}"
    return [slot for (slot,) in session.fetch(sql, first, *patterns)]


def vector_length(session: Session) -> int:
    """The length of every stored vector, or 0 if there is none."""
    found = session.fetch(f"SELECT length(data) FROM {schema.vectors.name} WHERE length(data) > 0 LIMIT 1")
    return int(found[0][0]) // 4 if found else 0


def vectors_changed(session: Session, revision: int) -> Indices:
    found = session.fetch(f"SELECT slot FROM {schema.vectors.name} WHERE revision > ?", revision)
    return np.sort(np.array([slot for (slot,) in found], np.int64))


def read_vectors(session: Session, slots: Indices) -> Iterator[tuple[Indices, Floats32]]:
    """In parts, those of the items that have had a vector, and those vectors.

    A removed vector is a row of zeros. The rows have no length at all if no item has a vector.
    """
    for start in range(0, len(slots), _VECTORS_AT_ONCE):
        wanted = slots[start : start + _VECTORS_AT_ONCE].tolist()
        if stored := sorted(session.fetch_by(schema.vectors, "slot, data", "slot", wanted)):
            length = vector_length(session)
            data = b"".join([vector or bytes(4 * length) for _, vector in stored])
            yield (
                np.array([slot for slot, _ in stored]),
                np.frombuffer(data, "<f4").reshape(len(stored), length),
            )
