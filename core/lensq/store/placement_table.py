"""Reads and writes the table of saved placements."""

from typing import NamedTuple

import msgspec

from lensq.errors import NotFoundError
from lensq.sql.session import Session
from lensq.store import ended_reports, schema
from lensq.store.ended_reports import EndedReport
from lensq.store.state import State
from lensq.store.watches import Watch


class Saved(NamedTuple):
    """`source` is the TOML. `ended` has the last report of each experiment that the placement has had."""

    name: str
    source: str
    watch: Watch
    ended: list[EndedReport]


def read(session: Session, state: State) -> list[Saved]:
    if state.placements <= 0:
        return []
    found = session.fetch(f"SELECT name, source, outcome, experiments FROM {schema.placements.name}")
    return [
        Saved(name, source, msgspec.json.decode(watch, type=Watch), ended_reports.decode(ended))
        for name, source, watch, ended in sorted(found)
    ]


def find(session: Session, state: State, name: str) -> Saved:
    for saved in read(session, state):
        if saved.name == name:
            return saved
    raise missing(name)


def missing(name: str) -> NotFoundError:
    return NotFoundError(f"placement {name!r} does not exist. `lensq placements list` shows those that do")


def write(session: Session, saved: Saved) -> None:
    watch, ended = msgspec.json.encode(saved.watch).decode(), ended_reports.encode(saved.ended)
    session.upsert(
        schema.placements, name=[saved.name], source=[saved.source], outcome=[watch], experiments=[ended]
    )


def delete(session: Session, name: str) -> None:
    session.delete_by(schema.placements, "name", [name])
