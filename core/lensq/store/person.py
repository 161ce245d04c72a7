"""Reads all that an answer needs to know of one person, in one statement."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lensq.linalg.arrays import Indices
from lensq.store import schema
from lensq.store.lineage import Join
from lensq.store.people.tables import owner_sql
from lensq.store.state import State
from lensq.store.tree.page_format import NODE_MASK, ROW_SHIFT, Row, row_from

_NEWEST_SHOWINGS = 200
_SLOT = "coalesce(l.member, u.slot)"
_ROOT = f"({_SLOT} << {ROW_SHIFT})"
_JOINS = (
    f"LEFT JOIN {schema.users.name} u ON u.id = ? LEFT JOIN {schema.links.name} l ON l.slot = u.slot "
    f"LEFT JOIN {schema.row_pages.name} p ON p.key BETWEEN {_ROOT} AND {_ROOT} + {NODE_MASK}"
)
_MEMBER = f"(SELECT m.id FROM {schema.users.name} m WHERE m.slot = l.member)"
_SHOWINGS = f"""
    SELECT w.time, w.items FROM {schema.showings.name} w
    WHERE w.slot IN (
        SELECT {_SLOT} UNION ALL SELECT g.slot FROM {schema.links.name} g WHERE g.member = {_SLOT}
    ) AND w.time > ? AND {owner_sql("w.slot", "w.time")} = {_SLOT}
    ORDER BY w.time DESC, w.answer LIMIT {_NEWEST_SHOWINGS}
"""
# One text of times and items, since a row for each showing would repeat the state.
_AS_TEXT = {
    "sqlite": "group_concat(time || ' ' || hex(items), ' ')",
    "postgresql": "string_agg(time || ' ' || encode(items, 'hex'), ' ')",
}


class Shown(NamedTuple):
    """Each item of a person's newest showings, with its time. Their guests' showings count."""

    items: Indices = np.empty(0, np.int64)
    times: Indices = np.empty(0, np.int64)


class Wanted(NamedTuple):
    """What to read beside the row. `shown_since` is a time, or None for no showings."""

    member: bool = False
    shown_since: int | None = None


class Person(NamedTuple):
    """A person and the counters, as they were at one moment.

    Attributes:
        row: In it, a sum whose newest event was a dislike is at most 0.
        member: If wanted, the id that a guest has logged in as. Otherwise it is the user's own, if any.
    """

    state: State
    row: Row = row_from(b"")
    member: str | None = None
    shown: Shown = Shown()


def read_person(
    read: Callable[..., tuple[State, list[Any]]], dialect: str, user: str, wanted: Wanted
) -> Person:
    since = () if wanted.shown_since is None else (wanted.shown_since,)
    state, found = read(person_join(dialect, wanted.member, bool(since)), *since, user)
    row = row_from(b"".join([each[1] or b"" for each in found]), liking=True)
    member = (wanted.member and found[0][2]) or user
    if since and (text := next((each[-1] for each in found if each[-1]), None)):
        return Person(state, row, member, _shown(text))
    return Person(state, row, member)


@cache
def person_join(dialect: str, member: bool = False, showings: bool = False) -> Join:
    """The statement has a row for each page of ratings, whose second column is the page."""
    columns = ["", "p.data", *[_MEMBER] * member]
    if showings:
        shown = f"(SELECT {_AS_TEXT[dialect]} FROM ({_SHOWINGS}) newest)"
        columns.append(f"CASE WHEN p.key IS NULL OR p.key = {_ROOT} THEN {shown} END")
    return Join(", ".join(columns), _JOINS)


def _shown(text: str) -> Shown:
    parts = text.split(" ")
    times, packed = np.array(list(map(int, parts[::2])), np.int64), parts[1::2]
    items = np.frombuffer(bytes.fromhex("".join(packed)), "<u4").astype(np.int64)
    return Shown(items, times.repeat([len(each) // 8 for each in packed]))
