"""Records of the shapes that Debezium 3.4 writes. tests/system/check_debezium.py runs the real one."""

import json
from array import array
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.registry import Registry
from lensq.decoding.debezium import is_null
from lensq.decoding.decoder import decoder_for
from lensq.decoding.topic_source import RegistrySettings, SetupError, TopicSource
from lensq.errors import InvalidInputError
from lensq.events.event import NO_EXPIRY
from lensq.events.fields import Fields
from tests.support.schemas import avro, compile_protos, events_of, protobuf, record_of

FIELDS = Fields("customer", "sku", "stars", "at")
ARRIVAL = {"timestamp": "2023-11-14T22:13:20Z"}
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}, "field": "stars"}
COLUMNS = [{"field": "customer"}, DECIMAL, {"name": "io.debezium.time.Date", "field": "at"}]
SCHEMA = {"fields": [{"fields": COLUMNS, "field": side} for side in ("before", "after")]}
DEFAULTED = [{"field": "customer", "default": 1}, {"field": "sku", "default": "unknown"}]
DEFAULTS = {"fields": [{"fields": DEFAULTED, "field": "before"}]}


def row(customer=1, sku="a", stars=4.5, **more):
    return {"id": 9, "customer": customer, "sku": sku, "stars": stars, **more}


def change(op, before=None, after=None):
    return {"before": before, "after": after, "source": {"ts_ms": 1}, "op": op, "ts_ms": 2}


def decode(*record, **settings):
    return read(*record, **settings).batch


def read(value, key=None, fields=FIELDS, **settings):
    value, key = (
        each if isinstance(each, bytes | None) else json.dumps(each).encode() for each in (value, key)
    )
    decoder = decoder_for(TopicSource("t", fields, "debezium", **settings))
    return decoder.read("t", [(0, 0, 1_700_000_000_000, value, key)])


def rated(value=4.5, item="a", **time):
    return {"user": "1", "item": item, "value": value, **ARRIVAL, **time}


DELETED = {"user": "1", "item": "a", "op": "delete", **ARRIVAL}


@pytest.mark.parametrize(
    ("value", "events"),
    [
        (change("r", after=row(at="2020-01-01T00:00:00.000000Z")), [rated(timestamp="2020-01-01T00:00:00Z")]),
        (change("c", after=row(at="2020-01-01", op="add", type="x", unseen=True)), [rated()]),
        (change("u", None, row(stars="2.5")), [rated(2.5)]),
        (change("u", row(), row(stars=1)), [rated(1)]),
        (change("u", row(), row(sku="b")), [rated(item="b"), DELETED]),
        (change("u", row(), row(stars=None)), [DELETED]),
        (change("u", row(), row(customer=None)), [DELETED]),
        (change("c", after=row(customer=None)), []),
        (change("c", after=row(customer=1.0)), [rated()]),
        (change("r", after=row(at=18262)), [rated(timestamp="2020-01-01T00:00:00Z")]),
        # A column in local time, or one that says infinity, is no later than its record.
        (change("r", after=row(at="2023-11-15T07:00:00")), [rated()]),
        (change("r", after=row(at="infinity")), [rated()]),
        # The unwrap transform leaves the row, with or without marks of its own.
        (row(at="2020-01-01"), [rated()]),
        (row(at="2020-01-01", __op="r", __deleted="false"), [rated(timestamp="2020-01-01T00:00:00Z")]),
        (row(__deleted="true"), [DELETED]),
        (change("c", after=row(stars={"scale": 2, "value": "AOE="})), [rated(2.25)]),
        (change("d", row(stars=None)), [DELETED]),
        (
            {"schema": SCHEMA, "payload": change("r", after=row(stars="LQ==", at=18262))},
            [rated(timestamp="2020-01-01T00:00:00Z")],
        ),
    ],
)
def test_a_change_gives_the_events_that_match_the_table(value, events):
    batch = decode(value)
    assert (events_of(batch), batch.rejected) == (events, [])


