"""Messages to and from bytes, as binary protobuf or in protobuf's JSON mapping."""

from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
from google.protobuf import json_format
from google.protobuf.message import DecodeError, Message

from lensq.decoding.json_text import parse_json
from lensq.errors import InvalidInputError
from lensq.v1.events import events_from_mappings, respelled
from lensq.v1.sampler_pb2 import RecommendManyRequest, RecommendRequest, RecordRequest


class Codec(NamedTuple):
    read: Callable[[type[Message], bytes], Message]
    write: Callable[[Message], bytes]


def _read_binary(kind: type[Message], body: bytes) -> Message:
    try:
        return kind.FromString(body)
    except DecodeError:
        raise InvalidInputError(f"the request is not a valid {kind.DESCRIPTOR.full_name}") from None


def _read_json(kind: type[Message], body: bytes) -> Message:
    try:
        fields = parse_json(body or b"{}")
    except InvalidInputError as error:
        raise type(error)(str(error).replace("record", "the request", 1)) from None
    if not isinstance(fields, dict):
        raise InvalidInputError("the request must be a JSON object")
    if kind is RecordRequest and isinstance(events := fields.get("events"), list):
        # Events follow the rules that they follow on Kafka, and not those of protobuf's parser.
        request = RecordRequest(events=list(events_from_mappings(map(respelled, events))))
        request.MergeFromString(_parse(kind, fields | {"events": []}).SerializeToString())
        return request
    return _parse(kind, fields)


def _parse(kind: type[Message], fields: dict[str, Any]) -> Message:
    try:
        return _with_given(json_format.ParseDict(fields, kind()), fields)
    except json_format.ParseError as error:
        raise InvalidInputError(" ".join(str(error).split())) from None
    except Exception as error:
        # The parser lets others through as well, such as OverflowError for a number of 400 digits.
        raise InvalidInputError(f"the request is not a valid {kind.DESCRIPTOR.full_name}: {error}") from None


def _with_given(request: Message, fields: dict[str, Any]) -> Message:
    """A false, a zero or an empty list in JSON overrides a placement too, though protobuf drops it."""
    if isinstance(request, RecommendRequest | RecommendManyRequest) and request.options.placement:
        for group in ("filters", "options"):
            written = fields.get(group) or {}
            for field in getattr(request, group).DESCRIPTOR.fields:
                if written.get(field.name, written.get(field.json_name)) is not None:
                    request.given.append(field.name)
    return request


BINARY = Codec(_read_binary, lambda message: message.SerializeToString())
JSON = Codec(_read_json, lambda message: msgspec.json.encode(json_format.MessageToDict(message)))
