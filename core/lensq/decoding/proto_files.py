"""Makes descriptors of the protobuf schemas that a registry serves, as .proto text or already compiled."""

import base64
import importlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from lensq.errors import InvalidInputError, UnavailableError

_ROOT = "lensq-registry.proto"
_PROTOC_SECONDS = 60
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")
# Registries leave out the imports that Confluent's clients have built in: Google's, and these.
_GOOGLE = re.compile(r"google/(protobuf|type)/[a-z_]+\.proto")
_CONFLUENT = {
    "confluent/meta.proto": """
        package confluent;
        import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }""",
    "confluent/type/decimal.proto": """
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/types/decimal.proto": 'import public "confluent/type/decimal.proto";',
    "confluent/type/variant.proto": """
        package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }""",
}
# Confluent's Java serializer writes a map as its entry message with this option, which protoc forbids.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;")
_MAP_MARK = "lensq_map_entry"


def load_schema(text: str, imports: Mapping[str, str]) -> tuple[FileDescriptorProto, DescriptorPool]:
    """The schema's file, and a pool for it alone, since its other versions use the same names."""
    loader = _Loader({**imports, _ROOT: text})
    try:
        return loader.load(_ROOT), loader.pool
    except (TypeError, RecursionError) as error:
        raise InvalidInputError(f"it is not a valid protobuf schema: {error}") from None


class _Loader:
    def __init__(self, texts: Mapping[str, str]) -> None:
        self.pool = DescriptorPool()
        self._texts = {name: f'syntax = "proto3"; {text}' for name, text in _CONFLUENT.items()} | dict(texts)
        self._files: dict[str, FileDescriptorProto] = {}

    def load(self, name: str) -> FileDescriptorProto:
        """Add a file to the pool, after those that it imports."""
        if name not in self._files:
            source = _built_in(name) or self._source(name)
            if isinstance(source, str):
                self._load_all(_IMPORT.findall(_without_comments(source)))
                source = _compile(source, self._files.values())
            self._load_all(source.dependency)
            source.name = name
            self.pool.AddSerializedFile(source.SerializeToString())
            self._files[name] = source
        return self._files[name]

    def _load_all(self, names: Iterable[str]) -> None:
        for name in names:
            self.load(name)

    def _source(self, name: str) -> FileDescriptorProto | str:
        if name not in self._texts:
            raise InvalidInputError(f"it imports {name!r}, but the registry has no reference to that")
        with suppress(ValueError, DecodeError):
            return FileDescriptorProto.FromString(base64.b64decode(self._texts[name], validate=True))
        return self._texts[name]


def _built_in(name: str) -> FileDescriptorProto | None:
    if _GOOGLE.fullmatch(name):
        with suppress(ImportError):
            module = importlib.import_module(name.replace(".proto", "_pb2").replace("/", "."))
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    return None


def _without_comments(text: str) -> str:
    return re.sub(r'("(?:[^"\\\n]|\\.)*+")|//[^\n]*|/\*.*?\*/', r"\1", text, flags=re.DOTALL)


def _compile(text: str, imports: Iterable[FileDescriptorProto]) -> FileDescriptorProto:
    """protoc runs as a process of its own, since it prints its errors and a bad schema could crash it."""
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=in", "-oout", "schema"]
    try:
        with tempfile.TemporaryDirectory(prefix="lensq-") as name:
            folder = Path(name)
            (folder / "schema").write_bytes(_MAP_ENTRY.sub(f'reserved "{_MAP_MARK}";', text).encode())
            (folder / "in").write_bytes(FileDescriptorSet(file=imports).SerializeToString())
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_PROTOC_SECONDS)
            if done.returncode:
                lines = done.stderr.decode(errors="replace").splitlines()
                cause = next((line for line in lines if "warning" not in line.lower()), "")
                raise InvalidInputError(f"it is not a valid protobuf schema: {cause[:300]}")
            (file,) = FileDescriptorSet.FromString((folder / "out").read_bytes()).file
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnavailableError(f"cannot compile a protobuf schema: {error}") from None
    _restore_maps(file.message_type)
    return file


def _restore_maps(messages: Iterable[DescriptorProto]) -> None:
    for message in messages:
        if _MAP_MARK in message.reserved_name:
            message.options.map_entry = True
        _restore_maps(message.nested_type)
