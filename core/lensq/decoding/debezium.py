"""Turns Debezium's changes to a table's rows into the events that keep the store equal to the table.

Changes take the time of their Kafka records. A tombstone has no other, and a column's time need not rise when
its row changes, so on any other clock the newest event could be the wrong one.
"""

import logging
from collections.abc import Callable
from typing import Any

from lensq.decoding.debezium_rows import UNCHANGED, TableRow, field_schemas
from lensq.decoding.field_map import ABSENT, FieldMap, Path
from lensq.errors import InvalidInputError
from lensq.events.event import FIELDS, FIELDS_OF, NAMED, NO_EXPIRY, Form
from lensq.events.times import EARLIEST, Micros, parse_time

log = logging.getLogger(__name__)

Event = dict[str, Any]

_ITEM_FIELDS = {
    name: field for name, field in FIELDS_OF["item"].items() if not field.required and field.form not in NAMED
}
# How a column is read for each form, if not as a plain cell.
_READERS: dict[Form, Callable[[TableRow, Path], Any]] = {
    Form.IDS: TableRow.entries,
    Form.NAME: TableRow.id,
    Form.EXPIRY: TableRow.time,
    Form.NUMBERS: TableRow.number,
    Form.VECTOR: TableRow.entries,
}
_FULL = "give the table REPLICA IDENTITY FULL"
_INFINITIES = {"infinity": Micros(NO_EXPIRY), "-infinity": Micros(EARLIEST)}


