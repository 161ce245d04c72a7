"""The real Apicurio Registry, which takes too long for the suite: `make cdc-check`."""

import json
from types import SimpleNamespace

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient

from harness.apicurio import apicurio
from lensq.decoding.decoder import Decoder
from lensq.decoding.topic_source import RegistrySettings, UnknownSchemaError
from lensq.events.fields import Fields
from tests.support.schemas import avro, compile_protos, json_schema, protobuf, record_of

PROTOS = {
    "actor.proto": "package shop; message Actor { string id = 1; }",
    "click.proto": 'package shop; import "actor.proto"; message Click { Actor by = 1; string item = 2; }',
}
CLICK = {"by": {"id": "ada"}, "item": "anvil"}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("apicurio")) as address:
        yield address


def read(url, payload):
    return Decoder(Fields(user="by.id"), registry=RegistrySettings(url)).read("clicks", [(0, 0, 0, payload)])


def with_avro(registry, _):
    actor = record_of("shop.Actor", id="string")
    return avro(registry, record_of("Click", by=actor, item="string"))


def with_an_avro_reference(registry, _):
    registry.client().register_schema(
        "actor", Schema(json.dumps(record_of("shop.Actor", id="string")), "AVRO")
    )
    schema = record_of("Click", by="shop.Actor", item="string")
    return avro(registry, schema, [SchemaReference("shop.Actor", "actor", 1)])


def with_json_schema(registry, _):
    return json_schema(registry, {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"})


def with_a_protobuf_reference(registry, folder):
    return protobuf(registry, compile_protos(folder, PROTOS)("shop.Click"))


@pytest.mark.parametrize(
    "writer", [with_avro, with_an_avro_reference, with_json_schema, with_a_protobuf_reference]
)
def test_what_confluents_serializers_write_is_read(url, writer, tmp_path):
    registry = SimpleNamespace(client=lambda: SchemaRegistryClient({"url": url}))
    batch, refused = read(url, writer(registry, tmp_path)(CLICK))
    assert (refused, batch.user_ids, batch.item_ids) == ({}, ["ada"], ["anvil"])
    registry.client().delete_subject("ratings-value")


def test_an_unknown_id_is_named_as_such(url):
    assert type(read(url, b"\0\0\0\xff\xff{}").refused[0, 0]) is UnknownSchemaError
