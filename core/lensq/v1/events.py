"""Converts between the protobuf event and the mapping that every other path uses."""

import reprlib
from array import array
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from google.protobuf.message import DecodeError

from lensq.errors import InvalidInputError
from lensq.events.rules import (
    OP_NAMES,
    check_id,
    check_item_event,
    check_op,
    check_person,
    check_showing,
    check_time,
    check_value,
    type_name,
)
from lensq.events.times import Micros, now_micros, parse_time
from lensq.v1.event_pb2 import Event, Op, Tags, Vector

_NAMES: dict[int, str] = {Op.Value(f"OP_{name.upper()}"): name for name in OP_NAMES}
_SPELLINGS = {each: _NAMES.get(number, "set") for name, number in Op.items() for each in (name, number)}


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
        if field.name in ("tags", "vector"):
            mapping[field.name] = list(value.values)
        elif field.name in ("timestamp", "expires"):
            mapping[field.name] = timestamp_of(value)
        elif field.name in ("numbers", "removed_numbers"):
            mapping["numbers"] = dict.fromkeys(event.removed_numbers) | dict(sorted(event.numbers.items()))
        elif field.name != "op":
            mapping[field.name] = list(value) if field.is_repeated else value
    return mapping


def timestamp_of(message: Any) -> Micros:
    return Micros(message.seconds * 1_000_000 + message.nanos // 1000)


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
    plain = dict(event)
    op: Any = event.get("op")
    if type(op) in (str, int):
        plain["op"] = _SPELLINGS.get(op, op)
    for key in ("tags", "vector"):
        if isinstance(wrapper := event.get(key), dict) and wrapper.keys() <= {"values"}:
            plain[key] = wrapper.get("values") or []
    if "value" in event:
        plain["value"] = _unquoted(event["value"])
    removed = event.get("removedNumbers", event.get("removed_numbers")) or []
    if not isinstance(removed, list) or not all(isinstance(name, str) for name in removed):
        raise InvalidInputError("removedNumbers must be a list of names")
    if isinstance(numbers := event.get("numbers"), dict) or (removed and numbers is None):
        plain["numbers"] = dict.fromkeys(removed) | {k: _unquoted(v) for k, v in (numbers or {}).items()}
    return plain


def _unquoted(number: object) -> object:
    with suppress(ValueError):
        return float(number) if isinstance(number, str) else number
    return number


def event_from_mapping(mapping: Mapping[str, Any]) -> Event:
    """The protobuf form of a valid event. A bad one raises."""
    get = mapping.get
    name = "set" if get("op") is None else check_op(get("op"))
    event = Event(op=Op.Value(f"OP_{name.upper()}"))
    if get("timestamp") is not None:
        event.timestamp.FromMicroseconds(check_time(parse_time(get("timestamp")), now_micros()))
    if name == "item":
        event.MergeFrom(_item_event(mapping))
        return event
    if name == "shown":
        stated = asdict(check_showing(mapping, 0))
        event.MergeFrom(Event(**{key: value for key, value in stated.items() if value}))
        return event
    event.user = (check_person if name == "merge_user" else check_id)("user", get("user"))
    if name == "merge_user":
        event.into = check_person("into", get("into"))
    elif name != "delete_user":
        event.item = check_id("item", get("item"))
    if name in ("set", "add"):
        if "value" in mapping:
            event.value = check_value(mapping["value"])
        if get("type") not in (None, ""):
            event.type = type_name(mapping["type"])
        if get("unseen") is True:
            event.unseen = True
    return event


def _item_event(mapping: Mapping[str, Any]) -> Event:
    change = check_item_event(mapping)
    event = Event(item=change.item, title=change.title, hidden=change.hidden, group=change.group)
    if change.tags is not None:
        event.tags.CopyFrom(Tags(values=change.tags))
    if change.vector is not None:
        event.vector.CopyFrom(Vector(values=array("f", change.vector)))
    if change.expires is not None:
        event.expires.FromMicroseconds(change.expires)
    for name, number in (change.numbers or {}).items():
        if number is None:
            event.removed_numbers.append(name)
        else:
            event.numbers[name] = number
    return event
