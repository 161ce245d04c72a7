"""Carries values into and out of messages by their names, so that a new field needs no code.

An enum's MODE_DRAW is "draw", a timestamp is ISO 8601, and an AllowList is a list, and a Range a pair.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

from google.protobuf.message import Message

from lensq.errors import InvalidInputError
from lensq.events.times import Micros, format_time, parse_time

Filled = TypeVar("Filled", bound=Message)

_TIMESTAMP = "google.protobuf.Timestamp"
_LIST = "lensq.v1.AllowList"
_LARGEST = 2**31 - 1


def to_message(kind: type[Filled], values: Mapping[str, Any]) -> Filled:
    """A message with those of the `values` that it has fields for. None leaves a field absent."""
    given = {}
    for field in kind.DESCRIPTOR.fields:
        value = values.get(field.name)
        if value is None:
            continue
        held = field.message_type and field.message_type.full_name
        if field.enum_type:
            value = f"{field.enum_type.name}_{value}".upper()
        elif held == _LIST:
            value = {"items": value}
        elif field.name == "ranges":
            value = {name: {"min": least, "max": most} for name, (least, most) in value.items()}
        elif held == _TIMESTAMP:
            value = to_timestamp(parse_time(value))
        elif field.type == field.TYPE_INT32:
            # A rank or an index beyond 32 bits gets the same answer as the largest one that fits.
            value = min(value, _LARGEST)
        given[field.name] = value
    return kind(**given)


def to_timestamp(micros: int) -> dict[str, int]:
    return {"seconds": micros // 1_000_000, "nanos": micros % 1_000_000 * 1000}


def timestamp_of(message: Any) -> Micros:
    return Micros(message.seconds * 1_000_000 + message.nanos // 1000)


def given_values(message: Message) -> dict[str, Any]:
    """The fields that are set. A field that holds other messages is left as it is."""
    return {field.name: _plain(field, value) for field, value in message.ListFields()}


def all_values(message: Message) -> dict[str, Any]:
    """Every field, with None for one that is absent."""
    return {
        field.name: None
        if field.has_presence and not message.HasField(field.name)
        else _plain(field, getattr(message, field.name))
        for field in message.DESCRIPTOR.fields
    }


def _plain(field: Any, value: Any) -> Any:
    if field.enum_type:
        if value not in field.enum_type.values_by_number:
            raise InvalidInputError(f"{field.name} is {value}, which this release does not know")
        return field.enum_type.values_by_number[value].name.partition("_")[2].lower()
    if field.name == "ranges":
        return {name: tuple(all_values(ends).values()) for name, ends in value.items()}
    if field.is_repeated:
        return dict(value) if isinstance(value, Mapping) else list(value)
    held = field.message_type and field.message_type.full_name
    if held == _TIMESTAMP:
        try:
            return format_time(timestamp_of(value))
        except OverflowError:
            raise InvalidInputError(f"{field.name} is outside the years 1 to 9999") from None
    return list(value.items) if held == _LIST else value
