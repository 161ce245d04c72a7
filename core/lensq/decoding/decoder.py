"""Turns records into a batch. Any bytes give events or dead letters, never an exception.

Only a schema registry that cannot answer raises, and the same records can then be decoded again.
"""

import reprlib
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from lensq import limits
from lensq.decoding.debezium import Changes, is_null, is_unwrapped_delete
from lensq.decoding.field_map import FieldMap, Fork, replaced
from lensq.decoding.json_text import parse_json, parse_objects
from lensq.decoding.logical_types import Money
from lensq.decoding.topic_source import MAGIC, Format, RegistrySettings, SetupError, TopicSource, refuse_frame
from lensq.errors import InvalidInputError, LimitError
from lensq.events.batch import Batch
from lensq.events.builder import BatchBuilder
from lensq.events.event import DETAILS
from lensq.events.fields import Fields, flag_of
from lensq.events.rules import check_id, check_op

# Partition, offset, timestamp in milliseconds, value, and the key if it is known.
Record: TypeAlias = tuple[int, int, int, bytes | None] | tuple[int, int, int, bytes | None, bytes | None]
# A record's time in µs, its partition and its offset.
_Place: TypeAlias = tuple[int, int, int]

# With its key, this stands for a Debezium tombstone, so that its dead letter has all that a replay needs.
_TOMBSTONE = b"tombstone:"
# Records are first tried this many at a time. After a run that fails, so many go one by one.
_RUN, _AFTER_FAILURE, _SHORTEST_RUN = 512, 4096, 32
_LAST_MILLISECOND = 2**62 // 1000
_TOO_MANY = f"record has more than the limit of {limits.EVENTS_PER_RECORD} events"


class Decoded(NamedTuple):
    """`refused` has the error of each record that gave only dead letters, by partition and offset."""

    batch: Batch
    refused: dict[tuple[int, int], InvalidInputError]


