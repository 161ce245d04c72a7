"""Reads and writes the saved texts of placements and of the shop's rules. Every save adds a revision."""

from typing import NamedTuple

from lensq import limits
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.state import State

# The name of the shop's own rules. No placement can have it.
SHOP = ""
_TABLE = schema.documents.name
_COLUMNS = "name, revision, time, format, source"


class StoredText(NamedTuple):
    """One revision of a document.

    Attributes:
        time: When it was saved. It is 0 if that was before schema 4.
        format: The version of the language that `source` is written in.
        source: The TOML. It is None if the revision deleted the document.
    """

    name: str
    revision: int
    time: int
    format: int
    source: str | None


def newest(session: Session, state: State) -> dict[str, StoredText]:
    """The last revision of every document, also of the deleted ones."""
    if state.placements <= 0:
        return {}
    if state.version < 4:
        found = session.fetch(f"SELECT name, 1, 0, 1, source FROM {schema.placements.name}")
    else:
        last = f"SELECT name, max(revision) FROM {_TABLE} GROUP BY name"
        found = session.fetch(f"SELECT {_COLUMNS} FROM {_TABLE} WHERE (name, revision) IN ({last})")
    return {row[0]: StoredText(*row) for row in sorted(found)}


def revisions(session: Session, state: State, name: str, count: int, last: int = 2**62) -> list[StoredText]:
    """So many revisions of one document, from number `last` back."""
    if state.version < 4:
        return [text for text in newest(session, state).values() if text.name == name]
    sql = f"SELECT {_COLUMNS} FROM {_TABLE} WHERE name = ? AND revision <= ? ORDER BY revision DESC LIMIT ?"
    return [StoredText(*row) for row in session.fetch(sql, name, last, count)]


def add(session: Session, text: StoredText) -> None:
    session.insert(schema.documents, **{name: [value] for name, value in text._asdict().items()})
    forgotten = text.revision - limits.REVISIONS
    session.run(f"DELETE FROM {_TABLE} WHERE name = ? AND revision <= ?", text.name, forgotten)
