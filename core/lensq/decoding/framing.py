"""Confluent's framing: a zero byte, a schema's id in four bytes, and then what that schema describes."""

import time
from collections.abc import Callable, Collection
from typing import Any

from lensq.decoding.json_text import parse_json
from lensq.decoding.registry import Registry
from lensq.decoding.topic_source import RegistrySettings
from lensq.errors import InvalidInputError

Reader = Callable[[bytes], Any]

_PREFIX = 5
# Long enough that a backlog with an unknown id does not ask for it with each record.
_FAILURE_SECONDS = 2.0


class FramedReader:
    """Reads each record by its own schema, so a topic's schemas may change in any way, and at any point.

    `wanted` has the names of the fields that will be looked for.
    """

    def __init__(self, settings: RegistrySettings, wanted: Collection[str]) -> None:
        self._registry = Registry(settings)
        self._wanted = wanted
        self._readers: dict[bytes, Reader] = {}
        self._failures: dict[int, str] = {}
        self._failures_expire = 0.0

    def read(self, payload: bytes) -> Any:
        prefix = payload[:_PREFIX]
        reader = self._readers.get(prefix)
        if reader is None:
            reader = self._readers[prefix] = self._look_up(prefix)
        return reader(payload[_PREFIX:])

    def _look_up(self, prefix: bytes) -> Reader:
        number = int.from_bytes(prefix[1:], signed=True)
        if len(prefix) < _PREFIX or number < 0:
            raise InvalidInputError("record begins with a zero byte, but no schema id follows")
        if time.monotonic() > self._failures_expire:
            self._failures.clear()
        if number not in self._failures:
            try:
                return self._reader(number)
            except InvalidInputError as error:
                if not self._failures:
                    self._failures_expire = time.monotonic() + _FAILURE_SECONDS
                self._failures[number] = f"schema {number}: {error}"
        raise InvalidInputError(self._failures[number])

    def _reader(self, number: int) -> Reader:
        schema = self._registry.schema(number)
        if schema.kind == "JSON":
            return parse_json
        if schema.kind in (None, "AVRO"):
            from lensq.decoding.avro import avro_reader

            return avro_reader(schema.text, self._registry.imports(schema).values(), self._wanted)
        if schema.kind == "PROTOBUF":
            from lensq.decoding.protobuf import protobuf_reader

            return protobuf_reader(schema.text, self._registry.imports(schema))
        raise InvalidInputError(f"its type is {schema.kind!r}, and not AVRO, JSON or PROTOBUF")
