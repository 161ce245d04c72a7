"""Converts between the protobuf event and the mapping that every other path uses."""

from collections.abc import Mapping
from typing import Any

from google.protobuf.message import DecodeError

from lensq.errors import InvalidInputError
from lensq.events.rules import OPS, check_id, check_item, check_op, check_time, check_value, type_name
from lensq.events.times import Micros, now_micros, parse_time
from lensq.v1.event_pb2 import Event, Op

_NAMES: dict[int, str] = {Op.Value(f"OP_{name.upper()}"): name for name in (*OPS, "item")}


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
    for name in ("value", "title", "hidden", "type", "unseen", "into"):
        if event.HasField(name):
            mapping[name] = getattr(event, name)
    if event.HasField("tags"):
        mapping["tags"] = list(event.tags.values)
    if event.HasField("timestamp"):
        mapping["timestamp"] = timestamp_of(event.timestamp)
    return mapping


def timestamp_of(message: Any) -> Micros:
    return Micros(message.seconds * 1_000_000 + message.nanos // 1000)


def event_from_mapping(mapping: Mapping[str, Any]) -> Event:
    """The protobuf form of a valid event. A bad one raises."""
    get = mapping.get
    name = "set" if get("op") is None else check_op(get("op"))
    event = Event(op=Op.Value(f"OP_{name.upper()}"))
    if name == "item":
        change = check_item(get("item"), get("title"), get("tags"), get("hidden"))
        event.MergeFrom(Event(item=change.item, title=change.title, hidden=change.hidden))
        if change.tags is not None:
            event.tags.SetInParent()
            event.tags.values.extend(change.tags)
        return event
    event.user = check_id("user", get("user"))
    if name == "merge_user":
        event.into = check_id("into", get("into"))
    elif name != "delete_user":
        event.item = check_id("item", get("item"))
    if name in ("set", "add"):
        if "value" in mapping:
            event.value = check_value(mapping["value"])
        if get("type") not in (None, ""):
            event.type = type_name(mapping["type"])
        if get("unseen") is True:
            event.unseen = True
    if get("timestamp") is not None:
        event.timestamp.FromMicroseconds(check_time(parse_time(get("timestamp")), now_micros()))
    return event
