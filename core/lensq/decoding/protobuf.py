"""Reads any protobuf message whose compiled schema a registry holds, as the mapping that JSON would give."""

import base64
import importlib
from collections.abc import Callable, Mapping
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from lensq import limits
from lensq.decoding.json_text import TOO_DEEP
from lensq.errors import InvalidInputError, LimitError
from lensq.v1.events import parse_event, timestamp_of

_BUILT_IN = "any api descriptor duration empty field_mask source_context struct timestamp type wrappers"
_MODULES = {f"google/protobuf/{name}.proto": f"google.protobuf.{name}_pb2" for name in _BUILT_IN.split()}


def protobuf_reader(text: str, imports: Mapping[str, str]) -> Callable[[bytes], Any]:
    root = _file("lensq-registry.proto", text)
    pool = _pool(root, {name: _file(name, each) for name, each in imports.items() if name not in _MODULES})
    classes: dict[tuple[int, ...], Any] = {}

    def read(body: bytes) -> Any:
        path, start = _message_path(body)
        if path not in classes:
            classes[path] = GetMessageClass(pool.FindMessageTypeByName(_message_name(root, path)))
        name = classes[path].DESCRIPTOR.full_name
        if name == "lensq.v1.Event":
            return parse_event(body[start:])
        try:
            return _message(classes[path].FromString(body[start:]), 0)
        except DecodeError:
            raise InvalidInputError(f"record is not a valid {name}") from None

    return read


def _file(name: str, text: str) -> FileDescriptorProto:
    try:
        file = FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        raise InvalidInputError("the registry does not give it compiled, as format=serialized asks") from None
    file.name = name
    return file


def _pool(root: FileDescriptorProto, files: dict[str, FileDescriptorProto]) -> DescriptorPool:
    """A pool for this schema alone, since its other versions use the same names."""
    pool = DescriptorPool()
    added: set[str] = set()

    def add(file: FileDescriptorProto) -> None:
        added.add(file.name)
        for name in file.dependency:
            if name in _MODULES and name not in files:
                compiled = importlib.import_module(_MODULES[name]).DESCRIPTOR.serialized_pb
                files[name] = FileDescriptorProto.FromString(compiled)
            if name in files and name not in added:
                add(files[name])
        _forget_absent(file, files)
        pool.AddSerializedFile(file.SerializeToString())

    try:
        add(root)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"it is not a valid protobuf schema: {error}") from None
    return pool


def _forget_absent(file: FileDescriptorProto, known: Mapping[str, object]) -> None:
    """Registries leave out the imports that they think everyone has, such as google/type/money.proto.

    A field of such a type is read as its bytes, so that the rest of the message can be used.
    """
    present = [name for name in file.dependency if name in known]
    absent = [name for name in file.dependency if name not in known]
    if not absent:
        return
    file.public_dependency[:] = [
        present.index(file.dependency[at]) for at in file.public_dependency if file.dependency[at] in known
    ]
    file.dependency[:] = present
    packages = tuple(f".{name.rpartition('/')[0].replace('/', '.')}." for name in absent)
    messages = list(file.message_type)
    for message in messages:
        messages.extend(message.nested_type)
        for field in message.field:
            if field.type_name.startswith(packages):
                field.type = field.TYPE_INT32 if field.type == field.TYPE_ENUM else field.TYPE_BYTES
                field.ClearField("type_name")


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


def _message(message: Any, depth: int) -> Any:
    if depth == limits.RECORD_NESTING:
        raise LimitError(TOO_DEEP)
    descriptor = message.DESCRIPTOR
    if descriptor.full_name == "google.protobuf.Timestamp":
        return timestamp_of(message)
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return message.value
    record: dict[str, Any] = {}
    for field, value in message.ListFields():
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            record[field.name] = {str(key): _value(inner, each, depth) for key, each in value.items()}
        elif field.is_repeated:
            record[field.name] = [_value(field, each, depth) for each in value]
        else:
            record[field.name] = _value(field, value, depth)
    if descriptor.file.name == "google/protobuf/struct.proto":
        # Struct, ListValue and Value each hold one field, and stand for its content.
        return None if "null_value" in record else next(iter(record.values()), None)
    # The wire leaves out a plain field's zero. An empty string or list, though, is taken to be absent.
    for field in descriptor.fields:
        plain = not (field.has_presence or field.is_repeated or field.cpp_type == field.CPPTYPE_STRING)
        if plain and field.name not in record:
            record[field.name] = _value(field, field.default_value, depth)
    return record


def _value(field: Any, value: Any, depth: int) -> Any:
    if field.message_type:
        return _message(value, depth + 1)
    if field.enum_type and (symbol := field.enum_type.values_by_number.get(value)):
        return symbol.name
    return value
