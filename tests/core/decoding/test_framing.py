import base64
import json
from dataclasses import replace
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.certificates import make_certificates
from harness.processes import wait_until
from harness.registry import FLAVOURS, Registry
from lensq import limits
from lensq.decoding.decoder import Decoder
from lensq.decoding.topic_source import RegistrySettings
from lensq.errors import AccessError, InvalidInputError, UnavailableError
from lensq.events.fields import Fields
from lensq.v1.event_pb2 import OP_MERGE_USER, Event
from tests.support.schemas import avro, compile_protos, events_of, json_schema, protobuf, record_of

ARRIVAL = "2023-11-14T22:13:20Z"
NOON = datetime(2026, 1, 31, 12, tzinfo=UTC)
RATING = record_of("Rating", user="string", item="long", value="double")
PLAIN = {"user": "u", "item": 7, "value": 2.0}
STORED = {"user": "u", "item": "7", "value": 2.0, "timestamp": ARRIVAL}


@pytest.fixture
def registry(request):
    with Registry(flavour=getattr(request, "param", FLAVOURS[0])) as running:
        yield running


on_every_registry = pytest.mark.parametrize("registry", FLAVOURS, indirect=True)


def reading(registry, format="avro", **fields):
    return Decoder(Fields(**fields), format, registry=RegistrySettings(registry.url))


def decode(decoder, *payloads):
    return decoder.decode("ratings", [(0, at, 1_700_000_000_000, each) for at, each in enumerate(payloads)])


def refusal(decoder, payload):
    batch = decode(decoder, payload)
    (letter,) = batch.rejected
    assert len(batch) == 0 and letter.payload == payload[: len(letter.payload)]
    return letter.reason


def framed(registry, schema, body, kind=None):
    """A record that no serializer would write."""
    number = len(registry.schemas) + 1
    registry.schemas[number] = {"schema": schema if kind else json.dumps(schema), "schemaType": kind}
    return b"\0" + number.to_bytes(4) + body


@on_every_registry
def test_one_topic_may_mix_every_kind_and_each_schema_is_fetched_once(registry, tmp_path):
    message = compile_protos(
        tmp_path, {"a.proto": "message R { string user = 1; int64 item = 2; float value = 3; }"}
    )
    writers = (
        avro(registry, RATING),
        json_schema(registry, {"type": "object"}),
        protobuf(registry, message("R")),
    )
    payloads = [*(write(PLAIN) for write in writers), json.dumps(PLAIN).encode()]
    registry.requests.clear()

    assert events_of(decode(reading(registry), *payloads * 3)) == [STORED] * 12
    assert registry.requests == [f"/schemas/ids/{number}" for number in (1, 2, 3)]


def test_an_avro_schema_may_add_move_and_rename_fields_in_mid_topic(registry):
    actor = record_of("Actor", id="long")
    first = record_of("Click", actor=actor, sku="string")
    second = record_of(
        "Click", noise={"type": "map", "values": "int"}, product="string", actor=actor, n=["null", "int"]
    )
    second["fields"][1]["aliases"] = ["sku"]
    old, new = avro(registry, first), avro(registry, second)
    later = {"noise": {"a": 1}, "product": "y", "actor": {"id": 8}}
    payloads = old({"actor": {"id": 7}, "sku": "x"}), new(later | {"n": 3}), new(later | {"n": None})

    batch = decode(reading(registry, user="actor.id", item="sku", value="n"), *payloads)

    assert [(e["user"], e["item"], e["value"]) for e in events_of(batch)] == [
        ("7", "x", 1),
        ("8", "y", 3),
        ("8", "y", 1),
    ]