class Decoder:
    """Reads a topic's records. `op` is what an event that names none does.

    `event_type` is the type of all its events, or with a type field, of those that have none.
    With a `registry`, a record that names a schema is read by it, whichever of the three kinds it is.
    The `missing_ids` stand for no user or item, so an event that has no other is skipped.
    """

    def __init__(
        self,
        fields: Fields | None = None,
        format: Format = "json",
        op: str = "set",
        event_type: str | None = None,
        registry: RegistrySettings | None = None,
        missing_ids: Collection[str] = (),
    ) -> None:
        fields = fields or Fields()
        self._missing_ids = frozenset(missing_ids)
        names = FieldMap(fields, self._missing_ids)
        self._map = names or None
        self._op = check_op(op)
        self._event_type = None if event_type is None else check_id("--event-type", event_type)
        # Many topics use the key `type` for ends of their own.
        self._one_type = event_type is not None and fields.type is None
        if format == "avro" and not registry:
            raise InvalidInputError("--format avro needs --registry")
        if format == "protobuf" and names and not registry:
            raise InvalidInputError("the field flags need --registry here: protobuf events have fixed fields")
        if format == "debezium" and (op not in ("set", "item") or event_type or fields.type):
            raise InvalidInputError(
                "--format debezium copies a table: it takes no types, and --op set or item"
            )
        if format == "debezium" and (flagged := [name for name in DETAILS if getattr(fields, name)]):
            raise InvalidInputError(f"--format debezium copies a table: it takes no {flag_of(flagged[0])}")
        self._parse_plain = _parse_protobuf if format == "protobuf" else parse_json
        self._changes = Changes(names, catalogue=op == "item") if format == "debezium" else None
        self._framed = None
        if registry:
            from lensq.decoding.schemas import FramedReader

            self._framed = FramedReader(registry, names.names, nulls=self.copies_table)

    @property
    def copies_table(self) -> bool:
        return self._changes is not None

    def builder(self, source: str) -> BatchBuilder:
        return BatchBuilder(source, self._op, self._event_type, self._missing_ids)

    def decode(self, source: str, records: Sequence[Record]) -> Batch:
        return self.read(source, records).batch

    def read(self, source: str, records: Sequence[Record], *, backdate: bool = True) -> Decoded:
        """Without `backdate`, even the rows of a table's snapshot take the times of their records."""
        builder, start = self.builder(source), 0
        refused: dict[tuple[int, int], InvalidInputError] = {}
        while start < len(records):
            run = records[start : start + _RUN]
            if self._changes or len(run) < _SHORTEST_RUN or not self._add_run(builder, run):
                run = records[start : start + _AFTER_FAILURE]
                self._add_each(builder, run, refused, backdate)
            start += len(run)
        return Decoded(builder.build(), refused)

    def _add_run(self, builder: BatchBuilder, records: Sequence[Record]) -> bool:
        """Most runs of records have one good rating each, and go in together. If not, this takes nothing."""
        columns: list[list[Any]] = [[record[at] for record in records] for at in range(4)]
        partitions, offsets, stamps, payloads = columns
        if None in payloads or None in stamps or sum(map(len, payloads)) > limits.RECORD_BYTES:
            return False
        try:
            plain = self._parse_plain is parse_json and not self._framed
            events = parse_objects(payloads) if plain else list(map(self._parse, payloads))
            if any(type(each) is not dict or "__deleted" in each for each in events):
                return False
            if self._map is not None:
                events = list(map(self._map.rename, events))
                if any(isinstance(each, Fork) for each in events):
                    return False
            if self._one_type or self._framed:
                events = list(map(self._tidy, events, payloads))
        except InvalidInputError:
            return False
        places = np.array([stamps, partitions, offsets], np.int64).T
        if not 0 < places[:, 0].min() <= places[:, 0].max() < _LAST_MILLISECOND:
            return False
        places[:, 0] *= 1000
        return builder.add_ratings(events, places)

    def _add_each(
        self,
        builder: BatchBuilder,
        records: Sequence[Record],
        refused: dict[tuple[int, int], InvalidInputError],
        backdate: bool,
    ) -> None:
        for record in records:
            partition, offset, timestamp, payload = record[:4]
            place = timestamp * 1000 if timestamp and timestamp > 0 else builder.now, partition, offset
            if self._changes:
                key = record[4] if len(record) == 5 else None
                error = self._add_change(self._changes, builder, payload, key, place, backdate)
            else:
                error = self._add_events(builder, payload, place)
            if error:
                refused[partition, offset] = error.with_traceback(None)

    def add_record(
        self, builder: BatchBuilder, payload: bytes | None, time: int, partition: int, offset: int
    ) -> None:
        """Give the builder each event of one record, or its dead letter."""
        if self._changes:
            self._add_change(self._changes, builder, payload, None, (time, partition, offset), True)
        else:
            self._add_events(builder, payload, (time, partition, offset))

    def _add_change(
        self,
        changes: Changes,
        builder: BatchBuilder,
        payload: bytes | None,
        key: bytes | None,
        place: _Place,
        backdate: bool,
    ) -> InvalidInputError | None:
        tombstone = _TOMBSTONE + (key or b"null")
        payload = tombstone if payload is None else payload
        try:
            parsed = None if _check_size(payload).startswith(_TOMBSTONE) else self._parse(payload)
            if is_null(parsed):
                payload = payload if payload.startswith(_TOMBSTONE) else tombstone
                events = changes.of_tombstone(self._parse(payload.removeprefix(_TOMBSTONE)))
            else:
                snapshot_by = place[0] if backdate else None
                events = changes.of_value(parsed, lambda: self._key(key), snapshot_by, place[2])
            for event in events:
                builder.add(event, *place)
        except InvalidInputError as error:
            builder.reject(str(error), payload, *place)
            # Whatever the cause, the store would differ from the table without this change.
            return SetupError(str(error))
        return None

    def _key(self, key: bytes | None) -> Any:
        """A key that is neither JSON nor framed, as from Connect's string converter, says nothing."""
        return self._parse(key) if key and key[:1] in (MAGIC, b"{") else None

    def _add_events(
        self, builder: BatchBuilder, payload: bytes | None, place: _Place
    ) -> InvalidInputError | None:
        """Returns the error if nothing of the record was taken."""
        try:
            payload = _check_size(payload)
            parsed = self._parse(payload)
            if type(parsed) is list and len(parsed) > limits.EVENTS_PER_RECORD:
                raise LimitError(_TOO_MANY)
        except InvalidInputError as error:
            builder.reject(str(error), payload or b"", *place)
            return error
        if type(parsed) is not list:
            return self._add_object(builder, parsed, payload, None, place)
        errors = [self._add_object(builder, each, payload, at, place) for at, each in enumerate(parsed)]
        return errors[0] if errors and all(errors) else None

    def _add_object(
        self, builder: BatchBuilder, parsed: Any, payload: bytes, position: int | None, place: _Place
    ) -> InvalidInputError | None:
        """A dead letter keeps only what was bad, so that its replay cannot count the rest twice."""
        event: Any = None
        some_taken = False
        try:
            if type(parsed) is not dict:
                raise InvalidInputError(f"an event must be a JSON object, not {reprlib.repr(parsed)}")
            if "__deleted" in parsed and is_unwrapped_delete(parsed):
                raise SetupError("record is a delete from Debezium's unwrap transform; use --format debezium")
            found = self._map.rename(parsed) if self._map is not None else parsed
            if not isinstance(found, Fork):
                builder.add(event := self._tidy(found, payload), *place)
                return None
            parts = self._split(parsed, found)
            assert self._map is not None
            # An order's total goes with its first good line, and so counts once.
            has_total, counted, bad = self._map.revenue.is_single(parsed), False, []
            for element, each in parts:
                if counted:
                    each["revenue"] = None
                try:
                    builder.add(self._tidy(each, payload), *place)
                    some_taken = True
                    counted |= has_total and str(each.get("item")) not in self._missing_ids
                except InvalidInputError as error:
                    bad.append((element, each, error))
            if not bad:
                return None
            if some_taken:
                parsed = self._map.revenue.cleared(parsed) if counted else parsed
                parsed = replaced(parsed, found.keys, [element for element, _, _ in bad])
            _, event, first = bad[0]
            raise InvalidInputError(f"in {len(bad)} of the {len(parts)} {found.keys[-1]}: {first}") from first
        except InvalidInputError as error:
            if self._map is not None:
                error.args = (f"{error}{self._map.hint(error.__cause__ or error)}",)
            reason = str(error) if position is None else f"event {position} of the array: {error}"
            whole = position is None and not some_taken
            builder.reject(
                reason, payload if whole else msgspec.json.encode(parsed, enc_hook=_plain), *place, event
            )
            return None if some_taken else error

    def _split(self, parsed: dict[str, Any], fork: Fork) -> list[tuple[Any, dict[str, Any]]]:
        assert self._map is not None
        parts = list(islice(self._map.split(parsed, fork), limits.EVENTS_PER_RECORD + 1))
        if len(parts) > limits.EVENTS_PER_RECORD:
            raise LimitError(_TOO_MANY)
        return parts

    def _parse(self, payload: bytes) -> Any:
        if payload[:1] == MAGIC and self._framed:
            return self._framed.read(payload)
        try:
            return self._parse_plain(payload)
        except InvalidInputError:
            refuse_frame(payload)
            raise

    def _tidy(self, event: dict[str, Any], payload: bytes) -> dict[str, Any]:
        if self._one_type:
            event["type"] = None
        if self._framed and payload[:1] == MAGIC:
            # Under a schema, these are the ways to leave a field out.
            if event.get("value", 1) is None:
                del event["value"]
            for key in ("timestamp", "expires", "event_id"):
                if event.get(key) == 0:
                    del event[key]
            if type(revenue := event.get("revenue")) is Money:
                event["currency"] = revenue.currency or event.get("currency")
            for key in self._map.named if self._map is not None else ():
                event[key] = {name: each for name, each in event[key].items() if each is not None}
        return event


def decoder_for(source: TopicSource) -> Decoder:
    try:
        return Decoder(
            source.fields, source.format, source.op, source.type, source.registry, source.missing_ids
        )
    except InvalidInputError as error:
        raise InvalidInputError(f"topic {source.topic}: {error}") from None


def _check_size(payload: bytes | None) -> bytes:
    if payload is None:
        raise InvalidInputError(
            "record has a null value; to delete, send an event whose op is delete, "
            "or if Debezium wrote it, use --format debezium"
        )
    if len(payload) > limits.RECORD_BYTES:
        raise LimitError(f"record is larger than the limit of {limits.RECORD_BYTES} bytes")
    return payload


def _plain(value: object) -> object:
    """The JSON form of a schema's logical types, for a dead letter."""
    return float(value) if type(value) is Money else str(value)


def _parse_protobuf(payload: bytes) -> Any:
    # Imported here, so that reading JSON never pays for loading protobuf.
    from lensq.v1.events import parse_event

    # No event begins with this byte, but the dead letter of a record's bad elements does.
    return parse_json(payload) if payload[:1] == b"{" else parse_event(payload)
