"""Converts between the protobuf event and the mapping that every other path uses."""

from array import array
from collections.abc import Mapping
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