def test_a_tombstone_deletes_what_its_key_names():
    key = {"customer": 1, "sku": "a"}
    assert (
        events_of(decode(None, key)) == events_of(decode(None, {"schema": {}, "payload": key})) == [DELETED]
    )
    for spelled_out in (b"null", {"schema": SCHEMA, "payload": None}):
        assert events_of(decode(spelled_out, key)) == [DELETED]
    for silent in ({"id": 9}, 9, None):
        batch = decode(None, silent)
        assert not len(batch) and not batch.rejected


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        # With only a serial key to go by, Debezium fills in zeros and the columns' defaults.
        (change("d", row(0, "", 3.0)), "REPLICA IDENTITY FULL"),
        (change("d", row(0, 0, 3.0)), "REPLICA IDENTITY FULL"),
        (change("d", row(0, "unknown", 3.0)), "REPLICA IDENTITY FULL"),
        ({"schema": DEFAULTS, "payload": change("d", row(1, "unknown"))}, "REPLICA IDENTITY FULL"),
        (change("d", {"id": 9}), "REPLICA IDENTITY FULL"),
        (change("u", None, row()), "REPLICA IDENTITY FULL"),
        (row(), "remove the unwrap transform"),
        (change("c", after=row(stars="LQ==")), "decimal.handling.mode=string"),
        (change("c", after=row(customer="Bw==")), "decimal.handling.mode=string"),
        (change("c", after=row(customer="AQAAAA==")), "decimal.handling.mode=string"),
        (change("c", after=row(stars="NaN")), "not NaN"),
        (change("c", after={"sku": "a"}), "no column 'customer'; see --user-field"),
        (change("c", after={"customer": 1, "sku": "a"}), "no column 'stars'; see --value-field"),
        (change("t"), "truncated"),
        (change("x", after=row()), "not a Debezium change"),
    ],
)
def test_what_cannot_be_followed_is_a_fault_of_the_setup(value, reason):
    batch, refused = read(value, {"id": 9})
    (letter,) = batch.rejected
    assert reason in letter.reason and not len(batch)
    assert type(refused[0, 0]) is SetupError


def test_a_delete_is_trusted_if_its_key_or_its_schema_shows_that_it_is_whole():
    removal = DELETED | {"user": "0"}
    assert events_of(decode(change("d", row(0)), {"customer": 0, "sku": "a"})) == [removal]
    assert events_of(decode({"schema": DEFAULTS, "payload": change("d", row(0))}, {"id": 9})) == [removal]


def test_a_delete_that_nothing_shows_to_be_whole_is_applied_with_a_warning(caplog):
    assert events_of(decode(change("d", row()), {"customer": 1, "sku": "a"})) == [DELETED]
    assert not caplog.text
    assert events_of(decode(change("d", row()), {"id": 9})) == [DELETED]
    assert "cannot tell a column's default from its value" in caplog.text


def test_json_does_not_take_an_unwrapped_delete_for_a_rating():
    record = 0, 0, 0, json.dumps(row(__deleted="true")).encode()
    batch, refused = decoder_for(TopicSource("t", FIELDS)).read("t", [record])
    assert not len(batch) and type(refused[0, 0]) is SetupError and "--format debezium" in str(refused[0, 0])


def test_a_table_of_items():
    def item(value, key=None):
        (event,) = events_of(decode(value, key, Fields(item="sku", title="name"), op="item"))
        assert [event.pop(key) for key in ("op", "item", "timestamp")] == ["item", "a", *ARRIVAL.values()]
        return event

    product = {"sku": "a", "name": "Anvil", "tags": ["iron"]}
    assert item(change("c", after=product)) == {"title": "Anvil", "tags": ["iron"], "hidden": False}
    unchanged = product | {"name": "__debezium_unavailable_value", "tags": None, "hidden": True}
    assert item(change("u", after=unchanged)) == {"tags": [], "hidden": True}
    assert item(change("d", product)) == item(None, {"sku": "a"}) == {"hidden": True}
    assert item(change("c", after=product | {"tags": '["a", "b"]'}))["tags"] == ["a", "b"]
    toasted = product | {"tags": ["__debezium_unavailable_value"]}
    assert item(change("u", after=toasted)) == {"title": "Anvil", "hidden": False}
    (letter,) = decode(change("c", after=toasted), None, Fields(item="sku"), op="item").rejected
    assert "REPLICA IDENTITY FULL" in letter.reason


