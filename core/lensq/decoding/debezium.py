"""Turns Debezium's changes to a table's rows into the events that keep the store equal to the table.

Changes take the time of their Kafka records. A tombstone has no other, and a column's time need not rise when
its row changes, so on any other clock the newest event could be the wrong one.
"""

import base64
import reprlib
from contextlib import suppress
from typing import Any

from lensq.decoding.logical_types import TIME_UNITS, decimal_of, time_of
from lensq.errors import InvalidInputError
from lensq.events.fields import rename
from lensq.events.rules import check_id

Event = dict[str, Any]

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
# What an update holds in place of a long value that it did not change.
_UNCHANGED = "__debezium_unavailable_value"
_NEEDS_OLD_ROW = "the delete does not say which {} it is; give the table REPLICA IDENTITY FULL"


class Changes:
    """Each row is one rating, or with `catalogue` one item."""

    def __init__(self, paths: dict[str, str], catalogue: bool) -> None:
        self._paths = paths
        self._catalogue = catalogue
        self._identity = ("item",) if catalogue else ("user", "item")
        self._wanted = (
            ("item", "title", "tags", "hidden") if catalogue else ("user", "item", "value", "timestamp")
        )

    def of_value(self, parsed: object) -> list[Event]:
        change, schema = _unwrap(parsed)
        op = change.get("op")
        if op == "t":
            raise InvalidInputError("the table was truncated, which lensq cannot follow")
        if op not in ("r", "c", "u", "d") or not isinstance(
            change.get("before" if op == "d" else "after"), dict
        ):
            raise InvalidInputError("record is not a Debezium change: it needs `op`, and `before` or `after`")
        before, after = (
            self._row(change.get(side), _fields(schema).get(side)) for side in ("before", "after")
        )
        if op == "d":
            # Postgres may send only the primary key, and Debezium then fills required columns with 0 or "".
            if not self._identifies(before) or not any(before[key] for key in self._identity):
                raise InvalidInputError(_NEEDS_OLD_ROW.format(" and ".join(self._identity)))
            return [self._removal(before)]
        if op != "r":
            after.pop("timestamp", None)
        moved = self._identifies(before) and any(before[key] != after.get(key) for key in self._identity)
        removed = [self._removal(before)] if moved else []
        # As after ON DELETE SET NULL: the row lives on, but is no longer anyone's rating.
        if removed and any(after.get(key) is None for key in self._identity):
            return removed
        return [self._writing(after), *removed]

    def of_tombstone(self, parsed_key: object) -> list[Event]:
        """Compaction may have left nothing else of a delete. A key such as a serial number says nothing."""
        key = self._row(*_unwrap(parsed_key))
        return [self._removal(key)] if self._identifies(key) else []

    def _row(self, columns: object, schema: object) -> Event:
        if not isinstance(columns, dict):
            return {}
        # Only the columns in use are converted, so that an odd one elsewhere in the table does no harm.
        row = rename(columns, self._paths)
        types = rename(_fields(schema), self._paths)
        return {
            key: _cell(row[key], types.get(key))
            for key in self._wanted
            if row.get(key, _UNCHANGED) != _UNCHANGED
        }

    def _identifies(self, row: Event) -> bool:
        try:
            return all(check_id(key, row.get(key)) for key in self._identity)
        except InvalidInputError:
            return False

    def _writing(self, row: Event) -> Event:
        if self._catalogue:
            emptied: Event = {
                key: empty for key, empty in (("title", ""), ("tags", [])) if row.get(key, empty) is None
            }
            return {**row, **emptied, "op": "item", "hidden": row.get("hidden") or False}
        value = row.get("value", 1.0)
        if value is None:
            return self._removal(row)
        return {**row, "value": _number(value) if isinstance(value, str) else value}

    def _removal(self, row: Event) -> Event:
        identity = {key: row.get(key) for key in self._identity}
        return identity | ({"op": "item", "hidden": True} if self._catalogue else {"op": "delete"})


def _unwrap(parsed: object) -> tuple[dict[str, Any], object]:
    """The content, and its schema if Kafka Connect's JSON converter sent one along."""
    if isinstance(parsed, dict) and parsed.keys() == {"schema", "payload"}:
        parsed, schema = parsed["payload"], parsed["schema"]
    else:
        schema = None
    return parsed if isinstance(parsed, dict) else {}, schema


def _fields(schema: object) -> dict[str, Any]:
    fields = schema.get("fields") if isinstance(schema, dict) else None
    return (
        {str(each.get("field")): each for each in fields if isinstance(each, dict)}
        if isinstance(fields, list)
        else {}
    )


def _cell(value: Any, schema: Any) -> Any:
    name = str(schema.get("name")) if isinstance(schema, dict) else None
    if name in TIME_UNITS and type(value) is int:
        return time_of(value, TIME_UNITS[name])
    # A decimal that cannot be read stays as it came, for the rules to refuse.
    with suppress(ValueError, TypeError, KeyError, OverflowError):
        if name == _DECIMAL and isinstance(value, str):
            return decimal_of(base64.b64decode(value, validate=True), int(schema["parameters"]["scale"]))
        if isinstance(value, dict) and value.keys() == {"scale", "value"}:
            data = value["value"]
            unscaled = data if isinstance(data, bytes) else base64.b64decode(data, validate=True)
            return decimal_of(unscaled, int(value["scale"]))
    return value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InvalidInputError(
            f"value must be a number, not {reprlib.repr(text)}; with no schema in the record, "
            "a decimal column needs the connector's decimal.handling.mode=double"
        ) from None
