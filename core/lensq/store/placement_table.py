"""Reads and writes the table of saved placements."""

from typing import NamedTuple

from lensq.errors import NotFoundError
from lensq.sql.session import Session
from lensq.store import schema
from lensq.store.state import State


class Saved(NamedTuple):
    name: str
    source: str


def read(session: Session, state: State) -> list[Saved]:
    if state.placements <= 0:
        return []
    return [Saved(*row) for row in session.fetch(f"SELECT name, source FROM {schema.placements.name}")]


def find(session: Session, state: State, name: str) -> Saved:
    for saved in read(session, state):
        if saved.name == name:
            return saved
    raise NotFoundError(f"placement {name!r} does not exist. `lensq placements list` shows those that do")
