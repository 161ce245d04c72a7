"""What the store holds, as Arrow tables. Each row is under the user who owns it now, and none is erased."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lensq.engine.erasing import letters_of
from lensq.errors import NotFoundError, NotReadyError
from lensq.events.event import NO_EXPIRY, Op
from lensq.events.rules import check_id
from lensq.experiments.sharing import names_of_keys
from lensq.linalg.arrays import Array, Indices
from lensq.store import Snapshot, Store, placement_table, revenue, schema

_ROWS_AT_ONCE, _USERS_AT_ONCE = 200_000, 20_000
_TEXT, _TEXTS, _TIME = pa.string(), pa.list_(pa.string()), pa.timestamp("us", "UTC")
_RATINGS = pa.schema(
    {"user": _TEXT, "item": _TEXT, "value": pa.float64(), "timestamp": _TIME, "unseen": pa.bool_()}
)
_EVENTS = pa.schema([*_RATINGS, ("op", _TEXT), ("type", _TEXT), ("context", _TEXTS)])
_SHOWINGS = pa.schema(
    {"user": _TEXT, "sent_as": _TEXT, "timestamp": _TIME}
    | {"placement": _TEXT, "experiment": _TEXT, "variant": _TEXT, "answers": pa.int64(), "items": _TEXTS}
)
_OUTCOMES = pa.schema(
    {"user": _TEXT, "timestamp": _TIME, "kind": _TEXT, "placement": _TEXT, "item": _TEXT, "type": _TEXT}
    | {"revenue": pa.float64(), "currency": _TEXT, "event_id": _TEXT}
)
_CATALOGUE = pa.schema(
    {
        "item": _TEXT,
        "title": _TEXT,
        "tags": _TEXTS,
        "group": _TEXT,
        "hidden": pa.bool_(),
        "available": pa.bool_(),
    }
    | {"expires": _TIME, "numbers": pa.map_(_TEXT, pa.float64()), "texts": pa.map_(_TEXT, _TEXT)}
    | {"vector": pa.list_(pa.float32())}
)
_PERSON = pa.unify_schemas(
    [pa.schema({"what": _TEXT}), _EVENTS, _SHOWINGS, _OUTCOMES, pa.schema({"payload": _TEXT})]
)


class _Reader:
    """Reads one snapshot, for one user's row or for all."""

    def __init__(self, snapshot: Snapshot, row: int | None) -> None:
        self._snapshot, self._session = snapshot, snapshot.session
        self._first, self._end = (0, snapshot.state.user_slots) if row is None else (row, row + 1)
        self._items = pa.array(snapshot.item_ids(), _TEXT)

    def ratings(self) -> Iterator[dict[str, Any]]:
        for first, end in self._spans():
            found = self._snapshot.read_range(first, end)
            yield self._rated(found.users, found.items, found.values, found.times, found.seen)

    def events(self) -> Iterator[dict[str, Any]]:
        log = self._snapshot.recent_events()
        for at in self._parts(log.users):
            yield self._rated(log.users[at], log.items[at], log.values[at], log.times[at], log.seen[at]) | {
                "value": pa.array(log.values[at], mask=log.ops[at] == Op.DELETE),
                "op": _named([op.name.lower() for op in Op], log.ops[at]),
                "type": _named(log.type_names, log.types[at]),
                "context": _named(log.context_tags, log.contexts[at], _TEXTS),
            }

    def showings(self) -> Iterator[dict[str, Any]]:
        """Those of a running count that are no longer kept singly are one row, at the time of their first."""
        names = names_of_keys(self._placements())
        singly = f"SELECT slot, time, sender, variant, 1, items FROM {schema.showings.name}"
        kept = (
            f"SELECT count(*) FROM {schema.showings.name} s "
            "WHERE s.slot = e.slot AND s.time >= e.time AND s.sender = e.sender AND s.variant = e.variant"
        )
        summed = (
            f"SELECT slot, time, sender, variant, answers - ({kept}), NULL FROM {schema.exposures.name} e"
        )
        for first, end in self._spans():
            found = [row for sql in (summed, singly) for row in self._fetch(sql, first, end) if row[4] > 0]
            if not found:
                continue
            users, times, senders, keys, answers, shown = zip(
                *sorted(found, key=lambda row: row[:2]), strict=True
            )
            named = zip(*(names.get(key, ("", "", "")) for key in keys), strict=True)
            yield {
                "user": self._users(users),
                "sent_as": self._users(senders),
                "timestamp": times,
                **{
                    column: [name or None for name in each]
                    for column, each in zip(("placement", "experiment", "variant"), named, strict=True)
                },
                "answers": answers,
                "items": self._item_lists(shown),
            }

    def outcomes(self) -> Iterator[dict[str, Any]]:
        for saved in self._placements():
            sql = f"SELECT slot, time, last FROM {schema.outcomes.name}"
            for first, end in self._spans():
                found = self._fetch(sql, first, end, f"kind = {saved.watch.outcome.key}")
                if pairs := sorted({(user, time) for user, *times in found for time in times}):
                    users, times = zip(*pairs, strict=True)
                    yield {
                        "user": self._users(users),
                        "timestamp": times,
                        "kind": "conversion",
                        "placement": saved.name,
                    }
        lines = revenue.read(self._session)
        for at in self._parts(lines.users):
            yield {
                "user": self._users(lines.users[at]),
                "timestamp": lines.times[at],
                "kind": "revenue",
                "item": self._items.take(lines.items[at]),
                "type": _named(lines.type_names, lines.types[at]),
                "revenue": pa.array(lines.amounts[at], from_pandas=True),
                "currency": _named(lines.currency_names, lines.currencies[at]),
                "event_id": [each or None for each in lines.event_ids[at]],
            }

    def catalogue(self) -> Iterator[dict[str, Any]]:
        listed = [each for each in self._snapshot.items_since(-1) if each.listed]
        vectors = {
            index: vector
            for indices, matrix in self._snapshot.vectors_since(-1)
            for index, vector in zip(indices.tolist(), matrix, strict=True)
            if vector.any()
        }
        for start in range(0, len(listed), _USERS_AT_ONCE):
            part = listed[start : start + _USERS_AT_ONCE]
            yield {
                **{name: [getattr(each, name) for each in part] for name in ("item", "hidden", "available")},
                **{
                    name: [getattr(each, name) or None for each in part]
                    for name in ("title", "tags", "group", "numbers", "texts")
                },
                "expires": [None if each.expires == NO_EXPIRY else each.expires for each in part],
                "vector": [vectors.get(each.index) for each in part],
            }

    def logins(self) -> Iterator[dict[str, Any]]:
        """For one user: the guests' ids that are theirs now, and those on which they once logged in."""
        (member,) = self._snapshot.user_ids(np.array([self._first]))
        found = self._session.fetch(
            f"SELECT u.id, c.time FROM {schema.user_changes.name} c "
            f"JOIN {schema.users.name} u ON u.slot = c.slot WHERE c.member = ?",
            self._first,
        )
        present = {(guest, time) for guest, owner, time in self._snapshot.links() if owner == member}
        if pairs := sorted(present.union(map(tuple, found))):
            guests, times = zip(*pairs, strict=True)
            yield {"user": [member] * len(pairs), "sent_as": guests, "timestamp": times}

    def _placements(self) -> list[placement_table.Saved]:
        if self._snapshot.state.version < 4:
            raise NotReadyError(
                "the database has an older format: open it once as its owner, which migrates it"
            )
        return placement_table.read(self._session, self._snapshot.state)

    def _spans(self) -> Iterator[tuple[int, int]]:
        for first in range(self._first, self._end, _USERS_AT_ONCE):
            yield first, min(first + _USERS_AT_ONCE, self._end)

    def _parts(self, users: Indices) -> Iterator[Indices]:
        chosen = np.flatnonzero((users >= self._first) & (users < self._end))
        return (chosen[start : start + _ROWS_AT_ONCE] for start in range(0, len(chosen), _ROWS_AT_ONCE))

    def _fetch(self, select: str, first: int, end: int, condition: str = "TRUE") -> list[Any]:
        return self._session.fetch(f"{select} WHERE slot >= ? AND slot < ? AND {condition}", first, end)

    def _users(self, rows: Indices | Sequence[int]) -> Any:
        distinct, places = np.unique(rows, return_inverse=True)
        return _named(self._snapshot.user_ids(distinct), places)

    def _rated(
        self, users: Indices, items: Indices, values: Array, times: Indices, seen: Array
    ) -> dict[str, Any]:
        named = self._users(users), self._items.take(items)
        return dict(zip(_RATINGS.names, (*named, values, times, ~seen), strict=True))

    def _item_lists(self, packed: Sequence[bytes | None]) -> Any:
        ends = np.cumsum([0, *(len(each or b"") // 4 for each in packed)], dtype=np.int32)
        items = self._items.take(np.frombuffer(b"".join(each or b"" for each in packed), "<u4"))
        return pa.ListArray.from_arrays(ends, items, mask=pa.array([each is None for each in packed]))


_TABLES: dict[str, tuple[Any, Callable[[_Reader], Iterator[dict[str, Any]]]]] = {
    "ratings": (_RATINGS, _Reader.ratings),
    "events": (_EVENTS, _Reader.events),
    "showings": (_SHOWINGS, _Reader.showings),
    "outcomes": (_OUTCOMES, _Reader.outcomes),
    "catalogue": (_CATALOGUE, _Reader.catalogue),
}


def stored_tables(store: Store, what: str, user: str | None = None) -> Iterator[Any]:
    """The parts of one table, from one snapshot. There is always one part, so that the columns are known."""
    columns, read = _TABLES[what]
    with store.snapshot() as snapshot:
        reader = _Reader(snapshot, None if user is None else _row_of(snapshot, user))
        # The first part is read before any is given, so that an error comes before any output.
        parts = (_table(columns, part) for part in read(reader))
        yield next(parts, columns.empty_table())
        yield from parts


def person_tables(store: Store, user: str) -> Iterator[Any]:
    """All that is stored about one person, as one table. Its column `what` says where each row is from."""
    letters = letters_of(store, check_id("user", user))
    parts = {
        "dead_letters": [
            {"timestamp": [letter.time], "payload": [letter.payload.decode(errors="backslashreplace")]}
            for letter in letters
        ]
    }
    with store.snapshot() as snapshot:
        # One whose every event was refused has only dead letters.
        if not letters or snapshot.user_indices([user])[0] >= 0:
            reader = _Reader(snapshot, _row_of(snapshot, user))
            stored = {what: list(read(reader)) for what, (_, read) in _TABLES.items() if what != "catalogue"}
            parts = stored | {"logins": list(reader.logins())} | parts
    yield _PERSON.empty_table()
    yield from (_table(_PERSON, part | {"what": what}) for what, found in parts.items() for part in found)


def _row_of(snapshot: Snapshot, user: str) -> int:
    if (row := int(snapshot.user_indices([check_id("user", user)])[0])) < 0:
        raise NotFoundError(f"the store has never had a user {user!r}: check the id, and the database")
    return row


def _named(names: Sequence[Any], codes: Array, kind: Any = _TEXT) -> Any:
    """The name for each code, or a null for -1."""
    return pa.array(names, kind).take(pa.array(codes, mask=codes < 0))


def _table(columns: Any, part: dict[str, Any]) -> Any:
    """A column that the part lacks is null, and one that is a single text has that in every row."""
    size = len(part["timestamp"] if "timestamp" in part else part["item"])
    arrays = []
    for column in columns:
        values = part.get(column.name)
        if values is None or isinstance(values, str):
            values = pa.repeat(pa.scalar(values, column.type), size)
        arrays.append(values if isinstance(values, pa.Array) else pa.array(values, column.type))
    return pa.table(arrays, schema=columns)
