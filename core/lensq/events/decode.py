"""Turns records into a batch. Any bytes give events or dead letters, never an exception."""

import re
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import msgspec

from lensq import limits
from lensq.errors import InvalidInputError, LimitError
from lensq.events.batch import Batch
from lensq.events.builder import BatchBuilder
from lensq.events.fields import Fields
from lensq.events.source import Format

# Partition, offset, timestamp in milliseconds, value, and the key if it is known.
Record: TypeAlias = tuple[int, int, int, bytes | None] | tuple[int, int, int, bytes | None, bytes | None]

_ABSENT = object()
_NOT_A_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[^"\[\]{}]+', re.DOTALL)
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class Decoder:
    """Reads a topic's records. `op` is what an event that names none does: set or add."""

    def __init__(
        self,
        fields: Fields | None = None,
        format: Format = "json",
        op: str = "set",
        event_type: str | None = None,
    ) -> None:
        fields = fields or Fields()
        paths = {
            "user": fields.user,
            "item": fields.item,
            "value": fields.value,
            "timestamp": fields.time,
            "type": fields.type,
        }
        self._paths = {name: path for name, path in paths.items() if path not in (None, name)}
        if self._paths and format != "json":
            raise InvalidInputError("the field flags apply to JSON only: protobuf events have fixed fields")
        self._parse = parse_json if format == "json" else _parse_protobuf
        self._op = op
        self._event_type = event_type

    def builder(self, source: str) -> BatchBuilder:
        return BatchBuilder(source, self._op, self._event_type)

    def decode(self, source: str, records: Sequence[Record]) -> Batch:
        builder = self.builder(source)
        for record in records:
            partition, offset, timestamp, payload = record[:4]
            time = timestamp * 1000 if timestamp and timestamp > 0 else builder.now
            self.add_record(builder, payload, time, partition, offset)
        return builder.build()

    def add_record(
        self, builder: BatchBuilder, payload: bytes | None, time: int, partition: int, offset: int
    ) -> None:
        """Give the builder each event of one record, or its dead letter."""
        try:
            parsed = self._parse(_check_size(payload))
            if type(parsed) is not list:
                builder.add(self._event(parsed), time, partition, offset)
                return
            if len(parsed) > limits.EVENTS_PER_RECORD:
                raise LimitError(f"record has more than the limit of {limits.EVENTS_PER_RECORD} events")
        except InvalidInputError as error:
            builder.reject(str(error), payload or b"", time, partition, offset)
            return
        for position, element in enumerate(parsed):
            try:
                builder.add(self._event(element), time, partition, offset)
            except InvalidInputError as error:
                # Only the bad element is kept, so that a replay cannot count its neighbours twice.
                reason = f"event {position} of the array: {error}"
                builder.reject(reason, msgspec.json.encode(element), time, partition, offset)

    def _event(self, parsed: object) -> Mapping[str, Any]:
        if type(parsed) is not dict:
            raise InvalidInputError(f"an event must be a JSON object, not {reprlib.repr(parsed)}")
        if not self._paths:
            return parsed
        event = dict(parsed)
        for name, path in self._paths.items():
            found = _follow(parsed, str(path))
            if found is _ABSENT:
                event.pop(name, None)
            else:
                event[name] = found
        return event


def batch_of(events: Iterable[Mapping[str, object]], source: str = "record") -> Batch:
    """The batch of a caller who can be told of a mistake: the first bad event raises."""
    builder = BatchBuilder(source)
    for position, event in enumerate(events):
        if position >= limits.EVENTS_PER_RECORD:
            raise LimitError(f"events has more than the limit of {limits.EVENTS_PER_RECORD} entries")
        if not isinstance(event, Mapping):
            raise InvalidInputError(f"events[{position}] must be a mapping, not {reprlib.repr(event)}")
        try:
            builder.add(event, builder.now, 0, position)
        except InvalidInputError as error:
            raise type(error)(f"events[{position}].{error}") from None
    return builder.build()


def _check_size(payload: bytes | None) -> bytes:
    if payload is None:
        raise InvalidInputError("record has a null value; to delete, send an event whose op is delete")
    if len(payload) > limits.RECORD_BYTES:
        raise LimitError(f"record is larger than the limit of {limits.RECORD_BYTES} bytes")
    return payload


def parse_json(payload: bytes) -> Any:
    if payload.count(b"{") + payload.count(b"[") > limits.RECORD_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_A_BRACKET.sub(b"", payload))
        if max(accumulate(steps), default=0) > limits.RECORD_NESTING:
            raise LimitError(f"record nests deeper than the limit of {limits.RECORD_NESTING} levels")
    try:
        return msgspec.json.decode(payload.removeprefix(_BYTE_ORDER_MARK))
    except (msgspec.DecodeError, ValueError) as error:
        raise InvalidInputError(f"record is not valid JSON: {error}") from None


def _parse_protobuf(payload: bytes) -> Any:
    # Imported here, so that reading JSON never pays for loading protobuf.
    from lensq.events.protobuf import parse_event

    return parse_event(payload)


def _follow(node: Any, path: str) -> Any:
    if path in node:
        return node[path]
    for key in path.split("."):
        if type(node) is not dict or key not in node:
            return _ABSENT
        node = node[key]
    return node