class Changes:
    """Each row is one rating, or with `catalogue` one item. A change that cannot be followed raises."""

    def __init__(self, names: FieldMap, catalogue: bool) -> None:
        usual = ("user", "item", "value", "timestamp", *_ITEM_FIELDS)
        self._paths = {key: Path(key) for key in usual} | names.paths
        self._flagged, self._named = set(names.paths), names.named
        self._catalogue = catalogue
        self._identity = ("item",) if catalogue else ("user", "item")
        self._who = " and ".join(self._identity)
        self._warned: set[str] = set()

    def of_value(
        self, parsed: object, key: Callable[[], object], snapshot_by: int | None, offset: int
    ) -> list[Event]:
        """`key` parses the record's key. A snapshot's row takes its column's time, up to `snapshot_by`."""
        change, schema = _unwrap(parsed)
        op = change.get("op")
        if op == "t" and "source" in change:
            raise InvalidInputError("the table was truncated, which lensq cannot follow")
        if op is None or not change.keys() & {"before", "after"}:
            # The unwrap transform has left only the row.
            op = "d" if is_unwrapped_delete(change) else "r" if change.get("__op") == "r" else "u"
            row = TableRow(change, schema)
            before, after = (row, None) if op == "d" else (None, row)
            remedy = "remove the unwrap transform, or set the connector's message.key.columns"
        else:
            before, after = (
                TableRow(change[side], field_schemas(schema).get(side)) if change.get(side) else None
                for side in ("before", "after")
            )
            remedy = _FULL
            self._note_snapshot(change.get("source"), offset)

        if op == "d" and before:
            self._check_old_row(before, TableRow(*_unwrap(key())))
            return self._removal(self._ids(before))
        if op not in ("r", "c", "u") or not after:
            raise InvalidInputError("record is not a Debezium change: it needs `op`, and `before` or `after`")
        ids = self._ids(after)
        if op == "u" and not before and (keyed := TableRow(*_unwrap(key()))).columns and self._outside(keyed):
            raise InvalidInputError(
                f"neither the key nor the change says which {self._who} the row had; {remedy}"
            )
        moved = self._removal(old) if before and (old := self._ids(before)) != ids else []
        # As after ON DELETE SET NULL: the row lives on, but is no longer anyone's rating.
        if None in ids.values():
            return moved
        if self._catalogue:
            return [ids | self._item(after, is_new=op != "u" or bool(moved)), *moved]
        return [*self._rating(ids, after, snapshot_by if op == "r" else None), *moved]

    def of_tombstone(self, parsed_key: object) -> list[Event]:
        """Compaction may have left nothing else of a delete. A key such as a serial number says nothing."""
        key = TableRow(*_unwrap(parsed_key))
        return [] if self._outside(key) else self._removal(self._ids(key))

    def _outside(self, key: TableRow) -> list[str]:
        return [each for each in self._identity if not key.column(self._paths[each])]

    def _ids(self, row: TableRow) -> Event:
        ids = {key: row.id(self._paths[key]) for key in self._identity}
        for key, found in ids.items():
            if found is ABSENT or found is UNCHANGED:
                name = self._paths[key].text
                raise InvalidInputError(
                    f"{key} is missing: the row has no column {name!r}; see --{key}-field"
                )
        return ids

    def _check_old_row(self, before: TableRow, key: TableRow) -> None:
        """Postgres may send only the primary key, and Debezium then fills in the other columns.

        Only a schema tells their defaults. With none, one blank id outside the key must count as proof.
        """
        outside = self._outside(key)
        columns = [before.column(self._paths[each]) for each in outside or self._identity]
        fillers = [not column or before.is_filler(column[0]) for column in columns]
        if any(fillers) if outside and not before.types else all(fillers):
            raise InvalidInputError(
                f"the delete does not say which {self._who} it is; {_FULL}, "
                "and if it has that already, set the connector's message.key.columns"
            )
        if outside and not before.types:
            self._warn_once(
                f"Debezium's deletes have no schema, and their keys lack the {self._who}, so lensq cannot "
                f"tell a column's default from its value; to be sure that no delete is lost, {_FULL}"
            )

    def _removal(self, ids: Event) -> list[Event]:
        if None in ids.values():
            return []
        return [ids | ({"op": "item", "hidden": True} if self._catalogue else {"op": "delete"})]

    def _rating(self, ids: Event, row: TableRow, snapshot_by: int | None) -> list[Event]:
        value = row.number(path := self._paths["value"])
        if value is ABSENT and "value" in self._flagged:
            raise InvalidInputError(f"the row has no column {path.text!r}; see --value-field")
        if value is None:
            return self._removal(ids)
        if value is UNCHANGED:
            return []
        event = ids | {"value": 1.0 if value is ABSENT else value}
        if snapshot_by is not None and (time := self._read("timestamp", TableRow.time, row)) not in (
            None,
            ABSENT,
        ):
            # A column in local time can be hours ahead, and would then win over the row's next changes.
            event["timestamp"] = Micros(min(_bounded(time), snapshot_by))
        return [event]

    def _item(self, row: TableRow, is_new: bool) -> Event:
        fields = {key: self._read(key, _reader(key), row) for key in _ITEM_FIELDS}
        named = {
            key: {name: self._noting_absence(path, _reader(key)(row, path)) for name, path in paths.items()}
            for key, paths in self._named.items()
        }
        if is_new and any(
            each is UNCHANGED for cells in (fields, *named.values()) for each in cells.values()
        ):
            raise InvalidInputError(f"the row has a new item, but not all of its long values; {_FULL}")
        event: Event = {"op": "item", "hidden": False}
        for key, value in _stated(fields).items():
            event[key] = _ITEM_FIELDS[key].blank if value is None else value
        if event.get("expires", "") != "":
            event["expires"] = Micros(_bounded(event["expires"]))
        return event | {key: _stated(cells) or None for key, cells in named.items()}

    def _read(self, key: str, read: Callable[[TableRow, Path], Any], row: TableRow) -> Any:
        found = read(row, self._paths[key])
        return self._noting_absence(self._paths[key], found) if key in self._flagged else found

    def _noting_absence(self, path: Path, found: Any) -> Any:
        """It is no error, since the column may have been added after this record was written."""
        if found is ABSENT:
            self._warn_once(f"a row from Debezium has no column {path.text!r}, which a field flag names")
        return found

    def _note_snapshot(self, source: object, offset: int) -> None:
        if offset and isinstance(source, dict) and str(source.get("snapshot")).startswith("first"):
            self._warn_once(
                f"Debezium takes another snapshot of table {source.get('table')}; "
                "a row that was deleted while it was not watching stays in the store"
            )

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning("%s", warning)


def is_null(parsed: object) -> bool:
    """The unwrap transform's tombstones keep their schema, so the JSON converter spells their null out."""
    if isinstance(parsed, dict) and parsed.keys() == {"schema", "payload"}:
        return parsed["payload"] is None
    return parsed is None


def is_unwrapped_delete(row: dict[str, Any]) -> bool:
    return row.get("__deleted") in ("true", True) or row.get("__op") == "d"


def _reader(key: str) -> Callable[[TableRow, Path], Any]:
    return _READERS.get(FIELDS[key].form, TableRow.cell)


def _stated(cells: Event) -> Event:
    return {key: value for key, value in cells.items() if value is not ABSENT and value is not UNCHANGED}


def _bounded(time: object) -> int:
    """Postgres's infinities come as words, or as numbers beyond every date."""
    return min(max(parse_time(_INFINITIES.get(str(time), time)), EARLIEST), NO_EXPIRY)


def _unwrap(parsed: object) -> tuple[dict[str, Any], object]:
    """The content, and its schema if Kafka Connect's JSON converter sent one along."""
    if isinstance(parsed, dict) and parsed.keys() == {"schema", "payload"}:
        parsed, schema = parsed["payload"], parsed["schema"]
    else:
        schema = None
    return parsed if isinstance(parsed, dict) else {}, schema
