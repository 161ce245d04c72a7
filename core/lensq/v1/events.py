"""Converts between the protobuf event and the mapping that every other path uses."""

import reprlib
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from google.protobuf.message import DecodeError

from lensq.errors import InvalidInputError
from lensq.events.event import FIELDS, NAMED, Form
from lensq.events.rules import OP_NAMES, check_fields, check_op, check_time
from lensq.events.times import now_micros, parse_time
from lensq.v1.event_pb2 import Event, Op
from lensq.v1.fields import timestamp_of, to_timestamp

_NAMES: dict[int, str] = {Op.Value(f"OP_{name.upper()}"): name for name in OP_NAMES}
_SPELLINGS = {each: _NAMES.get(number) for name, number in Op.items() for each in (name, number)}
_WIRE = Event.DESCRIPTOR.fields_by_name


def _holding(*messages: str) -> list[str]:
    return [name for name, each in _WIRE.items() if each.message_type and each.message_type.name in messages]


_TIMES = _holding("Timestamp")
# These lists are inside messages, so that an empty one differs from none.
_WRAPPED = _holding("Tags", "Vector")
# A map cannot hold a null, so the names to remove are in a list beside it.
_REMOVALS = {name: f"removed_{name}" for name, field in FIELDS.items() if field.form in NAMED}
_MAP_OF = {each: name for name, removals in _REMOVALS.items() for each in (name, removals)}
_LENIENT = {name for name, field in FIELDS.items() if field.lenient}
# No form accepts this.
_MALFORMED = object()
_JSON_NAMES = {each.json_name: name for name, each in _WIRE.items() if each.json_name != name}


def parse_event(payload: bytes) -> dict[str, Any]:
    try:
        return event_to_mapping(Event.FromString(payload))
    except DecodeError:
        raise InvalidInputError("record is not a valid lensq.v1.Event") from None


def event_to_mapping(event: Event) -> dict[str, Any]:
    """The event's fields, unchecked: what is wrong is left for the rules to name."""
    mapping: dict[str, Any] = {"user": event.user or None, "item": event.item or None}
    if event.op:
        mapping["op"] = _NAMES.get(event.op, event.op)
    for field, value in event.ListFields():
        name = field.name
        if name in _WRAPPED:
            mapping[name] = list(value.values)
        elif name in _TIMES:
            mapping[name] = timestamp_of(value)
        elif key := _MAP_OF.get(name):
            removed, named = getattr(event, _REMOVALS[key]), getattr(event, key)
            mapping[key] = dict.fromkeys(removed) | dict(sorted(named.items()))
        elif name != "op":
            mapping[name] = list(value) if field.is_repeated else value
    if "ignored" in mapping:
        mapping |= {name: _MALFORMED for name in mapping.pop("ignored") if name in _LENIENT}
    return mapping


def events_from_mappings(mappings: Iterable[object]) -> Iterator[Event]:
    """The events of a Record call. The first bad one raises, with its place."""
    for at, mapping in enumerate(mappings):
        if not isinstance(mapping, Mapping):
            raise InvalidInputError(f"events[{at}] must be a mapping, not {reprlib.repr(mapping)}")
        try:
            yield event_from_mapping(mapping)
        except InvalidInputError as error:
            raise type(error)(f"events[{at}].{error}") from None


def respelled(event: Any) -> Any:
    """An event in JSON, with what protobuf's JSON mapping spells differently changed to our spelling."""
    if not isinstance(event, dict):
        return event
    plain = event | {name: event[spelled] for spelled, name in _JSON_NAMES.items() if spelled in event}
    op: Any = event.get("op")
    if type(op) in (str, int):
        plain["op"] = _SPELLINGS.get(op, op)
    for key in _WRAPPED:
        if isinstance(wrapper := event.get(key), dict) and wrapper.keys() <= {"values"}:
            plain[key] = wrapper.get("values") or []
    if "value" in event:
        plain["value"] = _unquoted(event["value"])
    if isinstance(numbers := event.get("numbers"), dict):
        plain["numbers"] = {name: _unquoted(number) for name, number in numbers.items()}
    for key, removals in _REMOVALS.items():
        removed = plain.get(removals) or []
        if not isinstance(removed, list) or not all(isinstance(name, str) for name in removed):
            if key not in _LENIENT:
                raise InvalidInputError(f"{_WIRE[removals].json_name} must be a list of names")
            plain[key] = _MALFORMED
        elif removed and isinstance(plain.get(key), dict | None):
            plain[key] = dict.fromkeys(removed) | (plain.get(key) or {})
    return plain


def _unquoted(number: object) -> object:
    with suppress(ValueError):
        return float(number) if isinstance(number, str) else number
    return number


def event_from_mapping(mapping: Mapping[str, Any]) -> Event:
    """The protobuf form of a valid event. A bad one raises."""
    op = "set" if mapping.get("op") is None else check_op(mapping["op"])
    given: dict[str, Any] = {} if mapping.get("op") is None else {"op": f"OP_{op.upper()}"}
    if (stamp := mapping.get("timestamp")) is not None:
        given["timestamp"] = check_time(parse_time(stamp), now_micros())
    ignored = Counter[str]()
    given |= check_fields(op, mapping, ignored)
    if ignored:
        given["ignored"] = list(ignored)
    for name, value in list(given.items()):
        if name in _TIMES:
            given[name] = to_timestamp(value)
        elif name in _WRAPPED:
            given[name] = {"values": array("f", value) if FIELDS[name].form is Form.VECTOR else value}
        elif name in _REMOVALS:
            given[name] = {key: each for key, each in value.items() if each is not None}
            given[_REMOVALS[name]] = [key for key, each in value.items() if each is None]
    return Event(**given)