@pytest.mark.parametrize(
    ("kind", "logical", "written", "read"),
    [
        ("long", "timestamp-millis", NOON, "2026-01-31T12:00:00Z"),
        ("long", "timestamp-micros", 5, "1970-01-01T00:00:00.000005Z"),
        ("long", "timestamp-nanos", 1_769_860_800 * 10**9, "2026-01-31T12:00:00Z"),
        ("int", "date", date(2026, 1, 31), "2026-01-31T00:00:00Z"),
    ],
)
def test_avro_logical_types_keep_their_meaning(registry, kind, logical, written, read):
    schema = record_of(
        "Sale",
        user={"type": "string", "logicalType": "uuid"},
        item={"type": "fixed", "name": "Id", "size": 12, "logicalType": "decimal", "precision": 25},
        value={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        timestamp={"type": kind, "logicalType": logical},
        type={"type": "enum", "name": "Kind", "symbols": ["VIEW", "BUY"]},
        expires={"type": "long", "logicalType": "timestamp-millis"},
    )
    user = "0b0e7a4c-6d7c-4b53-a7d4-1f2e3d4c5b6a"
    sale = {"user": user, "item": Decimal(10**22 + 1), "value": Decimal("-4.25"), "type": "BUY"}
    payload = avro(registry, schema)(sale | {"timestamp": written, "expires": 2**63 - 1})

    assert events_of(decode(reading(registry), payload)) == [
        {"user": user, "item": str(10**22 + 1), "value": -4.25, "type": "BUY", "timestamp": read}
    ]


@on_every_registry
def test_an_avro_schema_may_refer_to_others(registry):
    registry.client().register_schema(
        "shop/actor", Schema(json.dumps(record_of("shop.Actor", id="string")), "AVRO")
    )
    schema = record_of("Click", by="shop.Actor", via="shop.Actor", item="string")
    write = avro(registry, schema, [SchemaReference("shop.Actor", "shop/actor", 1)])
    payload = write({"by": {"id": "a"}, "via": {"id": "b"}, "item": "i"})
    assert decode(reading(registry, user="via.id"), payload).user_ids == ["b"]

    del registry.schemas[1]
    assert "does not have 'shop.Actor'" in refusal(reading(registry), payload)


def test_avro_nests_to_the_limit_and_no_further(registry):
    schema = record_of("Node", user="string", item="string", left=["null", "Node"], right=["null", "Node"])

    def nested(levels):
        return framed(
            registry, schema, b"\x02u\x02i\x02" * (levels - 1) + b"\x02u\x02i\0\0" + b"\0" * (levels - 1)
        )

    assert len(decode(reading(registry), nested(limits.RECORD_NESTING))) == 1
    for levels in (limits.RECORD_NESTING + 1, 500_000):
        assert f"limit of {limits.RECORD_NESTING} levels" in refusal(reading(registry), nested(levels))


HUGE = b"\x80" * 8 + b"\x20"
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 9}


