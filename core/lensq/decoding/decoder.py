"""Turns records into a batch. Any bytes give events or dead letters, never an exception.

Only a schema registry that cannot answer raises, and the same records can then be decoded again.
"""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import msgspec

from lensq import limits
from lensq.decoding.debezium import Changes
from lensq.decoding.json_text import parse_json
from lensq.decoding.topic_source import Format, RegistrySettings, TopicSource
from lensq.errors import InvalidInputError, LimitError
from lensq.events.batch import Batch
from lensq.events.builder import BatchBuilder
from lensq.events.fields import Fields, rename
from lensq.events.rules import check_id, check_op

# Partition, offset, timestamp in milliseconds, value, and the key if it is known.
Record: TypeAlias = tuple[int, int, int, bytes | None] | tuple[int, int, int, bytes | None, bytes | None]

# Neither JSON nor protobuf can begin with this byte.
_FRAMED = b"\0"
# With its key, this stands for a Debezium tombstone, so that its dead letter has all that a replay needs.
_TOMBSTONE = b"tombstone:"


class Decoder:
    """Reads a topic's records. `op` is what an event that names none does.

    `event_type` is the type of all its events, or with a type field, of those that have none.
    With a `registry`, a record that names a schema is read by it, whichever of the three kinds it is.
    """

    def __init__(
        self,
        fields: Fields | None = None,
        format: Format = "json",
        op: str = "set",
        event_type: str | None = None,
        registry: RegistrySettings | None = None,
    ) -> None:
        fields = fields or Fields()
        self._paths = fields.paths()
        self._op = check_op(op)
        self._event_type = None if event_type is None else check_id("--event-type", event_type)
        # Many topics use the key `type` for ends of their own.
        self._one_type = event_type is not None and fields.type is None
        if format == "avro" and not registry:
            raise InvalidInputError("--format avro needs --registry")
        if format == "protobuf" and self._paths and not registry:
            raise InvalidInputError("the field flags need --registry here: protobuf events have fixed fields")
        if format == "debezium" and (op not in ("set", "item") or event_type or fields.type):
            raise InvalidInputError(
                "--format debezium copies a table: it takes no types, and --op set or item"
            )
        self._parse_plain = _parse_protobuf if format == "protobuf" else parse_json
        self._changes = Changes(self._paths, catalogue=op == "item") if format == "debezium" else None
        self._framed = None
        if registry:
            from lensq.decoding.framing import FramedReader

            wanted = {name for path in self._paths.values() for name in path.split(".")}
            self._framed = FramedReader(
                registry, wanted | {"user", "item", "value", "timestamp"} - self._paths.keys()
            )

    def builder(self, source: str) -> BatchBuilder:
        return BatchBuilder(source, self._op, self._event_type)

    def decode(self, source: str, records: Sequence[Record]) -> Batch:
        builder = self.builder(source)
        for record in records:
            partition, offset, timestamp, payload = record[:4]
            if payload is None and self._changes:
                payload = _TOMBSTONE + (record[-1] or b"null")
            time = timestamp * 1000 if timestamp and timestamp > 0 else builder.now
            self.add_record(builder, payload, time, partition, offset)
        return builder.build()

    def add_record(
        self, builder: BatchBuilder, payload: bytes | None, time: int, partition: int, offset: int
    ) -> None:
        """Give the builder each event of one record, or its dead letter."""
        event = None
        try:
            payload = _check_size(payload)
            if self._changes:
                for change in self._changed(self._changes, payload):
                    builder.add(change, time, partition, offset)
                return
            parsed = self._parse(payload)
            if type(parsed) is not list:
                builder.add(event := self._event(parsed, payload), time, partition, offset)
                return
            if len(parsed) > limits.EVENTS_PER_RECORD:
                raise LimitError(f"record has more than the limit of {limits.EVENTS_PER_RECORD} events")
        except InvalidInputError as error:
            builder.reject(str(error), payload or b"", time, partition, offset, event)
            return
        for position, element in enumerate(parsed):
            event = None
            try:
                builder.add(event := self._event(element, payload), time, partition, offset)
            except InvalidInputError as error:
                # Only the bad element is kept, so that a replay cannot count its neighbours twice.
                reason = f"event {position} of the array: {error}"
                builder.reject(
                    reason, msgspec.json.encode(element, enc_hook=str), time, partition, offset, event
                )

    def _parse(self, payload: bytes) -> Any:
        if payload[:1] != _FRAMED:
            return self._parse_plain(payload)
        if not self._framed:
            raise InvalidInputError("record begins with a zero byte; if a schema id follows, give --registry")
        return self._framed.read(payload)

    def _changed(self, changes: Changes, payload: bytes) -> list[dict[str, Any]]:
        if payload.startswith(_TOMBSTONE):
            return changes.of_tombstone(self._parse(payload.removeprefix(_TOMBSTONE)))
        return changes.of_value(self._parse(payload))

    def _event(self, parsed: object, payload: bytes) -> Mapping[str, Any]:
        if type(parsed) is not dict:
            raise InvalidInputError(f"an event must be a JSON object, not {reprlib.repr(parsed)}")
        event = rename(parsed, self._paths) if self._paths else parsed
        if self._one_type:
            event["type"] = None
        if self._framed and payload[:1] == _FRAMED:
            # Under a schema, these are the ways to leave a field out.
            if event.get("value", 1) is None:
                del event["value"]
            if event.get("timestamp") == 0:
                del event["timestamp"]
        return event


def decoder_for(source: TopicSource) -> Decoder:
    try:
        return Decoder(source.fields, source.format, source.op, source.type, source.registry)
    except InvalidInputError as error:
        raise InvalidInputError(f"topic {source.topic}: {error}") from None


def _check_size(payload: bytes | None) -> bytes:
    if payload is None:
        raise InvalidInputError("record has a null value; to delete, send an event whose op is delete")
    if len(payload) > limits.RECORD_BYTES:
        raise LimitError(f"record is larger than the limit of {limits.RECORD_BYTES} bytes")
    return payload


def _parse_protobuf(payload: bytes) -> Any:
    # Imported here, so that reading JSON never pays for loading protobuf.
    from lensq.v1.events import parse_event

    return parse_event(payload)
