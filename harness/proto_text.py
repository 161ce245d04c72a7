"""A compiled protobuf schema as the two things that a registry makes of it."""

import base64
from collections.abc import Iterable, Iterator

from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    EnumDescriptorProto,
    FieldDescriptorProto,
    FileDescriptorProto,
)


def as_text(compiled: str) -> str:
    """The .proto text of a proto3 file. As in Confluent's, a map appears as its entry message."""
    file = FileDescriptorProto.FromString(base64.b64decode(compiled))
    head = ['syntax = "proto3";', *([f"package {file.package};"] if file.package else [])]
    imports = [f'import "{name}";' for name in file.dependency]
    return "\n".join([*head, *imports, *_types(file.message_type, file.enum_type)])


def as_written(compiled: str) -> str:
    """Compiled again from that text by Confluent's registry, which does not resolve the names of types."""
    file = FileDescriptorProto.FromString(base64.b64decode(compiled))
    messages = list(file.message_type)
    for message in messages:
        messages.extend(message.nested_type)
        for field in message.field:
            if field.type_name:
                field.type_name = field.type_name.lstrip(".")
                field.ClearField("type")
    return base64.b64encode(file.SerializeToString()).decode()


def _types(messages: Iterable[DescriptorProto], enums: Iterable[EnumDescriptorProto]) -> Iterator[str]:
    for message in messages:
        yield f"message {message.name} {{"
        if message.options.map_entry:
            yield "option map_entry = true;"
        for field in message.field:
            kind = field.type_name.lstrip(".") or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
            repeated, optional = field.label == field.LABEL_REPEATED, field.HasField("oneof_index")
            yield f"{'repeated ' * repeated}{'optional ' * optional}{kind} {field.name} = {field.number};"
        yield from _types(message.nested_type, message.enum_type)
        yield "}"
    for enum in enums:
        yield f"enum {enum.name} {{ {' '.join(f'{each.name} = {each.number};' for each in enum.value)} }}"
