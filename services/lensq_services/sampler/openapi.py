"""An OpenAPI 3.1 description of the methods over HTTP, made from the proto files and their comments."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import msgspec
from google.protobuf.descriptor import Descriptor, EnumDescriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from lensq.v1.event_pb2 import Event
from lensq_services.sampler.codecs import plain_names, wrapped_list
from lensq_services.sampler.methods import SERVICE

Schema = dict[str, Any]

# JSON's numbers cannot hold every 64-bit integer, so protobuf writes them as strings and reads either.
_SCALARS: dict[int, Schema] = {
    FieldDescriptor.CPPTYPE_BOOL: {"type": "boolean"},
    FieldDescriptor.CPPTYPE_STRING: {"type": "string"},
    FieldDescriptor.CPPTYPE_FLOAT: {"type": "number", "format": "float"},
    FieldDescriptor.CPPTYPE_DOUBLE: {"type": "number", "format": "double"},
    FieldDescriptor.CPPTYPE_INT32: {"type": "integer", "format": "int32"},
    FieldDescriptor.CPPTYPE_UINT32: {"type": "integer", "format": "uint32"},
    FieldDescriptor.CPPTYPE_INT64: {"type": ["string", "integer"], "format": "int64"},
    FieldDescriptor.CPPTYPE_UINT64: {"type": ["string", "integer"], "format": "uint64"},
}
_ID = {"type": ["string", "integer"]}
# Any form of ISO 8601, or an epoch.
_EVENT_TIME = {"type": ["string", "number"]}
_NULL = {"type": "null"}
_REQUESTS = {method.input_type.name for method in SERVICE.methods}
_ERROR = {
    "type": "object",
    "description": "Why the call failed.",
    "properties": {
        "code": {"type": "string", "description": "The gRPC status, in lower case."},
        "message": {"type": "string", "description": "The cause."},
    },
    "required": ["code"],
}
_TIMEOUT = {
    "name": "Connect-Timeout-Ms",
    "in": "header",
    "description": "The call's deadline, in milliseconds from now.",
    "schema": {"type": "integer"},
}


@cache
def openapi() -> bytes:
    schemas = _Schemas()
    paths = {
        f"/{SERVICE.full_name}/{method.name}": {
            "post": {
                "operationId": method.name,
                "description": schemas.comments[method.full_name],
                "parameters": [_TIMEOUT],
                "requestBody": {"required": True, **_content(schemas.message(method.input_type))},
                "responses": {
                    "200": {"description": "The answer.", **_content(schemas.message(method.output_type))},
                    "default": {"description": "An error.", **_content(_reference("Error"))},
                },
            }
        }
        for method in SERVICE.methods
    }
    about = {
        "title": "lensq",
        "version": version("lensq"),
        "description": schemas.comments[SERVICE.full_name],
    }
    components = {
        "schemas": schemas.named,
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
    }
    return msgspec.json.encode(
        {
            "openapi": "3.1.0",
            "info": about,
            "paths": paths,
            "components": components,
            "security": [{}, {"token": []}],
        }
    )


class _Schemas:
    """A message that only requests have also gets the plainer spellings that the sampler accepts."""

    def __init__(self) -> None:
        self.comments = dict(comments())
        self.named: dict[str, Schema] = {"Error": _ERROR}
        # The answers come first, so that the messages which they have stay as exact as they are written.
        self._lenient = False
        for method in SERVICE.methods:
            self.message(method.output_type)
        self._lenient = True

    def message(self, message: Descriptor) -> Schema:
        if message.full_name == "google.protobuf.Value":
            return {"type": ["number", "string", "array"], "items": {"type": "string"}}
        if message.full_name == "google.protobuf.Timestamp":
            return {"type": "string", "format": "date-time"}
        if message.name not in self.named:
            schema: Schema = {"type": "object", "description": self.comments[message.full_name]}
            self.named[message.name] = schema
            schema["properties"] = {
                name: {**self._field(field), "description": self.comments[field.full_name]}
                for field in message.fields
                for name in ((field.json_name, field.name) if self._lenient else (field.json_name,))
            }
        if self._lenient and (wrapped := wrapped_list(message)) and message.name not in _REQUESTS:
            return {"anyOf": [self._field(wrapped), _reference(message.name)]}
        return _reference(message.name)

    def _enum(self, enum: EnumDescriptor) -> Schema:
        names, plain = [value.name for value in enum.values], plain_names(enum)
        meanings = "".join(
            f"\n- `{word}` or `{name}`: {self.comments[f'{enum.full_name}.{name}']}"
            for word, name in plain.items()
        )
        description = f"{self.comments[enum.full_name]}\n{meanings}"
        self.named[enum.name] = {"type": "string", "enum": [*plain, *names], "description": description}
        return _reference(enum.name)

    def _field(self, field: FieldDescriptor) -> Schema:
        message, in_event = field.message_type, field.containing_type is Event.DESCRIPTOR
        if message is not None and message.GetOptions().map_entry:
            value = self._field(message.fields_by_name["value"])
            # In an event, null removes the entry.
            return {
                "type": "object",
                "additionalProperties": {"anyOf": [value, _NULL]} if in_event else value,
            }
        if message is not None:
            one = _EVENT_TIME if in_event and message.name == "Timestamp" else self.message(message)
        elif field.enum_type is not None:
            one = self._enum(field.enum_type)
        else:
            one = _ID if self._lenient and field.type == field.TYPE_STRING else _SCALARS[field.cpp_type]
        return {"type": "array", "items": one} if field.is_repeated else one


def comments() -> Iterator[tuple[str, str]]:
    """Each declaration's full name and comment. Generated code has none, so they are kept beside it."""
    for stored in files("lensq.v1").iterdir():
        if not stored.name.endswith(".binpb"):
            continue
        (file,) = FileDescriptorSet.FromString(stored.read_bytes()).file
        for place in file.source_code_info.location:
            if not place.leading_comments or len(place.path) % 2:
                continue
            # A path alternates the number of a repeated field and an index into it.
            names, declared = [file.package], file
            for number, index in zip(place.path[::2], place.path[1::2], strict=True):
                declared = getattr(declared, declared.DESCRIPTOR.fields_by_number[number].name)[index]
                names.append(declared.name)
            yield ".".join(names), place.leading_comments.replace("\n ", "\n").strip()


def _reference(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _content(schema: Schema) -> Schema:
    return {"content": {"application/json": {"schema": schema}}}
