"""Records as confluent-kafka's serializers write them, and what the decoder makes of records."""

import json

from confluent_kafka.schema_registry import Schema
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from grpc_tools import protoc

from lensq.events.encode import encode_events

_CONTEXT = SerializationContext("ratings", MessageField.VALUE)


def events_of(batch):
    return [json.loads(value) for _, value in encode_events(batch)]


def record_of(name, **fields):
    """An Avro record's schema."""
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


def avro(registry, schema, references=()):
    serializer = AvroSerializer(registry.client(), Schema(json.dumps(schema), "AVRO", list(references)))
    return lambda record: serializer(record, _CONTEXT)


def json_schema(registry, schema):
    serializer = JSONSerializer(json.dumps({"title": "Event", **schema}), registry.client())
    return lambda record: serializer(record, _CONTEXT)


def protobuf(registry, message_class):
    serializer = ProtobufSerializer(message_class, registry.client())
    return lambda record: serializer(message_class(**record), _CONTEXT)


def compile_protos(folder, files):
    """Compile the texts in `files`, and give a function from a message's full name to its class."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f'syntax = "proto3"; {text}')
    included = protoc._get_resource_file_name("grpc_tools", "_proto")
    output = folder / "set.binpb"
    arguments = [f"-I{folder}", f"-I{included}", "--include_imports", f"-o{output}", *files]
    assert protoc.main(["protoc", *arguments]) == 0
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString(output.read_bytes()).file:
        pool.AddSerializedFile(file.SerializeToString())
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
