"""An OpenAPI 3.1 description of the methods over HTTP, made from the proto files and their comments."""

from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import msgspec
from google.protobuf.descriptor import Descriptor, EnumDescriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorSet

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
    def __init__(self) -> None:
        self.comments = dict(comments())
        self.named: dict[str, Schema] = {"Error": _ERROR}

    def message(self, message: Descriptor) -> Schema:
        if message.full_name == "google.protobuf.Timestamp":
            return {"type": "string", "format": "date-time"}
        if message.name not in self.named:
            schema: Schema = {"type": "object", "description": self.comments[message.full_name]}
            self.named[message.name] = schema
            schema["properties"] = {
                field.json_name: {**self._field(field), "description": self.comments[field.full_name]}
                for field in message.fields
            }
        return _reference(message.name)

    def _enum(self, enum: EnumDescriptor) -> Schema:
        names = [value.name for value in enum.values]
        meanings = "".join(f"\n- `{name}`: {self.comments[f'{enum.full_name}.{name}']}" for name in names)
        description = f"{self.comments[enum.full_name]}\n{meanings}"
        self.named[enum.name] = {"type": "string", "enum": names, "description": description}
        return _reference(enum.name)

    def _field(self, field: FieldDescriptor) -> Schema:
        message = field.message_type
        if message is not None and message.GetOptions().map_entry:
            return {"type": "object", "additionalProperties": self._field(message.fields_by_name["value"])}
        if message is not None:
            one = self.message(message)
        else:
            one = _SCALARS[field.cpp_type] if field.enum_type is None else self._enum(field.enum_type)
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
