"""Reads the columns that the field flags name from one of Debezium's rows, in any converter's encoding."""

import base64
import hashlib
import re
import reprlib
from contextlib import suppress
from typing import Any
from uuid import UUID

from lensq.decoding.field_map import ABSENT, Fork, Path, follow
from lensq.decoding.json_text import parse_json
from lensq.decoding.logical_types import TIME_UNITS, decimal_of, number_of, time_of
from lensq.errors import InvalidInputError

# Stands for a long value that an update did not change. Postgres leaves those out.
UNCHANGED: Any = object()

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_PLACEHOLDER = "__debezium_unavailable_value"
_PLACEHOLDERS = (
    _PLACEHOLDER,
    [_PLACEHOLDER],
    list(_PLACEHOLDER.encode()),
    {_PLACEHOLDER: _PLACEHOLDER},
    f'{{"{_PLACEHOLDER}":"{_PLACEHOLDER}"}}',
    # In an array of UUIDs, it is the UUID that Java derives from that text.
    [str(UUID(bytes=hashlib.md5(_PLACEHOLDER.encode(), usedforsecurity=False).digest(), version=3))],
)
# A whole number of up to 64 bits in base64, where its padding shows. Longer ones are more likely ids.
_ENCODED_NUMBER = re.compile(
    r"[A-Za-f](?:[A-Za-z0-9+/]{4}){0,2}(?:[AQgw]==|[A-Za-z0-9+/][AEIMQUYcgkosw048]=)"
)
_STRING_MODE = (
    "with no schema in the record, a NUMERIC column needs the connector's decimal.handling.mode=string"
)
# As an epoch, a smaller number would be in January 1970.
_MOST_DAYS = 10**6


class TableRow:
    """`schema` is the row's, if Kafka Connect's JSON converter sent one along.

    Only the columns that are asked for are converted, so that an odd one elsewhere in the table does no harm.
    """

    def __init__(self, columns: object, schema: object) -> None:
        self.columns: dict[str, Any] = columns if isinstance(columns, dict) else {}
        self.types = field_schemas(schema)

    def column(self, path: Path) -> tuple[str, tuple[str, ...]] | None:
        """The first of the path's columns that is not NULL, and the keys that lead on into it."""
        named: list[tuple[str, tuple[str, ...]]] = [(path.text, ())]
        named += [(whole, ()) for whole, _ in path.choices]
        named += [(keys[0], keys[1:]) for _, keys in path.choices]
        present = [each for each in named if each[0] in self.columns]
        return next(
            (each for each in present if self.columns[each[0]] is not None), next(iter(present), None)
        )

    def cell(self, path: Path) -> Any:
        """The value, None for NULL, UNCHANGED, or ABSENT if the table has no such column."""
        if not (found := self.column(path)):
            return ABSENT
        name, keys = found
        value = self.columns[name]
        if value in _PLACEHOLDERS:
            return UNCHANGED
        if not keys:
            return _logical(value, self.types.get(name))
        inner = follow(_json(value), keys)
        return list(inner.values()) if isinstance(inner, Fork) else None if inner is ABSENT else inner

    def id(self, path: Path) -> Any:
        value = self.cell(path)
        if type(value) is float and value.is_integer() and abs(value) < 2**53:
            return int(value)
        if type(value) is str and not self.types and _ENCODED_NUMBER.fullmatch(value):
            raise InvalidInputError(f"{path.text} is {value!r}, which is a number in base64; {_STRING_MODE}")
        return value

    def number(self, path: Path) -> Any:
        value = self.cell(path)
        try:
            return number_of(value) if isinstance(value, str) else value
        except ValueError:
            hint = "" if self.types else f"; {_STRING_MODE}"
            raise InvalidInputError(
                f"{path.text} must be a number, not {reprlib.repr(value)}{hint}"
            ) from None

    def time(self, path: Path) -> Any:
        value = self.cell(path)
        # With no schema, a DATE is a bare count of days.
        return time_of(value, TIME_UNITS["date"]) if type(value) is int and abs(value) < _MOST_DAYS else value

    def entries(self, path: Path) -> Any:
        """An array, or JSON text that holds one, as from a jsonb column."""
        return _json(self.cell(path))

    def is_filler(self, name: str) -> bool:
        """Whether the column has what Debezium puts where Postgres sent nothing: its default, or a blank."""
        value = self.columns.get(name)
        return value == self.types.get(name, {}).get("default") or not _logical(value, self.types.get(name))


def field_schemas(schema: object) -> dict[str, Any]:
    fields = schema.get("fields") if isinstance(schema, dict) else None
    if not isinstance(fields, list):
        return {}
    return {str(each.get("field")): each for each in fields if isinstance(each, dict)}


def _json(value: Any) -> Any:
    """Text that is not JSON stays as it came, for the rules to refuse."""
    if isinstance(value, str):
        with suppress(InvalidInputError):
            return parse_json(value.encode())
    return value


def _logical(value: Any, schema: Any) -> Any:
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
