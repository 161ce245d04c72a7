"""Reads any protobuf message whose schema a registry holds, as the mapping that JSON would give."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from lensq import limits
from lensq.decoding.json_text import TOO_DEEP
from lensq.decoding.logical_types import Money, decimal_of, number_of
from lensq.decoding.proto_files import load_schema
from lensq.errors import InvalidInputError, LimitError
from lensq.events.times import Micros, parse_time
from lensq.v1.events import parse_event
from lensq.v1.fields import timestamp_of


def _money(message: Any) -> Money:
    amount = Money((message.units * 10**9 + message.nanos) / 10**9)
    amount.currency = getattr(message, "currency_code", "")
    return amount


# Messages that stand for one value.
_SCALARS: dict[str, Callable[[Any], Any]] = {
    "google.protobuf.Timestamp": timestamp_of,
    "google.type.Date": lambda day: Micros(parse_time(datetime(day.year, day.month, day.day))),
    "google.type.Decimal": lambda decimal: number_of(decimal.value),
    "google.type.Money": _money,
    "confluent.type.Decimal": lambda decimal: decimal_of(decimal.value, decimal.scale),
}


def protobuf_reader(text: str, imports: Mapping[str, str], nulls: bool) -> Callable[[bytes], Any]:
    root, pool = load_schema(text, imports)
    classes: dict[tuple[int, ...], Any] = {}

    def read(body: bytes) -> Any:
        path, start = _message_path(body)
        if path not in classes:
            classes[path] = GetMessageClass(pool.FindMessageTypeByName(_message_name(root, path)))
        name = classes[path].DESCRIPTOR.full_name
        if name == "lensq.v1.Event":
            return parse_event(body[start:])
        try:
            return _message(classes[path].FromString(body[start:]), 0, nulls)
        except DecodeError:
            raise InvalidInputError(f"record is not a valid {name}") from None

    return read


def _message_path(body: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, and where it begins.

    A count comes first, and then an index for each level, all as zigzag varints. A lone 0 means the first.
    """
    numbers: list[int] = []
    number = shift = 0
    for end, byte in enumerate(body[: 2 * limits.RECORD_NESTING], 1):
        number |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            if number & 1:
                break
            numbers.append(number >> 1)
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), end
            number = shift = 0
    raise InvalidInputError("record does not say which protobuf message it is")


def _message_name(file: FileDescriptorProto, path: tuple[int, ...]) -> str:
    names, messages = [file.package] if file.package else [], file.message_type
    for index in path:
        if index >= len(messages):
            raise InvalidInputError(f"record is message {list(path)}, which its schema does not have")
        names.append(messages[index].name)
        messages = messages[index].nested_type
    return ".".join(names)


def _message(message: Any, depth: int, nulls: bool) -> Any:
    if depth == limits.RECORD_NESTING:
        raise LimitError(TOO_DEEP)
    descriptor = message.DESCRIPTOR
    if convert := _SCALARS.get(descriptor.full_name):
        # One that is no such value, as a date with no year, must do no harm in a field that is not used.
        with suppress(ValueError, AttributeError):
            return convert(message)
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return message.value
    record: dict[str, Any] = {}
    for field, value in message.ListFields():
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            record[field.name] = {str(key): _value(inner, each, depth, nulls) for key, each in value.items()}
        elif field.is_repeated:
            record[field.name] = [_value(field, each, depth, nulls) for each in value]
        else:
            record[field.name] = _value(field, value, depth, nulls)
    if descriptor.file.name == "google/protobuf/struct.proto":
        # Struct, ListValue and Value each hold one field, and stand for its content.
        return None if "null_value" in record else next(iter(record.values()), None)
    # The wire leaves out a plain field's zero. An empty string or list, though, is taken to be absent.
    for field in descriptor.fields:
        plain = not (field.has_presence or field.is_repeated or field.cpp_type == field.CPPTYPE_STRING)
        if (plain or nulls) and field.name not in record:
            record[field.name] = _value(field, field.default_value, depth, nulls) if plain else None
    return record


def _value(field: Any, value: Any, depth: int, nulls: bool) -> Any:
    if field.message_type:
        return _message(value, depth + 1, nulls)
    if field.enum_type and (symbol := field.enum_type.values_by_number.get(value)):
        return symbol.name
    return value
