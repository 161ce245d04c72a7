"""Reads Avro with fastavro, through a copy of the writer's schema that no record can abuse.

fastavro follows a recursive type until the stack overflows, and reads an array of 2⁶⁰ nulls from ten bytes.
In the copy, recursion is unrolled up to the limit on nesting, and every value takes at least one byte.
"""

import json
from collections.abc import Callable, Collection, Iterable
from io import BytesIO
from typing import Any
from uuid import UUID

from fastavro import parse_schema, schemaless_reader
from fastavro.read import LOGICAL_READERS

from lensq import limits
from lensq.decoding.json_text import TOO_DEEP
from lensq.decoding.logical_types import TIME_UNITS, decimal_of, time_of
from lensq.errors import InvalidInputError, LimitError


def avro_reader(text: str, imports: Iterable[str], wanted: Collection[str]) -> Callable[[bytes], Any]:
    try:
        named: dict[str, Any] = {}
        for each in imports:
            parse_schema(json.loads(each), named, _ignore_default_error=True)
        written = parse_schema(json.loads(text), named, _ignore_default_error=True)
        schema = parse_schema(_Copier(named, wanted).copy(written, 0) or "null")
    # fastavro has no one class of error, for schemas or for data.
    except Exception as error:
        raise InvalidInputError(f"it is not a valid Avro schema: {_describe(error)}") from None

    def read(body: bytes) -> Any:
        stream = BytesIO(body)
        try:
            record = schemaless_reader(stream, schema, None)
        except LimitError:
            raise
        except Exception as error:
            raise InvalidInputError(f"record is not valid Avro for its schema: {_describe(error)}") from None
        if stream.read(1):
            raise InvalidInputError("record is not valid Avro for its schema: bytes are left over")
        return record

    return read


class _Copier:
    def __init__(self, named: dict[str, Any], wanted: Collection[str]) -> None:
        self._named = named
        self._wanted = wanted
        self._copied: dict[tuple[str, int], str | None] = {}

    def copy(self, schema: Any, depth: int) -> Any:
        """The schema for a value inside `depth` containers, or None if the value takes no bytes."""
        if isinstance(schema, list):
            return [self.copy(branch, depth) or "null" for branch in schema]
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        kind = schema["type"]
        if kind in ("record", "error", "array", "map") and depth == limits.RECORD_NESTING:
            return _refusal(TOO_DEEP)
        if kind == "array":
            items = self.copy(schema["items"], depth + 1)
            return {
                "type": kind,
                "items": items or _refusal("record has an array of values that take no bytes"),
            }
        if kind == "map":
            return {"type": kind, "values": self.copy(schema["values"], depth + 1) or "null"}
        if kind in ("record", "error", "enum", "fixed"):
            return self._define(schema, depth)
        if kind == "null":
            return None
        return {"type": kind, **logical} if (logical := _logical(schema)) else kind

    def _define(self, schema: dict[str, Any], depth: int) -> Any:
        """A named type gets a definition of its own at each depth."""
        key = schema["name"], depth
        if key in self._copied:
            return self._copied[key]
        if schema["type"] == "enum":
            copy = {"type": "enum", "symbols": schema["symbols"]}
        elif schema["type"] == "fixed":
            copy = {"type": "fixed", "size": schema["size"], **_logical(schema)} if schema["size"] > 0 else {}
        else:
            fields = self._fields(schema["fields"], depth + 1)
            copy = {"type": "record", "fields": fields} if fields else {}
        name = self._copied[key] = f"Type{len(self._copied)}" if copy else None
        return {**copy, "name": name} if copy else None

    def _fields(self, fields: list[dict[str, Any]], depth: int) -> list[dict[str, Any]]:
        missing = set(self._wanted) - {field["name"] for field in fields}
        copies = []
        for field in fields:
            # A field that was renamed still answers to its old name, if the schema has that as an alias.
            aliases = () if field["name"] in self._wanted else field.get("aliases", ())
            name = next((alias for alias in aliases if alias in missing), field["name"])
            if copy := self.copy(field["type"], depth):
                copies.append({"name": name, "type": copy})
        return copies


def _logical(schema: dict[str, Any]) -> dict[str, Any]:
    """Our logical types in place of fastavro's, which fail on a date such as Postgres's `infinity`."""
    name = schema.get("logicalType") or schema.get("connect.name")
    if name in TIME_UNITS and schema["type"] in ("int", "long"):
        return {"logicalType": "lensq", "unit": TIME_UNITS[name]}
    if name == "decimal" and schema["type"] in ("bytes", "fixed"):
        return {"logicalType": "lensq", "scale": int(schema.get("scale", 0))}
    if name == "uuid" and schema["type"] == "fixed" and schema["size"] == 16:
        return {"logicalType": "lensq"}
    return {}


def _refusal(reason: str) -> dict[str, str]:
    return {"type": "null", "logicalType": "lensq", "reason": reason}


def _describe(error: Exception) -> str:
    return "it ends too soon" if isinstance(error, EOFError) else f"{type(error).__name__} {str(error)[:200]}"


def _read_logical(data: Any, schema: Any, _: object) -> object:
    if "reason" in schema:
        raise LimitError(schema["reason"])
    if "unit" in schema:
        return time_of(data, schema["unit"])
    return decimal_of(data, schema["scale"]) if "scale" in schema else str(UUID(bytes=data))


LOGICAL_READERS.update({f"{kind}-lensq": _read_logical for kind in ("null", "int", "long", "bytes", "fixed")})
