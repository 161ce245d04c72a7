"""Reads records in Confluent's frame, each by the schema that the registry has under its id."""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from lensq.decoding.json_text import parse_json
from lensq.decoding.registry import Registry
from lensq.decoding.topic_source import (
    PREFIX_BYTES,
    RegistrySettings,
    SetupError,
    UnknownSchemaError,
    schema_id,
)
from lensq.errors import InvalidInputError, UnavailableError

Reader = Callable[[bytes], Any]

# Long enough that a backlog with an unknown id does not ask for it with each record.
_FAILURE_SECONDS = 2.0


class FramedReader:
    """Reads each record by its own schema, so a topic's schemas may change in any way, and at any point.

    `wanted` has the names of the fields that will be looked for. With `nulls`, a protobuf field that
    is not set is read as null.
    """

    def __init__(self, settings: RegistrySettings, wanted: Collection[str], *, nulls: bool) -> None:
        self._registry = Registry(settings)
        self._wanted = wanted
        self._nulls = nulls
        self._readers: dict[bytes, Reader] = {}
        self._failures: dict[int, tuple[type[SetupError], str]] = {}
        self._failures_expire = 0.0

    def read(self, payload: bytes) -> Any:
        prefix = payload[:PREFIX_BYTES]
        reader = self._readers.get(prefix)
        if reader is None:
            reader = self._readers[prefix] = self._look_up(prefix)
        return reader(payload[PREFIX_BYTES:])

    def _look_up(self, prefix: bytes) -> Reader:
        number = schema_id(prefix)
        if time.monotonic() > self._failures_expire:
            self._failures.clear()
        if number not in self._failures:
            try:
                return self._reader(number)
            except InvalidInputError as error:
                if not self._failures:
                    self._failures_expire = time.monotonic() + _FAILURE_SECONDS
                kind = UnknownSchemaError if isinstance(error, UnknownSchemaError) else SetupError
                self._failures[number] = kind, f"schema {number}: {error}"
        kind, reason = self._failures[number]
        raise kind(reason)

    def _reader(self, number: int) -> Reader:
        schema = self._registry.schema(number)
        if schema.kind == "JSON":
            return parse_json
        if schema.kind in (None, "AVRO"):
            from lensq.decoding.avro import avro_reader

            return avro_reader(schema.text, self._registry.imports(schema).values(), self._wanted)
        if schema.kind == "PROTOBUF":
            from lensq.decoding.protobuf import protobuf_reader

            try:
                return protobuf_reader(schema.text, self._registry.imports(schema), self._nulls)
            except InvalidInputError as error:
                # A registry accepts some text that protoc refuses. Confluent's can compile that itself.
                with suppress(InvalidInputError, UnavailableError):
                    schema = self._registry.schema(number, compiled=True)
                    imports = self._registry.imports(schema, compiled=True)
                    return protobuf_reader(schema.text, imports, self._nulls)
                raise error
        raise InvalidInputError(f"its type is {schema.kind!r}, and not AVRO, JSON or PROTOBUF")