def test_null_clears_an_items_numbers_group_expiry_and_vector(tmp_path, caplog):
    fields = Fields(
        item="sku", numbers="price,more.stock,typo", group="model", expires="ends", vector="place"
    )
    full = {"sku": "a", "price": "19.90", "more": '{"stock": 3}', "model": "m", "ends": 18262, "place": [0.5]}
    columns = "string sku = 1; string price = 2; string more = 3; string model = 4; optional int32 ends = 5;"
    text = f"message E {{ string op = 1; R after = 2; }} message R {{ {columns} repeated float place = 6; }}"
    with Registry() as registry:
        write = protobuf(registry, compile_protos(tmp_path, {"e.proto": text})("E"))

        def item(value):
            (found,) = decode(
                value, None, fields, op="item", registry=RegistrySettings(registry.url)
            ).catalogue
            return found.numbers, found.group, found.expires, list(array("f", found.vector))

        for value in (change("c", after=full), write({"op": "c", "after": full})):
            assert item(value) == ({"price": 19.9, "stock": 3}, "m", 18262 * 86_400 * 10**6, [0.5])
        for value in (
            change("u", after=dict.fromkeys(full) | {"sku": "a"}),
            write({"op": "u", "after": {"sku": "a"}}),
        ):
            assert item(value) == ({"price": None, "stock": None}, "", NO_EXPIRY, [])
    assert "no column 'typo'" in caplog.text


def test_avro_changes_and_a_tombstone_that_waits_for_its_schema():
    stars = {"type": "bytes", "logicalType": "decimal", "precision": 2, "scale": 1}
    at = {"type": "int", "connect.name": "io.debezium.time.Date"}
    columns = record_of("Value", customer="long", sku="string", stars=["null", stars], at=at)
    with Registry() as registry:
        settings = RegistrySettings(registry.url)
        write = avro(
            registry, record_of("Envelope", before=["null", columns], after=["null", "Value"], op="string")
        )
        snapshot = write(change("r", after=row(stars=Decimal("4.5"), at=18262)))
        assert events_of(decode(snapshot, registry=settings)) == [rated(timestamp="2020-01-01T00:00:00Z")]

        key = avro(registry, record_of("Key", customer="long", sku="string"))(row())
        schema = registry.schemas.pop(2)
        (letter,) = decode(None, key, registry=settings).rejected
        registry.schemas[2] = schema
        assert events_of(decode(letter.payload, registry=settings)) == [DELETED]


def test_a_table_cannot_be_counted_as_adds():
    for settings in ({"op": "add"}, {"type": "buy"}):
        with pytest.raises(InvalidInputError, match="topic t: --format debezium copies a table"):
            decode(None, **settings)


names = st.sampled_from(
    ["op", "before", "after", "schema", "payload", "fields", "field", "scale", "value", "stars"]
)
junk = st.recursive(
    st.none() | st.integers() | st.sampled_from(["c", "d", "LQ==", "stars", "after", "é"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=3),
)


@given(junk, junk, junk)
def test_any_json_gives_events_or_a_dead_letter(first, second, third):
    odd = {"fields": [{"field": "after", "fields": [DECIMAL | {"parameters": second}, third]}]}
    for value in (
        first,
        change("u", row(second), row(stars={"scale": first, "value": third})),
        {"schema": odd, "payload": change("c", after=row(stars="LQ=="))},
        {"schema": first, "payload": change("r", after=row(second, at=third))},
    ):
        batch = decode(json.dumps(value).encode())
        # A row whose user is NULL is no rating, and a tombstone with no key names none.
        assert len(batch) or batch.rejected or second is None or is_null(value)
