"""Messages to and from bytes, as binary protobuf or in protobuf's JSON mapping."""

import reprlib
from codecs import BOM_UTF8
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import msgspec
from google.protobuf import json_format
from google.protobuf.message import DecodeError, Message

from lensq.errors import InvalidInputError
from lensq.v1.events import events_from_mappings, respelled
from lensq.v1.sampler_pb2 import (
    PageRequest,
    PreviewRequest,
    RecommendManyRequest,
    RecommendRequest,
    RecordRequest,
)
from lensq_services.sampler.screening import screen

Body = bytes | bytearray

# A message this short costs less to parse than to screen.
_SHORT_BYTES = 1024


class Codec(NamedTuple):
    read: Callable[[type[Message], Body], Message]
    write: Callable[[Message], bytes]


def compile_screening() -> None:
    """So that no caller waits for the compiler."""
    for json in (False, True):
        screen(RecordRequest.DESCRIPTOR, b"", json=json)


def _read_binary(kind: type[Message], body: Body) -> Message:
    if len(body) > _SHORT_BYTES:
        screen(kind.DESCRIPTOR, body, json=False)
    try:
        return kind.FromString(bytes(body))
    except DecodeError:
        raise InvalidInputError(f"the request is not a valid {kind.DESCRIPTOR.full_name}") from None


def _read_json(kind: type[Message], body: Body, user: str | None = None) -> Message:
    screen(kind.DESCRIPTOR, body, json=True)
    try:
        fields = msgspec.json.decode(body[len(BOM_UTF8) :] if body.startswith(BOM_UTF8) else body or b"{}")
    except (msgspec.DecodeError, ValueError) as error:
        raise InvalidInputError(f"the request is not valid JSON: {error}") from None
    if not isinstance(fields, dict):
        raise InvalidInputError("the request must be a JSON object")
    if kind is RecordRequest and isinstance(events := fields.get("events"), list):
        if user is not None:
            # A page's clock may be anywhere, and its events take the server's time.
            events = [
                {"user": user, **each, "timestamp": None} if isinstance(each, dict) else each
                for each in events
            ]
        # Events follow the rules that they follow on Kafka, and not those of protobuf's parser.
        request = RecordRequest(events=list(events_from_mappings(map(respelled, events))))
        request.MergeFromString(_parse(kind, fields | {"events": []}).SerializeToString())
        return request
    return _parse(kind, fields)


def _parse(kind: type[Message], fields: dict[str, Any]) -> Message:
    try:
        return _with_given(json_format.ParseDict(_spelled(kind.DESCRIPTOR, fields), kind()), fields)
    except (json_format.ParseError, InvalidInputError) as error:
        raise InvalidInputError(" ".join(str(error).split())) from None
    except Exception as error:
        # The parser lets others through as well, such as OverflowError for a number of 400 digits.
        raise InvalidInputError(f"the request is not a valid {kind.DESCRIPTOR.full_name}: {error}") from None


def _spelled(message: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """Accept what events and the Python client do: "draw" for MODE_DRAW, an id as a number, a bare list."""
    spelled = dict(fields)
    for name, value in fields.items():
        if field := message.fields_by_camelcase_name.get(name) or message.fields_by_name.get(name):
            many = field.is_repeated and isinstance(value, list)
            spelled[name] = (
                [_spelled_value(field, each) for each in value] if many else _spelled_value(field, value)
            )
    return spelled


def _spelled_value(field: Any, value: Any) -> Any:
    if field.type == field.TYPE_STRING and type(value) is int:
        return str(value)
    if (
        field.enum_type
        and isinstance(value, str)
        and not value.isdigit()
        and value not in field.enum_type.values_by_name
    ):
        names = plain_names(field.enum_type)
        if value not in names:
            raise InvalidInputError(
                f"{field.name} must be one of {', '.join(names)}, not {reprlib.repr(value)}"
            )
        return names[value]
    if field.message_type and isinstance(value, list) and (wrapped := wrapped_list(field.message_type)):
        value = {wrapped.name: value}
    if field.message_type and isinstance(value, dict) and not field.message_type.GetOptions().map_entry:
        return _spelled(field.message_type, value)
    return value


def plain_names(enum: Any) -> dict[str, str]:
    """The name of each value by its plain word, as MODE_DRAW by "draw"."""
    return {each.name.partition("_")[2].lower(): each.name for each in enum.values if each.number}


def wrapped_list(message: Any) -> Any:
    """The field of a message that only wraps a list, for which a request may give the list itself."""
    (field, *others) = message.fields or (None,)
    return field if field and field.is_repeated and not field.message_type and not others else None


def _with_given(request: Message, fields: dict[str, Any]) -> Message:
    """A false, a zero or an empty list in JSON overrides a placement too, though protobuf drops it."""
    if isinstance(request, PreviewRequest) and request.HasField("page"):
        _with_given(request.page, fields["page"])
    if isinstance(request, PageRequest) or (
        isinstance(request, RecommendRequest | RecommendManyRequest) and request.options.placement
    ):
        for group in ("filters", "options"):
            written = fields.get(group) or {}
            for field in getattr(request, group).DESCRIPTOR.fields:
                if written.get(field.name, written.get(field.json_name)) is not None:
                    request.given.append(field.name)
    return request


BINARY = Codec(_read_binary, lambda message: message.SerializeToString())
JSON = Codec(_read_json, lambda message: msgspec.json.encode(json_format.MessageToDict(message)))


def json_of(user: str | None) -> Codec:
    """For a user's token, whose events need not name their user."""
    return JSON._replace(read=partial(_read_json, user=user))