@pytest.mark.parametrize(
    ("schema", "body", "reason"),
    [
        (RATING, b"\x02u\x0e", "ends too soon"),
        (RATING, b"\x02u\x0e" + bytes(9), "left over"),
        (RATING, b"\x02\xff\x0e" + bytes(8), "not valid Avro"),
        (RATING, HUGE, "ends too soon"),
        (RATING, bytes(limits.RECORD_BYTES), f"limit of {limits.RECORD_BYTES} bytes"),
        ({"type": "array", "items": "null"}, HUGE, "take no bytes"),
        ({"type": "array", "items": record_of("A", b=record_of("B"), c="null")}, HUGE, "take no bytes"),
        ({"type": "array", "items": "int"}, HUGE + bytes(99), "ends too soon"),
        (record_of("A", value=DECIMAL), b"\x80\x80\x80\x01" + b"\x01" * 2**20, "a decimal is past the limit"),
        (record_of("A", again="A"), b"", "levels"),
        ("string", b"\x02u", "must be a JSON object"),
        (record_of("A", user="Nowhere"), b"", "schema 1: it is not a valid Avro schema"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_avro_is_a_dead_letter(registry, schema, body, reason):
    assert reason in refusal(reading(registry), framed(registry, schema, body))


SHOP = {
    "actor.proto": "package shop; message Actor { int64 id = 1; }",
    "google/type/money.proto": "package google.type; message Money { int64 units = 2; int32 nanos = 3; }",
    "shop.proto": """
        package shop;
        import "actor.proto";
        import "google/type/money.proto";
        import "google/protobuf/struct.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/wrappers.proto";
        message Other { Other next = 1; }
        message Log {
          message Unused {}
          message Click {
            enum Kind { VIEW = 0; BUY = 1; }
            Actor actor = 1;
            map<string, string> labels = 2;
            google.protobuf.DoubleValue value = 3;
            google.protobuf.Timestamp at = 4;
            Kind type = 5;
            google.type.Money price = 6;
            google.protobuf.Struct extra = 7;
            string op = 8;
            int64 timestamp = 9;
          }
        }""",
}


@on_every_registry
def test_protobuf_of_any_shape_is_read_by_its_schema(registry, tmp_path):
    write = protobuf(registry, compile_protos(tmp_path, SHOP)("shop.Log.Click"))
    least = {"actor": {}, "labels": {"sku": "x"}}
    full = least | {"actor": {"id": 2**60}, "value": {"value": 0}, "at": NOON, "type": "BUY", "op": "add"}
    full |= {"price": {"units": 3}, "extra": {"cart": {"sku": "y"}}}

    batch = decode(reading(registry, "protobuf", user="actor.id", item="labels.sku", time="at"), write(full))
    assert events_of(batch) == [
        {
            "user": str(2**60),
            "item": "x",
            "value": 0,
            "op": "add",
            "type": "BUY",
            "timestamp": "2026-01-31T12:00:00Z",
        }
    ]
    batch = decode(reading(registry, "protobuf", user="actor.id", item="labels.sku"), write(least))
    assert events_of(batch) == [{"user": "0", "item": "x", "value": 1, "type": "VIEW", "timestamp": ARRIVAL}]
    assert decode(reading(registry, user="actor.id", item="extra.cart.sku"), write(full)).item_ids == ["y"]


PRODUCT = """
    syntax = "proto3";
    // import "gone.proto";
    import "confluent/meta.proto";
    import "confluent/type/decimal.proto";
    import "google/type/date.proto";
    import "google/type/money.proto";
    message Product {
      confluent.type.Decimal sku = 1 [(confluent.field_meta) = { params: [{ key: "scale", value: "0" }] }];
      google.type.Money price = 2;
      optional int32 stock = 3;
      string model = 4;
      google.type.Date ends = 5;
      repeated float embedding = 6;
    }"""
ORDER = """
    import "google/type/money.proto";
    message Order { string user = 1; string item = 2; google.type.Money paid = 3; int64 event_id = 4; }"""


def test_money_brings_its_currency_and_an_unset_id_is_none(registry, tmp_path):
    money = (
        "package google.type; message Money { string currency_code = 1; int64 units = 2; int32 nanos = 3; }"
    )
    files = {"google/type/money.proto": money, "order.proto": ORDER}
    write = protobuf(registry, compile_protos(tmp_path, files)("Order"))
    order = {"user": "ada", "item": "tent", "paid": {"currency_code": "USD", "units": 19, "nanos": 9 * 10**8}}
    batch = reading(registry, revenue="paid").decode("orders", [(0, 0, 1, write(order))])
    assert {name: column.tolist() for name, column in batch.details.items()} == {
        "revenue": [19.9],
        "currency": ["USD"],
    }


CATALOGUE = {
    "item": "sku",
    "numbers": "price,stock",
    "group": "model",
    "expires": "ends",
    "vector": "embedding",
}
SHIRT = {"op": "item", "item": "7", "numbers": {"price": 19.9}, "group": "shirt", "vector": [0.5, -1]}
SHIRT |= {"expires": "2026-01-31T00:00:00Z", "timestamp": ARRIVAL}


def test_an_items_numbers_group_expiry_and_vector_in_each_kind_of_schema(registry, tmp_path):
    message = compile_protos(
        tmp_path,
        {
            "wire.proto": """
                message Parts { int64 a = 1; int64 b = 2; int64 c = 3; }
                message Bytes { bytes value = 1; }
                message P { Bytes sku = 1; Parts price = 2; string model = 4; Parts ends = 5;
                            repeated float embedding = 6; }"""
        },
    )("P")
    common = {"model": "shirt", "embedding": [0.5, -1]}
    wire = message(
        sku={"value": b"\7"}, price={"b": 19, "c": 9 * 10**8}, ends={"a": 2026, "b": 1, "c": 31}, **common
    )
    schema = record_of(
        "Product",
        sku="long",
        price=DECIMAL | {"scale": 2},
        stock=["null", "int"],
        model="string",
        ends={"type": "int", "logicalType": "date"},
        embedding={"type": "array", "items": "float"},
    )
    payloads = (
        framed(registry, PRODUCT, b"\0" + wire.SerializeToString(), "PROTOBUF"),
        avro(registry, schema)(common | {"sku": 7, "price": Decimal("19.90"), "ends": date(2026, 1, 31)}),
        json.dumps(common | {"sku": 7, "price": 19.9, "ends": "2026-01-31"}).encode(),
    )
    decoder = Decoder(Fields(**CATALOGUE), op="item", registry=RegistrySettings(registry.url))
    batch = decode(decoder, *payloads)
    assert (events_of(batch), batch.rejected) == ([SHIRT] * 3, [])


def test_a_showing_in_each_kind_of_schema(registry, tmp_path):
    shown = {"op": "shown", "user": "u", "answer": "a1", "items": ["x", "y"], "placement": "home"}
    shown |= {"experiment": "launch", "variant": "control"}
    kinds = dict.fromkeys(shown, "string") | {"items": {"type": "array", "items": "string"}}
    fields = "".join(
        f"{'repeated ' * (name == 'items')}string {name} = {at};" for at, name in enumerate(shown, 1)
    )
    writers = (
        avro(registry, record_of("Shown", **kinds)),
        protobuf(registry, compile_protos(tmp_path, {"s.proto": f"message S {{ {fields} }}"})("S")),
        json_schema(registry, {}),
    )
    batch = decode(reading(registry), *(write(shown) for write in writers))
    assert events_of(batch) == [shown | {"timestamp": ARRIVAL}] * 3


def test_a_schema_that_protoc_refuses_is_asked_for_compiled(registry, tmp_path):
    text = "message R { string user = 1; string item = 2; Kind type = 3; } enum Kind { KIND_BUY = 0; B = 1; }"
    message = compile_protos(tmp_path, {"r.proto": text})("R")
    file = FileDescriptorProto.FromString(message.DESCRIPTOR.file.serialized_pb)
    # protoc takes this for a second spelling of KIND_BUY.
    file.enum_type[0].value[1].name = "BUY"
    body = b"\0" + message(user="u", item="i", type=1).SerializeToString()
    payload = framed(registry, base64.b64encode(file.SerializeToString()).decode(), body, "PROTOBUF")

    assert decode(reading(registry), payload).type_names == ["BUY"]
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/1?format=serialized"]


def test_avros_fixed_uuid_is_an_id(registry):
    user = UUID("0b0e7a4c-6d7c-4b53-a7d4-1f2e3d4c5b6a")
    schema = record_of(
        "R", user={"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"}, item="int"
    )
    assert decode(reading(registry), framed(registry, schema, user.bytes + b"\2")).user_ids == [str(user)]


def test_aws_glues_frame_is_named_as_unsupported(registry):
    payload = b"\3\0" + bytes(range(16)) + b"\2u\2i"
    for decoder in (Decoder(), Decoder(format="protobuf"), reading(registry)):
        assert "AWS Glue's schema registry, which is not supported" in refusal(decoder, payload)


def test_our_own_protobuf_event_is_read_with_or_without_the_frame(registry):
    merge = {"op": OP_MERGE_USER, "user": "guest", "into": "ada"}
    payloads = protobuf(registry, Event)(merge), Event(**merge).SerializeToString()
    batch = decode(reading(registry, "protobuf"), *payloads)
    assert events_of(batch) == [merge | {"op": "merge_user", "timestamp": ARRIVAL}] * 2


def test_bad_protobuf_is_a_dead_letter(registry, tmp_path):
    deep = {}
    for _ in range(limits.RECORD_NESTING):
        deep = {"next": deep}
    payload = protobuf(registry, compile_protos(tmp_path, SHOP)("shop.Other"))(deep)
    decoder = reading(registry)
    assert "levels" in refusal(decoder, payload)
    assert "not a valid shop.Other" in refusal(decoder, payload[:-1])
    assert "message [9]" in refusal(decoder, payload[:5] + b"\x02\x12")
    assert "which protobuf message" in refusal(decoder, payload[:5] + b"\x01")
    for text, cause in (("message A { B b = 1; }", "is not defined"), ('import "b.proto";', "'b.proto'")):
        assert cause in refusal(decoder, framed(registry, f'syntax = "proto3"; {text}', b"\0", "PROTOBUF"))


def test_any_framed_bytes_give_events_or_a_dead_letter(registry, tmp_path):
    tree = record_of(
        "T", user="string", item=["long", DECIMAL], tags={"type": "array", "items": ["null", "T"]}
    )
    click = {"actor": {"id": 1}, "labels": {"a": "b"}, "at": NOON, "extra": {"a": [1, None]}}
    sound = [
        avro(registry, tree)(
            {"user": "u", "item": 1, "tags": [None, {"user": "", "item": Decimal(5), "tags": []}]}
        ),
        avro(registry, {"type": "array", "items": RATING})([PLAIN, PLAIN]),
        protobuf(registry, compile_protos(tmp_path, SHOP)("shop.Log.Click"))(click),
    ]
    decoder = reading(registry, time="at")

    @settings(max_examples=500)
    @given(st.sampled_from(sound), st.integers(1, 60), st.binary(max_size=3), st.integers(0, 3))
    def check(payload, at, new, removed):
        batch = decode(decoder, payload[:at] + new + payload[at + removed :])
        assert len(batch) + len(batch.rejected) > 0 or payload is sound[1]

    check()


def test_an_unknown_id_is_a_dead_letter_until_the_registry_has_it(registry):
    payload = avro(registry, RATING)(PLAIN)
    schema, decoder = registry.schemas.pop(1), reading(registry)
    registry.requests.clear()

    batch = decode(decoder, *[payload] * 500)
    (reason,) = {letter.reason for letter in batch.rejected}
    assert reason.startswith("schema 1: the registry does not have it")
    assert len(registry.requests) < 50

    registry.schemas[1] = schema
    wait_until(lambda: events_of(decode(decoder, payload)) == [STORED], "the schema to be asked for again")


def test_a_frame_needs_a_registry_and_an_id(registry):
    assert "give --registry" in refusal(Decoder(), avro(registry, RATING)(PLAIN))
    for payload in (b"\0", b"\0\xff\0\0\0"):
        assert "no schema id" in refusal(reading(registry), payload)


def test_a_registry_that_cannot_say_makes_no_dead_letter(registry):
    payload = avro(registry, RATING)(PLAIN)
    decoder = reading(registry)
    with pytest.raises(UnavailableError, match="HTTP 404"):
        decode(Decoder(registry=RegistrySettings(f"{registry.url}/wrong")), payload)
    for registry.failing in (50001, 429):
        with pytest.raises(UnavailableError, match="gave HTTP"):
            decode(decoder, payload)
    registry.failing = None
    registry.stop()
    with pytest.raises(UnavailableError, match=r"cannot reach the schema registry at .*refused"):
        decode(decoder, payload)
    registry.start()
    assert events_of(decode(decoder, payload)) == [STORED]


def test_tls_and_a_password(tmp_path):
    files = make_certificates(tmp_path)
    with Registry(files) as registry:
        payload = framed(registry, "{}", json.dumps(PLAIN).encode(), "JSON")
        right = RegistrySettings(
            registry.url, registry.username, registry.password, files.ca, files.client_cert, files.client_key
        )
        assert events_of(decode(Decoder(registry=right), payload)) == [STORED]
        assert registry.password not in repr(right)
        for change, kind, cause in [
            ({"password": "wrong"}, AccessError, "--registry-password"),
            ({"ca": None}, AccessError, "not trusted"),
            ({"cert": None, "key": None}, UnavailableError, "cannot reach"),
            ({"ca": tmp_path / "absent"}, InvalidInputError, "--registry-ca"),
        ]:
            with pytest.raises(kind, match=cause):
                decode(Decoder(registry=replace(right, **change)), payload)


@pytest.mark.parametrize(
    "url",
    ["127.0.0.1:8081", "ftp://127.0.0.1", "http://me:secret@127.0.0.1", "http://", "http://127.0.0.1:65536"],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InvalidInputError, match="--registry must be") as refused:
        RegistrySettings(url)
    assert "secret" not in str(refused.value)
