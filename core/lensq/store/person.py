"""Reads all that an answer needs to know of one person, in one statement."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lensq.linalg.arrays import Indices
from lensq.store import schema
from lensq.store.lineage import Join
from lensq.store.people.tables import MEMBER_JOIN
from lensq.store.state import State
from lensq.store.tree.page_format import NODE_MASK, ROW_SHIFT, Row, row_from

_NEWEST_SHOWINGS = 200
_ROOT = f"(m.slot << {ROW_SHIFT})"
_JOINS = (
    f"{MEMBER_JOIN} LEFT JOIN {schema.row_pages.name} p ON p.key BETWEEN {_ROOT} AND {_ROOT} + {NODE_MASK}"
)
_SHOWINGS = f"""
    SELECT w.time, w.items FROM {schema.showings.name} w WHERE w.time > ? AND w.slot = m.slot
    ORDER BY w.time DESC, w.answer LIMIT {_NEWEST_SHOWINGS}
"""
# A list comes as one text, since a row for each of its entries would repeat the state.
_JOINED = {"sqlite": "group_concat({}, ' ')", "postgresql": "string_agg({}, ' ')"}
_HEX = {"sqlite": "hex(items)", "postgresql": "encode(items, 'hex')"}


class Shown(NamedTuple):
    """Each item of a person's newest showings, with its time. Their guests' showings count."""

    items: Indices = np.empty(0, np.int64)
    times: Indices = np.empty(0, np.int64)


class Wanted(NamedTuple):
    """What to read beside the row. `shown_since` is a time, or None for no showings."""

    variants: bool = False
    shown_since: int | None = None


class Person(NamedTuple):
    """A person and the counters, as they were at one moment.

    Attributes:
        row: In it, a sum whose newest event was a dislike is at most 0.
        member: With `variants`, the id that a guest has logged in as. Otherwise it is the user's own, if any.
        variants: The keys of the variants that they, or their guests, have been shown, the earliest first.
    """

    state: State
    row: Row = row_from(b"")
    member: str | None = None
    variants: Sequence[int] = ()
    shown: Shown = Shown()


def read_person(
    read: Callable[..., tuple[State, list[Any]]], dialect: str, user: str, wanted: Wanted
) -> Person:
    since = () if wanted.shown_since is None else (wanted.shown_since,)
    state, found = read(person_join(dialect, wanted.variants, bool(since)), *since, user)
    row = row_from(b"".join([each[1] or b"" for each in found]), liking=True)
    if not (wanted.variants or since):
        return Person(state, row, user)
    member, variants, shown = next((each[2:] for each in found if any(each[2:])), (None, None, None))
    return Person(state, row, member or user, _variants(variants or ""), _shown(shown) if shown else Shown())


@cache
def person_join(dialect: str, variants: bool = False, showings: bool = False) -> Join:
    """The statement has a row for each page of ratings, which is its second column. One row has the rest."""
    if not (variants or showings):
        return Join(", p.data", _JOINS)
    joined = _JOINED[dialect].format
    exposures, newest = joined("w.time || ' ' || w.variant"), joined(f"time || ' ' || {_HEX[dialect]}")
    columns = [
        variants and "m.id",
        variants and f"(SELECT {exposures} FROM {schema.exposures.name} w WHERE w.slot = m.slot)",
        showings and f"(SELECT {newest} FROM ({_SHOWINGS}) newest)",
    ]
    once = [
        f"CASE WHEN p.key IS NULL OR p.key = {_ROOT} THEN {each} END" if each else "NULL" for each in columns
    ]
    return Join(", ".join(["", "p.data", *once]), _JOINS)


def _variants(text: str) -> list[int]:
    numbers = list(map(int, text.split()))
    return [key for _, key in sorted(zip(numbers[::2], numbers[1::2], strict=True))]


def _shown(text: str) -> Shown:
    parts = text.split(" ")
    times, packed = np.array(list(map(int, parts[::2])), np.int64), parts[1::2]
    items = np.frombuffer(bytes.fromhex("".join(packed)), "<u4").astype(np.int64)
    return Shown(items, times.repeat([len(each) // 8 for each in packed]))
